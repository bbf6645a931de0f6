"""Linear mixed models with measurement error in the covariates, and their diagnostics."""

from lmmediag import datasets, exceptions
from lmmediag._version import __version__
from lmmediag.eiv import GLMMEModel, LinearMEModel, NonlinearMEModel
from lmmediag.exceptions import LmmediagError, LmmediagWarning
from lmmediag.io import read_table
from lmmediag.mixed.model import MixedMEModel
from lmmediag.mixed.results import MixedMEResults
from lmmediag.simultaneous import SimultaneousModel

__all__ = [
    "GLMMEModel",
    "LinearMEModel",
    "LmmediagError",
    "LmmediagWarning",
    "MixedMEModel",
    "MixedMEResults",
    "NonlinearMEModel",
    "SimultaneousModel",
    "__version__",
    "datasets",
    "exceptions",
    "read_table",
]
