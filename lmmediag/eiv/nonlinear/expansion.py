"""The sum of squared distances to second order, with the true covariates eliminated row by row.

The Hessian over β and all the true covariates is an arrow: each row's covariates meet only β and
each other. So nothing here is larger than rows × p × K.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lmmediag.eiv.nonlinear.curve import Curve
from lmmediag.eiv.nonlinear.derivatives import differentiate
from lmmediag.support.arrays import BoolArray, FloatArray


def is_positive_definite(matrices: FloatArray, scale: FloatArray, floor: float) -> BoolArray:
    """Whether each matrix, in units of the diagonal `scale`, has eigenvalues over `floor`."""
    root = np.sqrt(np.where(scale > 0, scale, 1.0))
    scaled = matrices / (root[..., :, None] * root[..., None, :])
    return np.asarray((np.linalg.eigvalsh(scaled) > floor).all(axis=-1))


def _better_axes(gradient: FloatArray, spread: float) -> FloatArray | None:
    """Directions in β with orthogonal effects on the curve, if those of β are far from it.

    Differences along nearly parallel directions, as for a polynomial in years, would leave only
    rounding error in the curvature across them.
    """
    if not np.isfinite(gradient).all() or len(gradient) < gradient.shape[1]:
        return None
    triangle = np.linalg.qr(gradient, mode="r")
    size = np.linalg.norm(triangle, axis=0)
    values = np.linalg.svd(triangle / np.where(size > 0, size, 1.0), compute_uv=False)
    if not 1e-10 < values[-1] < 0.03:
        return None
    return np.linalg.inv(triangle) * spread * np.sqrt(len(gradient))


class Expansion:
    """Gradient and curvature of S/2 at one point, S being the sum of squared distances.

    Derivatives in β are along the columns of `axes`. An expansion at a point very near lends its
    axes and steps.
    """

    def __init__(
        self, curve: Curve, beta: FloatArray, shift: FloatArray, near: Expansion | None = None
    ) -> None:
        p = len(beta)
        axes, steps = near.stencil if near else (None, None)
        derivatives = differentiate(curve, beta, shift, axes=axes, steps=steps)
        if not near and (axes := _better_axes(derivatives.first[:, :p], curve.spread)) is not None:
            derivatives = differentiate(curve, beta, shift, axes=axes)
        self.stencil: tuple[FloatArray | None, list[FloatArray]] = (axes, derivatives.steps)
        self.axes = np.eye(p) if axes is None else axes
        self.curve, self.beta, self.shift = curve, beta, shift
        self.gradient = derivatives.first[:, :p]  # G: dg/dβ
        self.slopes = derivatives.first[:, p:]  # dg/dx
        self.pull = curve.errors(beta, shift) @ curve.precision
        self.smooth = np.isfinite(derivatives.second.sum(axis=(1, 2)) + derivatives.first.sum(1))
        with np.errstate(all="ignore"):
            weighted = derivatives.second * self.pull[:, 0, None, None]
            self.residual_hessian = weighted[:, :p, :p].sum(axis=0)  # C
        self.bend = derivatives.second[:, p:, p:].copy()  # d²g/dx²
        self._bend_x = weighted[:, p:, :].copy()

    @cached_property
    def tangents(self) -> FloatArray:
        """Derivative of the fitted point (y, x) by x: rows × (1 + K) × K."""
        n, k = self.slopes.shape
        return np.concatenate([self.slopes[:, None], np.broadcast_to(np.eye(k), (n, k, k))], axis=1)

    @cached_property
    def normal_variance(self) -> FloatArray:
        """Variance over σ² of each row's vertical distance from the tangent plane."""
        normal = np.column_stack([np.ones(len(self.slopes)), -self.slopes])
        return np.einsum("ti,ti->t", normal @ self.curve.ratio, normal)

    @cached_property
    def design(self) -> FloatArray:
        """The design matrix of the linear model that this one is, to first order."""
        return self.gradient / np.sqrt(self.normal_variance)[:, None]

    @cached_property
    def _row_blocks(self) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Each row's Hessian in x and across x and β, and whether the first is positive definite.

        A row where it is not takes the Gauss-Newton blocks, which still point downhill.
        """
        p = len(self.beta)
        weighted = self.curve.precision @ self.tangents
        within = self.tangents.transpose(0, 2, 1) @ weighted
        across = weighted[:, 0, :, None] * self.gradient[:, None, :]
        diagonal = np.einsum("tkk->tk", within)
        convex = is_positive_definite(within - self._bend_x[:, :, p:], diagonal, 1e-12)
        bend = self._bend_x * convex[:, None, None]
        return within - bend[:, :, p:], across - bend[:, :, :p], convex

    @cached_property
    def shift_by_beta(self) -> FloatArray:
        """How the best true covariates move with β: rows × K × p."""
        within, across, _ = self._row_blocks
        return -np.linalg.solve(within, across)

    @cached_property
    def fitted_by_beta(self) -> FloatArray:
        """How the fitted point (y, x) moves with β, x following: rows × (1 + K) × p."""
        total = self.tangents @ self.shift_by_beta
        total[:, 0] += self.gradient
        return total

    @cached_property
    def hessian(self) -> FloatArray:
        """Hessian in β of S/2 minimized over the true covariates."""
        held = self.curve.precision[0, 0] * self.gradient.T @ self.gradient - self.residual_hessian
        return held + np.tensordot(self._row_blocks[1], self.shift_by_beta, axes=([0, 1], [0, 1]))

    @cached_property
    def _convex_in_beta(self) -> bool:
        return bool(is_positive_definite(self.hessian, np.sum(self.design**2, axis=0), 1e-14))

    @property
    def is_convex(self) -> bool:
        """Whether a stationary point here would be a minimum."""
        return self._convex_in_beta and bool(self._row_blocks[2].all())

    def ways_down(self) -> FloatArray | None:
        """Unit moves of the shift along negative curvature, zero in convex rows; None if all are.

        A point well inside a bend has its foot at a local maximum of distance, and no slope leads
        away from there.
        """
        within, _, convex = self._row_blocks
        if convex.all():
            return None
        whiten = np.linalg.inv(np.linalg.cholesky(within[~convex])).transpose(0, 2, 1)
        bend = whiten.transpose(0, 2, 1) @ self._bend_x[~convex][:, :, len(self.beta) :] @ whiten
        moves = np.zeros_like(self.shift)
        moves[~convex] = (whiten @ np.linalg.eigh(bend)[1][:, :, -1:])[:, :, 0]
        return moves

    def newton_step(self, *, hold_beta: bool) -> tuple[FloatArray, FloatArray, float]:
        """The steps in β and the shift, and the fall in S that they promise."""
        score = np.einsum("ti,tik->tk", self.pull, self.tangents)
        shift_step = np.linalg.solve(self._row_blocks[0], score[..., None])[..., 0]
        promised = float(np.sum(score * shift_step))
        if hold_beta:
            return np.zeros_like(self.beta), shift_step, promised
        score = np.tensordot(self.pull, self.fitted_by_beta, axes=2)
        hessian = self.hessian if self._convex_in_beta else self.design.T @ self.design
        size = np.sqrt(np.diag(hessian))
        size[size == 0] = 1.0
        step = np.linalg.lstsq(hessian / np.outer(size, size), score / size, rcond=None)[0] / size
        shift_step += self.shift_by_beta @ step
        return self.axes @ step, shift_step, promised + float(score @ step)
