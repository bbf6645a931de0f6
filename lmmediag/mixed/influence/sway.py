"""What removing each case or group does to one coefficient and its standard error."""

import numpy as np

from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray, IntArray


def sway(record: FitRecord, name: str, codes: IntArray) -> tuple[FloatArray, FloatArray]:
    """The change is exact at fixed variance ratios. The factor on the error is a guide."""
    fit, row = record.fit, record.fit.problem.to_caller[record.design.names.index(name)]
    deletion = Deletion(record.rows, RowSets.groups(codes), "exact")
    change = np.where(deletion.proper, deletion.estimates.change @ row, np.nan)
    solved = fit.inverse @ row
    pull = fit.whitened[:, :-1] @ solved
    if deletion.sets.are_single:
        growth = np.bincount(codes, pull**2 / record.rows.residual_share) / (row @ solved)
    else:
        shares = np.bincount(codes, pull * (fit.problem.columns[:, :-1] @ solved))
        growth = 1 / (1 - np.clip(shares / shares.sum(), 0.0, 0.9)) - 1
    return change, np.sqrt((1 + growth) * deletion.mean_square / fit.mean_square)
