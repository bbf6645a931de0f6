"""The printed table of cases that statsmodels' OLSInfluence has."""

from typing import Any

from lmmediag.exceptions import LmmediagError
from lmmediag.support.arrays import FloatArray


def case_table(influence: Any, endog: FloatArray, float_fmt: str) -> Any:
    """A SimpleTable, with the caller's labels in the first column."""
    from statsmodels.iolib.table import SimpleTable

    try:
        str(float_fmt) % 1.0
    except (TypeError, ValueError):
        raise LmmediagError(f"float_fmt must be like '%6.3f'; got {float_fmt!r}.") from None
    columns = {
        "endog": endog,
        "fitted\nvalue": endog - influence.resid,
        "Cook's\nd": influence.cooks_distance[0],
        "student.\nresidual": influence.resid_studentized_internal,
        "hat diag": influence.hat_matrix_diag,
        "dffits \ninternal": influence.dffits_internal[0],
        "ext.stud.\nresidual": influence.resid_studentized_external,
        "dffits": influence.dffits[0],
    }
    rows = zip(influence.resid.index, *columns.values())
    cells = [[str(label), *(float_fmt % value for value in values)] for label, *values in rows]
    return SimpleTable(cells, ["obs", *columns], txt_fmt={"data_aligns": "r"})
