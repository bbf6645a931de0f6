"""Scaled residuals, and the test of each case or group for a shift in mean."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.envelope import Envelope
from lmmediag.diagnostics.influence import warn_undefined_deletions
from lmmediag.diagnostics.outliers import outlier_table, stepwise_table
from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.measures import studentized
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.residuals import KINDS, SCALINGS, scaled_residuals
from lmmediag.mixed.influence.results import MixedMEInfluence, influence_of
from lmmediag.mixed.naming import disjoint
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.options import check_choice, check_flags

_OUTLIER_MEASURES = ("resid_studentized_external", "student_resid", "score_test")


def residuals(record: FitRecord, kind: str, scaling: str) -> pd.Series:
    """The values of `MixedMEResults.residuals`."""
    check_choice("kind of residual", kind, KINDS)
    check_choice("scaling", scaling, SCALINGS)
    values = scaled_residuals(record.rows, kind, scaling)
    warn_undefined_deletions(record.design.index[np.isnan(values)], "the row has leverage 1")
    return record.by_row(values)


def _test_without(
    record: FitRecord, sets: RowSets, kept: BoolArray
) -> tuple[FloatArray, FloatArray]:
    dropped, remaining = sets.split(kept)
    deletion = Deletion(record.without(dropped).rows, remaining, "exact")
    return studentized(deletion, deletion.mean_shifts[0].external), deletion.shift_pvalues


def outlier_test(
    record: FitRecord, method: str, by: Any, envelope: Any, stepwise: bool, layout: dict[str, Any]
) -> pd.DataFrame:
    """The table of `MixedMEResults.outlier_test`. `layout` holds options of `outlier_table`."""
    check_flags(stepwise=stepwise)
    measures = influence_of(record, by)
    statistic = measures.resid_studentized_external
    if stepwise:
        if envelope is not None:
            raise LmmediagError("An envelope is for one pass. Leave out envelope= or stepwise=.")
        test = partial(_test_without, record, disjoint(measures._sets))
        pvalues, leverage = measures._deletion.shift_pvalues, measures.leverage_fixed
        return stepwise_table(statistic, pvalues, leverage, test, method, layout)
    if envelope is None:
        return outlier_table(statistic, measures._deletion.shift_pvalues, method=method, **layout)
    if method != "bonf":
        raise LmmediagError("An envelope's p-values are simultaneous already. Leave out method=.")
    found = _simulated_pvalues(envelope, measures)
    return outlier_table(
        statistic, found["unadj_p"], method="envelope", adjusted=found["pvalue"], **layout
    )


def _simulated_pvalues(envelope: Any, influence: MixedMEInfluence) -> pd.DataFrame:
    measures = envelope.measures if isinstance(envelope, Envelope) else ()
    for name in (name for name in _OUTLIER_MEASURES if name in measures):
        table, observed = envelope.summary_frame(name), influence._measure(name)
        if len(table) == len(observed) and np.allclose(table["observed"], observed, equal_nan=True):
            return table
    raise LmmediagError(
        "envelope= must be this fit's envelope('student_resid') or envelope('score_test'), "
        "simulated with the same by=."
    )
