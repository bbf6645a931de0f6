"""Exact refits of a system with rows left out, or with a period's values treated as missing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lmmediag._typing import BoolArray, FloatArray, IntArray
from lmmediag.diagnostics.deletions import Deletions
from lmmediag.simultaneous.estimators import fiml, least_squares
from lmmediag.simultaneous.fitting import SystemFit

_REFIT_STEPS = 200
# Filling in and refitting alternate, which converges only linearly.
_FILLING_STEPS = 2000


def _gather(rows: FloatArray, positions: IntArray) -> FloatArray:
    """The rows at a table of positions, with zeros where a position is −1."""
    return rows[positions] * (positions >= 0)[..., None]


def _squares(stack: FloatArray) -> FloatArray:
    return stack.transpose(0, 2, 1) @ stack


def _without_rows(
    fit: SystemFit, sets: IntArray | Sequence[IntArray]
) -> tuple[FloatArray, BoolArray]:
    """The step to the estimate without each set of rows, and whether it converged.

    Sets come as a list, or as a table padded with −1.
    """
    at = fit.at
    if isinstance(sets, np.ndarray):
        moments = at.moments - _squares(_gather(at.rows, sets))
    else:
        moments = at.moments - np.array([at.rows[rows].T @ at.rows[rows] for rows in sets])
    steps = least_squares(at, moments, two_stage=fit.method != "ols")
    if fit.method != "fiml":
        return steps, np.isfinite(steps.sum(axis=1))
    # The full estimate is the start; 2SLS only shows which deletions have lost a dimension.
    return fiml(at, moments, 0.0 * steps, _REFIT_STEPS)


class _Filler:
    """Replaces the endogenous values of each period by those that fit best."""

    def __init__(
        self, fit: SystemFit, positions: IntArray, copies: FloatArray, keep_identities: bool
    ) -> None:
        at, system = fit.at, fit.system
        self.at, self.size = at, at.e.stop
        self.rows = _gather(at.rows[:, : self.size], positions)
        self.others = at.moments[: self.size, : self.size] - _squares(self.rows)
        spread = system.values[:, : system.n_endog].std(axis=0)
        # periods × lags × endogenous × variables, in standard deviations
        moves = (positions >= 0)[:, :, None, None] * (copies * spread[:, None])
        identities = system.fixed[:, system.n_stochastic :]
        if keep_identities and identities.size:
            unit = np.linalg.norm(identities[: system.n_endog] * spread[:, None], axis=0)
            broken = self._side_by_side(moves @ (identities / unit))
            allowed = np.eye(system.n_endog) - broken @ np.linalg.pinv(broken, 1e-10)
            moves = np.where(np.abs(allowed) > 1e-12, allowed, 0.0)[:, None] @ moves
        self.moves = moves @ np.hstack([system.basis, at.stacked[:, : system.n_stochastic]])

    @staticmethod
    def _side_by_side(stack: FloatArray) -> FloatArray:
        """Join the lags of a periods × lags × a × b stack into periods × a × (lags · b)."""
        return stack.transpose(0, 2, 1, 3).reshape(len(stack), stack.shape[2], -1)

    def __call__(self, active: IntArray, steps: FloatArray, moments: FloatArray) -> FloatArray:
        """Generalized least squares for the missing values, at the current θ and Σ."""
        values, vectors = np.linalg.eigh(self.at.products(moments, steps)[1] / self._units())
        root = vectors / np.sqrt(np.maximum(values, 1e-14))[:, None, :]
        whiten = self.at.residual_map(steps) @ (root / np.sqrt(np.diag(self._units()))[:, None])
        rows, moves = self.rows[active], self.moves[active]
        residuals = (rows @ whiten).reshape(len(active), 1, -1)
        fill = -residuals @ np.linalg.pinv(self._side_by_side(moves @ whiten[:, None]), 1e-10)
        return self.others[active] + _squares(rows + (fill[:, None] @ moves)[:, :, 0])

    def _units(self) -> FloatArray:
        size = np.sqrt(np.diag(self.at.moments)[self.at.e])
        return np.outer(size, size)


def _with_period_missing(
    fit: SystemFit, positions: IntArray, copies: FloatArray, *, keep_identities: bool
) -> tuple[FloatArray, BoolArray]:
    """The step to the FIML estimate with each period's endogenous values estimated too.

    ``positions[t, l]`` is the row that holds period t at its l-th lag, or −1, and
    ``copies[l, j, c]`` is 1 where variable c of that row is a copy of endogenous variable j.
    """
    filler = _Filler(fit, positions, copies, keep_identities)
    moments = filler.others + _squares(filler.rows)
    start = np.zeros((len(positions), len(fit.theta)))
    return fiml(fit.at, moments, start, _FILLING_STEPS, filler)


def deleted_steps(
    fit: SystemFit,
    deletions: Deletions,
    holders: IntArray,
    copies: FloatArray | None,
    keep_identities: bool,
    start: int,
    stop: int,
) -> FloatArray:
    """The steps to the estimates after a batch of deletions; NaN where there is none.

    Deleting row t drops the rows ``holders[t]``, or with `copies`, frees its values in them.
    """
    if copies is not None:
        steps, converged = _with_period_missing(
            fit, holders[start:stop], copies, keep_identities=keep_identities
        )
    elif deletions.by_row:
        steps, converged = _without_rows(fit, holders[start:stop])
    else:
        sets = [np.setdiff1d(holders[deletions.rows(k)], [-1]) for k in range(start, stop)]
        steps, converged = _without_rows(fit, sets)
    return np.where(converged[:, None], steps, np.nan)
