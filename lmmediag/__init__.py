"""Linear mixed models with measurement error in the covariates, and their diagnostics."""

from lmmediag import datasets, exceptions
from lmmediag._version import __version__
from lmmediag.exceptions import LmmediagError, LmmediagWarning
from lmmediag.mixed.model import MixedMEModel
from lmmediag.mixed.results import MixedMEResults

__all__ = [
    "LmmediagError",
    "LmmediagWarning",
    "MixedMEModel",
    "MixedMEResults",
    "__version__",
    "datasets",
    "exceptions",
]
