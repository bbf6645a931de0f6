"""From a formula and a data frame, or from arrays, to a design. Internal to the package."""

from lmmediag.formula.columns import Selection, select_rows
from lmmediag.formula.design import Design, NewData

__all__ = ["Design", "NewData", "Selection", "select_rows"]
