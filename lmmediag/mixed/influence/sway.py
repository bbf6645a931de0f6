"""What removing each case or group does to one coefficient and its standard error."""

import numpy as np

from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray, IntArray


def variance_growth(record: FitRecord, name: str, codes: IntArray) -> FloatArray:
    """About the share by which each group's removal raises the coefficient's variance."""
    fit, row = record.fit, record.fit.problem.to_caller[record.design.names.index(name)]
    solved = fit.inverse @ row
    pull = fit.whitened[:, :-1] @ solved
    if codes.max() + 1 == len(codes):
        return np.bincount(codes, pull**2 / record.rows.residual_share) / (row @ solved)
    shares = np.bincount(codes, pull * (fit.problem.columns[:, :-1] @ solved))
    return 1 / (1 - np.clip(shares / shares.sum(), 0.0, 0.9)) - 1


def sway(record: FitRecord, name: str, codes: IntArray) -> tuple[FloatArray, FloatArray]:
    """The change is exact at fixed variance ratios. The factor on the error is a guide."""
    fit, row = record.fit, record.fit.problem.to_caller[record.design.names.index(name)]
    deletion = Deletion(record.rows, RowSets.groups(codes), "exact")
    change = np.where(deletion.proper, deletion.estimates.change @ row, np.nan)
    growth = 1 + variance_growth(record, name, codes)
    return change, np.sqrt(growth * deletion.mean_square / fit.mean_square)
