"""Linear mixed models with measurement error in the covariates, and their diagnostics."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from lmmediag import exceptions
from lmmediag._version import __version__
from lmmediag.exceptions import LmmediagError, LmmediagWarning

if _TYPE_CHECKING:
    from lmmediag import datasets
    from lmmediag.eiv import GLMMEModel, LinearMEModel, NonlinearMEModel
    from lmmediag.generalized.model import GeneralizedMixedMEModel
    from lmmediag.io import read_table
    from lmmediag.loading import load
    from lmmediag.mixed.compare import compare
    from lmmediag.mixed.model import MixedMEModel
    from lmmediag.mixed.results import MixedMEResults
    from lmmediag.simultaneous import SimultaneousModel

# Each family loads on first use, so that nobody waits for those they do not fit.
_HOMES = {
    "GLMMEModel": "eiv",
    "GeneralizedMixedMEModel": "generalized.model",
    "load": "loading",
    "LinearMEModel": "eiv",
    "NonlinearMEModel": "eiv",
    "read_table": "io",
    "compare": "mixed.compare",
    "MixedMEModel": "mixed.model",
    "MixedMEResults": "mixed.model",
    "SimultaneousModel": "simultaneous",
}

__all__ = [
    "GLMMEModel",
    "GeneralizedMixedMEModel",
    "LinearMEModel",
    "LmmediagError",
    "LmmediagWarning",
    "MixedMEModel",
    "MixedMEResults",
    "NonlinearMEModel",
    "SimultaneousModel",
    "__version__",
    "compare",
    "datasets",
    "exceptions",
    "load",
    "read_table",
]


def __getattr__(name: str) -> _Any:
    if name in _HOMES:
        globals()[name] = getattr(_import_module(f"lmmediag.{_HOMES[name]}"), name)
    elif not name.startswith("_"):
        for home in ["datasets", *_HOMES.values()]:  # importing a subpackage binds its name here
            if name not in globals():
                _import_module(f"lmmediag.{home}")
    if name not in globals():
        raise AttributeError(f"module 'lmmediag' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
