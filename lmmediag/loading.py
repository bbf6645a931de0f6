"""Open a saved fit of any family."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from lmmediag.formula import caller_namespace
from lmmediag.storage.archive import read_results
from lmmediag.support.files import FilePath

# A model's module is the one to import, since it completes the class of its results.
_MODULES = {
    "MixedMEResults": "mixed.model",
    "GeneralizedMixedMEResults": "generalized.model",
    "LinearMEResults": "eiv.linear.model",
    "GLMMEResults": "eiv.glm.model",
    "NonlinearMEResults": "eiv.nonlinear.model",
    "SimultaneousResults": "simultaneous.model",
}


def _class_of(kind: str) -> Any:
    return getattr(import_module(f"lmmediag.{_MODULES[kind]}"), kind) if kind in _MODULES else None


def load(path: FilePath, *, namespace: Mapping[str, Any] | None = None) -> Any:
    """Read a fit of any family that its ``save`` wrote.

    The file holds a formula, which is code, so take saved models only from people you trust.

    Parameters
    ----------
    path : str or path-like
        The saved file.
    namespace : mapping, optional
        Your own functions that the formula calls, by name. Those not given are looked for where
        `load` is called.

    Returns
    -------
    results
        Of the class that was saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a saved model, or in a newer format.
    """
    return read_results(path, _class_of, namespace, caller_namespace())
