import pytest

from lmmediag import datasets
from lmmediag.eiv.nonlinear.model import NonlinearMEModel
from tests.eiv.nonlinear.examples import START, ULTRASONIC


@pytest.fixture(scope="session")
def ultrasonic():
    return NonlinearMEModel.from_formula(ULTRASONIC, datasets.load_ultrasonic(), start=START).fit()
