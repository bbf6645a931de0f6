"""From a formula and a data frame, or from arrays, to a design. Internal to the package."""

from lmmediag.formula.arrays import design_from_arrays
from lmmediag.formula.build import build_design
from lmmediag.formula.design import Design, NewData
from lmmediag.formula.evaluation.scope import caller_namespace

__all__ = [
    "Design",
    "NewData",
    "build_design",
    "caller_namespace",
    "design_from_arrays",
]
