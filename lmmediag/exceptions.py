"""The errors and warnings that lmmediag raises."""

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DeletionWarning",
    "ErrorStructureWarning",
    "ErrorVarianceError",
    "FitError",
    "FormulaError",
    "LmmediagError",
    "LmmediagWarning",
    "MemoryLimitError",
]


class LmmediagError(ValueError):
    """Base of every error raised for bad input or a model that cannot be fitted."""


class FormulaError(LmmediagError):
    """The formula cannot be read, or asks for something the model does not support."""


class DataError(LmmediagError):
    """A column or file holds values that cannot be used."""


class FitError(LmmediagError):
    """The model has no proper estimate for these data."""


class ErrorVarianceError(FitError):
    """The stated measurement error is too large for the data."""


class MemoryLimitError(LmmediagError):
    """The work would need more memory than the machine has."""


class LmmediagWarning(UserWarning):
    """Base of every warning issued by lmmediag."""


class ConvergenceWarning(LmmediagWarning):
    """A fit, or some of a series of refits, did not converge."""


class DeletionWarning(LmmediagWarning):
    """Some deletions leave a model that cannot be fitted, so their entries are NaN."""


class ErrorStructureWarning(LmmediagWarning):
    """The data suggest that the measurement error was declared with the wrong structure."""
