"""The deleted data's derivatives with respect to the variance ratios, in closed form."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from lmmediag.mixed.core.algebra.operators import before_precision, between_precisions
from lmmediag.mixed.core.algebra.stacks import invert_definite, multiply, trace_of_product
from lmmediag.mixed.core.deletion.local import LocalDeletion, LocalSets
from lmmediag.mixed.core.deletion.stages import Piece, VarianceScore
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import with_response
from lmmediag.support.arrays import FloatArray


class _Traces:
    """tr(C_(S) V_j C_(S) H) for each V_j, and each H among the V_k and the parts of the error."""

    def __init__(self, fit: Fit) -> None:
        covariance, directions = fit.covariance, fit.variance_directions
        spreads = directions + fit.noise_parts
        self._size = len(directions)
        self.whitened = [between_precisions(covariance, direction) for direction in directions]
        self.whitened += fit.whitened_noise_parts
        self._pairs = [
            (j, k)
            for j, k in combinations_with_replacement(range(len(spreads)), 2)
            if j < self._size
        ]
        fit.problem.space.require_panels(8 * len(self._pairs), "Computing the variances' influence")
        after = [before_precision(covariance, spread) for spread in spreads]
        self._triples = [self.whitened[j] @ after[k] for j, k in self._pairs]
        self._whole = [(after[j] @ after[k]).trace() for j, k in self._pairs]

    def deleted(self, local: LocalSets, solved: list[FloatArray]) -> FloatArray:
        """Sets × V_j × H. `solved` holds C[S,S]⁻¹ times each of `whitened` on the set."""
        traces = np.empty((len(local.inverse), self._size, len(self.whitened)))
        for (j, k), triple, whole in zip(self._pairs, self._triples, self._whole):
            traces[:, j, k] = (
                whole - 2 * local.trace(triple) + trace_of_product(solved[j], solved[k])
            )
            if k < self._size:
                traces[:, k, j] = traces[:, j, k]
        return traces


def _weight_columns(
    fit: Fit, removed: FloatArray | None, change: FloatArray, scale: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Factors of the weight on [X r]'s cross-products: Q/σ², and log|A| under REML."""
    residual = (with_response(-change) / np.sqrt(scale)[:, None])[:, :, None]
    if removed is None:
        return residual, residual
    left, right = np.zeros((2, len(change), change.shape[1] + 1, change.shape[1]))
    left[:, :-1] = np.eye(change.shape[1])
    right[:, :-1] = invert_definite(fit.information - removed[:, :-1, :-1])[0]
    return np.concatenate([residual, left], axis=2), np.concatenate([residual, right], axis=2)


def _bilinear(matrix: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("sic,sic->s", first, multiply(matrix, second))


def variance_scores(
    deletion: LocalDeletion, change: FloatArray, scale: FloatArray
) -> Iterator[Piece]:
    """`VarianceScore` for each set, at its own β − change and σ²."""
    fit = deletion.fit
    space, size, reml = fit.problem.space, fit.problem.components.size, fit.settings.reml
    traces = _Traces(fit)
    shrinkage = fit.covariance.shrinkage
    projected = shrinkage.T @ fit.projected  # U'C[X r]
    moved = [space.expand(direction) @ projected for direction in fit.problem.components.directions]
    corners = [projected.T @ columns for columns in moved]  # [X r]'C V_j C[X r]
    sides = [shrinkage @ columns for columns in moved]  # U times this is C V_j C[X r]

    for local in deletion.each(whole_matrices=reml):
        frame, members = local.frame, local.frame.patch.members
        removal = local.removal(deletion.error_basis)
        removed = removal.matrix if reml else None
        left, right = _weight_columns(fit, removed, change[members], scale[members])
        restricted = [frame.restrict(operator) for operator in traces.whitened]
        solved = [multiply(local.inverse, matrix) for matrix in restricted]
        products = traces.deleted(local, solved)

        shifts = multiply(local.inverse, local.whitened)
        shift_left, shift_right = multiply(shifts, left), multiply(shifts, right)
        first_terms, gradient = np.empty((2, len(members), size))
        for j in range(size):
            side = multiply(frame.design, sides[j][frame.patch.columns])
            first_terms[:, j] = fit.state.traces[j] - np.einsum("sii->s", solved[j])
            gradient[:, j] = (
                first_terms[:, j]
                - _bilinear(corners[j], left, right)
                + 2 * _bilinear(side, shift_left, right)
                - _bilinear(restricted[j], shift_left, shift_right)
            )
        for u, loading in enumerate(fit.loadings):
            gradient += _bilinear(loading, left, right)[:, None] * products[:, :, size + u]
        share = removal.last_column
        yield Piece(members, VarianceScore(gradient, first_terms, products[:, :, :size], share))
