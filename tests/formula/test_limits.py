"""A formula too large to fit is refused before it is expanded."""

import numpy as np
import pandas as pd
import pytest

from lmmediag import MixedMEModel
from lmmediag.exceptions import LmmediagError

NAMES = [f"x{k}" for k in range(25)]
SUM = "+".join(NAMES)
TOO_LARGE = {
    "power": (f"({SUM})^20", "limit is 10,000"),
    "huge power": (f"({SUM})^{'9' * 5000}", "limit is 10,000"),
    "stars": ("*".join(NAMES), "limit is 10,000"),
    "colons": (":".join(f"({'+'.join(f'{x}_{k}' for x in NAMES)})" for k in range(5)), "10,000"),
    "random": (f"x0 + (({SUM})^20 | g)", "limit is 10,000"),
    "identifier": ("factor(id)", r"limit is 3,000.*\(1 \| id\)"),
    "brackets": ("(" * 5000 + "x0" + ")" * 5000, "more than 60 deep"),
    "calls": ("abs(" * 5000 + "x0" + ")" * 5000, "more than 60 deep"),
    "arithmetic": (f"I({'+'.join(['x0'] * 20_000)})", "Compute it as a column"),
    "signs": (f"I({'-' * 5000}x0)", "Compute it as a column"),
}


@pytest.fixture(scope="module")
def data():
    values = np.random.default_rng(0).normal(size=(8000, 26))
    rows = np.arange(8000)
    return pd.DataFrame(values, columns=["y", *NAMES]).assign(id=rows // 2, g=rows % 9)


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_refusal_states_the_limit(data, kind):
    terms, says = TOO_LARGE[kind]
    with pytest.raises(LmmediagError, match=says):
        MixedMEModel.from_formula(f"y ~ {terms} + (1|g)", data)


def test_a_large_real_formula_is_within_them(data):
    assert len(MixedMEModel.from_formula(f"y ~ ({SUM})^2 + (1|g)", data).exog_names) == 326
