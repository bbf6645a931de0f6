"""The quantities that measures are made of, in the stages in which they are computed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lmmediag.support.arrays import BoolArray, FloatArray, IntArray


class Piece(NamedTuple):
    """A stage's results for some of the sets."""

    members: IntArray
    by_set: Any  # a named tuple of arrays
    by_entry: tuple[IntArray, FloatArray] | None = None


class Refits(NamedTuple):
    """The variance ratios that go with each deletion."""

    theta: FloatArray
    converged: BoolArray


class EffectChanges(NamedTuple):
    """Forms in d = b − b_(S)."""

    fitted: FloatArray  # d'U'Ud
    prior: FloatArray  # d'Γ⁺d
    with_fixed: FloatArray  # δ'X'Ud
    with_residuals: FloatArray  # v'Ud


class FactorDistances(NamedTuple):
    """d_j'(T_jj)⁻¹d_j for the effects d_j of each grouping factor."""

    distances: FloatArray


class EffectInformation(NamedTuple):
    """J = U'U + Γ⁻¹ against its deleted counterpart."""

    log_ratio: FloatArray  # log(|J|/|J_(S)|)
    trace_ratio: FloatArray  # tr(J J_(S)⁻¹)


class VarianceScore(NamedTuple):
    """Derivatives of the deleted data's deviance with respect to θ."""

    gradient: FloatArray
    traces: FloatArray  # tr(C_(S) V_j)
    products: FloatArray  # tr(C_(S) V_j C_(S) V_k)
    removed: FloatArray  # the set's share of the corrected [X r]'Cr


class FullDeviance(NamedTuple):
    """The full data's deviance at the deleted estimates, less its term in log σ²."""

    deviance: FloatArray


class MeanShift(NamedTuple):
    """Tests that every row of a set has its own shift in mean."""

    explained: FloatArray  # v'R⁻¹v on the set
    deleted_mean_square: FloatArray  # calibrated s²_(S)
    internal: FloatArray  # Wald statistics, with s² and with s²_(S)
    external: FloatArray


def _as_slice(positions: IntArray) -> IntArray | slice:
    is_run = len(positions) and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if is_run else positions


def assemble(pieces: Iterable[Piece], n_sets: int, n_entries: int) -> tuple[Any, FloatArray]:
    """Join the pieces of a stage, which between them cover every set."""
    joined: Any = None
    by_entry = np.empty(n_entries)
    for members, by_set, entries in pieces:
        if joined is None:
            # Sets vary fastest, as they do in the columns of a data frame.
            joined = type(by_set)(*(np.empty((n_sets, *f.shape[1:]), f.dtype, "F") for f in by_set))
        places = _as_slice(members)
        for field, values in zip(joined, by_set):
            field[places] = values
        if entries is not None:
            by_entry[_as_slice(entries[0])] = entries[1]
    return joined, by_entry
