"""The estimates at fixed Γ, once a deletion's share of the corrected cross-products is known.

Cross-products here are those of [X r]. The deleted residual is r + Xδ, with δ = β − β_(S).
"""

from typing import NamedTuple, Protocol

import numpy as np

from lmmediag.mixed.core.algebra.blocks import flip, product
from lmmediag.mixed.core.algebra.stacks import dot, invert, invert_definite, times
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import with_response
from lmmediag.support.arrays import BoolArray, FloatArray

# A deletion that leaves less than this share of the information in some direction leaves none.
_NO_INFORMATION = 1e-9
_NO_VARIANCE = 1e-14


class Estimates(NamedTuple):
    """What each deletion leaves. Where it is not `proper`, the entries are placeholders."""

    change: FloatArray  # δ
    quadratic: FloatArray  # Q_(S)
    log_ratio: FloatArray  # log(|A_(S)|/|A|)
    trace_ratio: FloatArray  # tr(A A_(S)⁻¹)
    deleted_norm: FloatArray  # δ'A_(S)δ
    explained: FloatArray  # without a penalty, Q − Q_(S) to all its digits
    proper: BoolArray


class System(Protocol):
    """A symmetric matrix less the removal's corner, for each set."""

    log_ratio: FloatArray
    trace_ratio: FloatArray
    definite: BoolArray

    def solve(self, vectors: FloatArray) -> FloatArray:
        """Its inverse times each set's vector."""


class FullRemoval:
    """Each set's share as a whole matrix."""

    def __init__(self, matrix: FloatArray) -> None:
        self.matrix = matrix

    def times(self, vectors: FloatArray) -> FloatArray:
        """Each share times its own vector."""
        return times(self.matrix, vectors)

    @property
    def last_column(self) -> FloatArray:
        """Each share of [X r]'Cr."""
        return self.matrix[:, :, -1]

    def system(self, information: FloatArray) -> System:
        """`information` less each share."""
        return _FullSystem(information, self.matrix[:, :-1, :-1])


class _FullSystem:
    def __init__(self, information: FloatArray, removed: FloatArray) -> None:
        self._whitener = np.linalg.inv(np.linalg.cholesky(information))
        left = np.eye(len(information)) - self._whitener @ removed @ self._whitener.T
        self._inverse, self.log_ratio, self.definite = invert_definite(left, _NO_INFORMATION)
        self.trace_ratio = np.einsum("sii->s", self._inverse)

    def solve(self, vectors: FloatArray) -> FloatArray:
        return times(self._inverse, vectors @ self._whitener.T) @ self._whitener


class CaseRemoval:
    """Each case's share as rows' @ core @ rows: its own row, and the directions of the error.

    Cases run along the last axis of both, as in `blocks`.
    """

    def __init__(self, rows: FloatArray, core: FloatArray) -> None:
        self._rows, self._core = rows, core

    @property
    def matrix(self) -> FloatArray:
        """Each share as a whole matrix."""
        return product(flip(self._rows), product(self._core, self._rows)).transpose(2, 0, 1)

    def times(self, vectors: FloatArray) -> FloatArray:
        """Each share times its own vector."""
        return _low_rank_times(self._rows, self._core, vectors.T).T

    @property
    def last_column(self) -> FloatArray:
        """Each share of [X r]'Cr."""
        return product(flip(self._rows), product(self._core, self._rows[:, -1:]))[:, 0].T

    def system(self, information: FloatArray) -> System:
        """`information` less each share."""
        return _CaseSystem(information, self._rows[:, :-1], self._core)


def _low_rank_times(rows: FloatArray, core: FloatArray, columns: FloatArray) -> FloatArray:
    return product(flip(rows), product(core, product(rows, columns[:, None])))[:, 0]


class _CaseSystem:
    """Woodbury's identity. Only one eigenvalue falls, so the determinant shows definiteness."""

    def __init__(self, information: FloatArray, rows: FloatArray, core: FloatArray) -> None:
        self._inverse = np.linalg.inv(information)
        self._solved = self._inverse @ rows
        leverage = product(self._solved, flip(rows))
        left = np.eye(len(rows))[:, :, None] - product(core, leverage)
        inverse, log_ratio = invert(left.transpose(2, 0, 1))
        self.definite = log_ratio > np.log(_NO_INFORMATION)
        inverse[~self.definite] = 0.0
        self.log_ratio = np.where(self.definite, log_ratio, 0.0)
        self._core = product(np.ascontiguousarray(inverse.transpose(1, 2, 0)), core)
        self.trace_ratio = len(information) + np.einsum("ijs,jis->s", self._core, leverage)

    def solve(self, vectors: FloatArray) -> FloatArray:
        return (self._inverse @ vectors.T + _low_rank_times(self._solved, self._core, vectors.T)).T


Removal = FullRemoval | CaseRemoval


def estimates_after(fit: Fit, removal: Removal, sizes: FloatArray, approximate: bool) -> Estimates:
    """Solve the deleted estimating equations; `approximate` gives the papers' forms."""
    count, n_fixed = len(sizes), fit.problem.n_fixed
    system = removal.system(fit.penalized)
    proper = system.definite & (fit.problem.nobs - sizes > n_fixed)
    removed = removal.last_column
    target = removed[:, :-1]
    penalty = fit.settings.penalty
    corrected = fit.recentred(fit.state.corrected)
    if penalty is not None and penalty.pull and not approximate:
        # Liu's estimator shrinks towards the unpenalized one, which the deletion moves too.
        gap = np.linalg.solve(fit.information, corrected[:-1, -1])
        unpenalized = removal.system(fit.information)
        moved = unpenalized.solve(removal.times(with_response(np.tile(gap, (count, 1))))[:, :-1])
        target = target + penalty.pull * moved @ penalty.matrix
        proper &= unpenalized.definite
    change = system.solve(target)

    deleted_norm = dot(change, target)
    explained = removed[:, -1] + deleted_norm
    quadratic = fit.state.quadratic - explained
    if penalty is not None and not approximate:
        weights = with_response(-change)
        quadratic = dot(weights @ corrected - removal.times(weights), weights)
    proper &= quadratic > _NO_VARIANCE * fit.state.quadratic
    change[~proper] = 0.0
    quadratic[~proper] = fit.state.quadratic
    ratios = system.log_ratio, system.trace_ratio
    return Estimates(change, quadratic, *ratios, deleted_norm, explained, proper)
