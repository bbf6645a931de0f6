"""Linear mixed models with measurement error in the covariates, and their diagnostics."""

from lmmediag._version import __version__

__all__ = ["__version__"]
