"""Exact refits of a system with rows left out, or with a period's values treated as missing."""

from collections.abc import Sequence

import numpy as np

from lmmediag.diagnostics.deletions import Deletions
from lmmediag.simultaneous.estimators import RANK_TOLERANCE, complete, fiml, least_squares
from lmmediag.simultaneous.fitting import SystemFit
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray

_REFIT_STEPS, _FILLING_STEPS = 200, 50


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
    # Start at the full estimate, where 2SLS shows that no dimension is lost; then as a fit does.
    starts = (steps, least_squares(at, moments, two_stage=False) + 0.0 * steps)
    steps, converged = fiml(at, complete(moments), 0.0 * steps, _REFIT_STEPS)
    for start in starts:
        again = ~converged
        steps[again], converged[again] = fiml(
            at, complete(moments[again]), start[again], _REFIT_STEPS
        )
    return steps, converged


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

    def _whitening(self, moments: FloatArray, steps: FloatArray) -> FloatArray:
        """For each step, what takes a row's regressors and residuals to independent errors."""
        size = np.sqrt(np.diag(self.at.moments)[self.at.e])
        values, vectors = np.linalg.eigh(self.at.products(moments, steps)[1] / np.outer(size, size))
        root = vectors / np.sqrt(np.maximum(values, 1e-14))[:, None, :] / size[:, None]
        return self.at.residual_map(steps) @ root

    def __call__(self, which: IntArray, steps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """See `Data`. The missing values and Σ are found in turn, by generalized least squares."""
        rows, moves, others = self.rows[which], self.moves[which], self.others[which]
        moments, errors = others, np.zeros(1)
        for _ in range(_FILLING_STEPS):
            whiten = self._whitening(moments, steps)
            effects = self._side_by_side(moves @ whiten[:, None])
            fill = -(rows @ whiten).reshape(len(which), 1, -1) @ np.linalg.pinv(effects, 1e-10)
            filled = rows + (fill[:, None] @ moves)[:, :, 0]
            moments = others + _squares(filled)
            errors, before = np.linalg.norm(filled @ whiten, axis=2), errors
            if np.abs(errors - before).max() < 1e-11:
                break
        return moments, self._lost(filled, moves, moments, steps)

    def _lost(
        self, filled: FloatArray, moves: FloatArray, moments: FloatArray, steps: FloatArray
    ) -> FloatArray:
        """What eliminating the missing values takes from the information about θ."""
        at = self.at
        whiten = self._whitening(moments, steps)  # so that E'E is the identity
        errors, effects = filled @ whiten, moves @ whiten[:, None]
        spread = whiten[:, at.e][:, at.system.equation]
        regressed = moments[:, at.z, : self.size] @ whiten
        crossed = np.einsum("blg,bljh->bjgh", errors, effects)
        both_ways = crossed + crossed.swapaxes(2, 3)
        within = np.einsum("bljg,blkg->bjk", effects, effects)
        within -= np.einsum("bjgh,bkgh->bjk", crossed, both_ways)
        across = np.einsum("big,bjgh->bijh", regressed, both_ways)
        across -= np.einsum("bli,bljh->bijh", filled[:, :, at.z], effects)
        across -= np.einsum("blji,blh->bijh", moves[..., at.z], errors)
        across = np.einsum("bijh,bih->bij", across, spread)
        return across @ np.linalg.pinv(within, 1e-13, hermitian=True) @ across.transpose(0, 2, 1)

    def is_determined(self) -> BoolArray:
        """Whether no coefficient can be traded against the missing values, as a dummy's can."""
        at = self.at
        whiten = self._whitening(at.moments[None], np.zeros((1, at.z.stop)))[0]
        spread = whiten[at.e][at.system.equation]
        spread /= np.linalg.norm(spread, axis=1, keepdims=True)
        by_theta = self._side_by_side(self.rows[:, :, at.z, None] * spread)
        by_fill = self._side_by_side(self.moves @ whiten)
        absorbed = by_theta @ np.linalg.pinv(by_fill, 1e-10) @ by_fill
        left = at.moments[at.z, at.z] * (spread @ spread.T) - _squares(absorbed.transpose(0, 2, 1))
        return np.linalg.eigvalsh(left)[:, 0] > RANK_TOLERANCE


def _with_period_missing(
    fit: SystemFit, positions: IntArray, copies: FloatArray, *, keep_identities: bool
) -> tuple[FloatArray, BoolArray]:
    """The step to the FIML estimate with each period's endogenous values estimated too.

    ``positions[t, l]`` is the row that holds period t at its l-th lag, or −1, and
    ``copies[l, j, c]`` is 1 where variable c of that row is a copy of endogenous variable j.
    """
    filler = _Filler(fit, positions, copies, keep_identities)
    start = np.where(filler.is_determined()[:, None], np.zeros_like(fit.theta), np.nan)
    return fiml(fit.at, filler, start, _REFIT_STEPS)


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
