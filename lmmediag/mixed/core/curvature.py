"""The second derivatives of the corrected deviance in θ, for a batch of data sets.

With V_j = ∂V/∂θ_j, and W the columns of `Criterion.columns`, the part at fixed β and σ² is

    2 tr(W'Z'CV_jCV_kCZW) − tr(CV_jCV_k) − 2 tr(CV_jCV_kCN)

A small or block-diagonal U'CU gives all of it. Otherwise the first term stands in for the traces
that are dear, as in the average information, since it has their mean.
"""

from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.stacks import transpose
from lmmediag.mixed.core.algebra.sums import Factor
from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray


class Curvature(NamedTuple):
    """Derivatives at fixed β and σ²."""

    corner: FloatArray  # of the deviance, in θ twice
    falls: FloatArray  # minus those of the corrected Z'CZ: data sets × θ × columns × columns

    def profiled(
        self, weights: FloatArray, scale: FloatArray, inverse: FloatArray, freedom: FloatArray
    ) -> FloatArray:
        """The Hessian with β and σ² following θ."""
        moved = (self.falls @ weights[:, None, :, None])[..., 0] / scale[:, None, None]
        along, fixed = moved @ weights[:, :, None], moved[:, :, :-1]
        by_beta = fixed @ inverse @ transpose(fixed) * (2 * scale)[:, None, None]
        return self.corner - by_beta - along * transpose(along) / freedom[:, None, None]


def curvature(
    problem: Problem,
    factor: Factor,
    columns: FloatArray,
    loadings: FloatArray,
    part_sums: FloatArray | None,
    traces: FloatArray | None = None,
) -> Curvature:
    """`part_sums` holds the block sums of each U'CN_uCU, and `traces` any known tr(CV_jCV_k)."""
    components, directions = problem.components, problem.components.directions
    falls, sizes, noise = factor.moved_products(directions), None, None
    if part_sums is not None:
        falls -= np.einsum("buj,buxy->bjxy", components.derivative(part_sums), loadings)
        sizes = noise_sizes(loadings, columns)
        noise = problem.noise.split(sizes)
    corner = factor.exact_curvature(directions, columns, noise)
    if corner is None:
        shares = np.zeros((len(columns), 1, 1))
        if sizes is not None and part_sums is not None:
            shares = _noise_shares(problem, factor, np.einsum("bu,buii->bi", sizes, part_sums))
        corner = _approximate(factor, directions, columns, shares, traces)
    if columns.shape[2] > 1:  # REML's log|A|
        whitened = transpose(columns[:, None, :, 1:]) @ falls @ columns[:, None, :, 1:]
        flat = whitened.reshape(*whitened.shape[:2], -1)
        corner -= flat @ transpose(flat)
    return Curvature(corner, falls)


def noise_sizes(loadings: FloatArray, columns: FloatArray) -> FloatArray:
    """tr(W'L_uW): how much of each part of the error is in the columns."""
    return ((loadings @ columns[:, None]) * columns[:, None]).sum(axis=(2, 3))


def _noise_shares(problem: Problem, factor: Factor, by_slot: FloatArray) -> FloatArray:
    """About tr(CV_jCV_kCN) over tr(CV_jCV_k); exactly so for one balanced factor."""
    components = problem.components
    by_slot = np.abs(by_slot) / np.maximum(np.einsum("bii->bi", factor.block_sums), 1e-150)
    roots = np.sqrt((by_slot[:, components.rows] + by_slot[:, components.columns]) / 2)
    return roots[:, :, None] * roots[:, None, :]


def _approximate(
    factor: Factor,
    directions: FloatArray,
    columns: FloatArray,
    shares: FloatArray,
    traces: FloatArray | None,
) -> FloatArray:
    is_rough = traces is None
    traces = factor.cheap_traces(directions) if traces is None else traces
    response = factor.response_curvature(directions, columns[:, :, :1])
    if np.isnan(traces).any():
        within, its_response = factor.within_groups(directions, columns[:, :, :1])
        traces = np.where(
            np.isnan(traces), within + (response - its_response) / (1 + shares), traces
        )
    # REML's further columns matter only where groups are few, and each costs a solve for every θ.
    if columns.shape[2] > 1 and (not is_rough or columns.shape[2] * len(directions) <= 100):
        response += factor.response_curvature(directions, columns[:, :, 1:])
    return 2 * response - (1 + 2 * shares) * traces
