"""The corrected deviance −2l* and its gradient, for a batch of data sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.stacks import dot, invert_definite, times
from lmmediag.mixed.core.algebra.sums import Factor, Sums
from lmmediag.mixed.core.curvature import curvature, noise_sizes
from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray

# Below this share of Z'Z, Q is rounding error.
_VANISHING = 1e-14


@dataclass(frozen=True, eq=False)
class Penalty:
    """β = (A + matrix)⁻¹(X'Cy + matrix·target), with target = origin + pull·(β̂ − origin).

    Liu's estimator has pull d; ridge has pull 0. `origin` is where the caller's β is zero.
    """

    matrix: FloatArray
    origin: FloatArray
    pull: float

    def shrink(self, information: FloatArray, beta: FloatArray) -> FloatArray:
        """The penalized coefficients, from the unpenalized ones."""
        push = (1.0 - self.pull) * (beta - self.origin) @ self.matrix
        return beta - np.linalg.solve(information + self.matrix, push[..., None])[..., 0]


class Evaluation(NamedTuple):
    """The state of each data set at its own θ. The deviance is infinite where it is improper."""

    deviance: FloatArray
    gradient: FloatArray
    traces: FloatArray  # tr(C ∂V/∂θ), the first term of the gradient
    weights: FloatArray  # (−β, 1)
    quadratic: FloatArray  # Q
    cross_products: FloatArray  # Z'CZ
    corrected: FloatArray  # Z'CZ less the error's share: A is its corner
    logdet: FloatArray  # log|V|
    hessian: FloatArray  # of the deviance, exact or nearly; empty unless it was asked for

    def take(self, members: IntArray) -> Evaluation:
        """These data sets."""
        return Evaluation(*(field[members] for field in self))

    def member(self, index: int) -> Evaluation:
        """One data set, without the leading axis."""
        return Evaluation(*(field[index] for field in self))

    def put(self, members: IntArray, other: Evaluation) -> None:
        """Overwrite these data sets."""
        for field, values in zip(self, other):
            field[members] = values


def with_response(beta: FloatArray) -> FloatArray:
    """The weights (−β, 1)."""
    weights = np.ones((*beta.shape[:-1], beta.shape[-1] + 1))
    weights[..., :-1] = -beta
    return weights


@dataclass(frozen=True, eq=False)
class Criterion:
    """The ML or REML criterion of `sums`, which may hold many variants of `problem`'s data."""

    problem: Problem
    sums: Sums
    reml: bool
    penalty: Penalty | None = None
    error_covariances: FloatArray | None = None  # one for each data set, if they differ
    identified: FloatArray | None = None  # θ counts only as θ @ identified, if some is held at 0

    def effective(self, theta: FloatArray) -> FloatArray:
        """θ without the variances that are held at zero."""
        return theta if self.identified is None else theta @ self.identified

    @cached_property
    def _loadings(self) -> FloatArray:
        loadings = self.problem.noise.loadings(self.error_covariances)
        return loadings[None] if self.error_covariances is None else loadings

    @property
    def has_exact_hessian(self) -> bool:
        """Whether `evaluate` gives the gradient's own derivative."""
        return self.penalty is None and self.sums.has_exact_curvature

    def take(self, members: IntArray) -> Criterion:
        """The criterion of these data sets."""
        covariances = None if self.error_covariances is None else self.error_covariances[members]
        return replace(self, sums=self.sums.take(members), error_covariances=covariances)

    def degrees_of_freedom(self, nobs: FloatArray) -> FloatArray:
        """The divisor that turns Q into σ²."""
        return nobs - self.problem.n_fixed * self.reml

    def estimable(self) -> BoolArray:
        """Whether each data set's fixed columns are still linearly independent."""
        plain = self.sums.totals[:, :-1, :-1] / self.problem.nobs
        return invert_definite(plain, 1e-10)[2] & (self.sums.nobs > self.problem.n_fixed)

    def trace_products(self, factor: Factor) -> FloatArray:
        """tr(C V_j C V_k) for each pair of parameters, V_j being ∂V/∂θ_j."""
        components, count = self.problem.components, len(factor.logdet)
        if not components.size:
            return np.empty((count, 0, 0))
        products = factor.cheap_traces(components.directions)
        for index in np.flatnonzero(np.isnan(products.diagonal(0, 1, 2)).any(axis=0)):
            direction = components.directions[index]
            sums = factor.noise_sums(np.empty((count, 0)), np.tile(direction, (count, 1, 1)))
            products[:, index] = products[:, :, index] = components.derivative(sums)
        return products

    def correct(self, factor: Factor, loadings: FloatArray | None = None) -> FloatArray:
        """Z'CZ less what the error adds to it on average."""
        noise = self.problem.noise
        if not noise.n_parts:
            return factor.cross_products
        loadings = self._loadings if loadings is None else loadings
        return factor.cross_products - (noise.traces(factor)[:, :, None, None] * loadings).sum(1)

    def factor(self, theta: FloatArray, sums: Sums | None = None) -> Factor:
        """Eliminate the random effects."""
        return (sums or self.sums).factor(self.problem.components.matrix(self.effective(theta)))

    def evaluate(
        self,
        theta: FloatArray,
        members: IntArray | None = None,
        curved: bool = False,
        factor: Factor | None = None,
    ) -> Evaluation:
        """Profile out β and σ², at one row of θ for each of `members`."""
        sums = self.sums if members is None else self.sums.take(members)
        loadings = self._loadings
        if members is not None and self.error_covariances is not None:
            loadings = loadings[members]
        factor = factor or self.factor(theta, sums)
        corrected = self.correct(factor, loadings)
        inverse, logdet_information, proper = invert_definite(corrected[:, :-1, :-1])
        beta = times(inverse, corrected[:, :-1, -1])
        weights = with_response(beta)
        quadratic = dot(corrected[:, -1], weights)
        proper &= quadratic > _VANISHING * sums.totals[:, -1, -1]
        if self.penalty is not None:
            information = np.where(proper[:, None, None], corrected[:, :-1, :-1], inverse)
            weights = with_response(self.penalty.shrink(information, beta))
            quadratic = dot(times(corrected, weights), weights)

        freedom = self.degrees_of_freedom(sums.nobs)
        scale = np.where(proper, quadratic, 1.0) / freedom
        deviance = freedom * (np.log(2 * np.pi * scale) + 1.0) + factor.logdet
        if self.reml:
            deviance += logdet_information
        columns, hessian = self.columns(weights, scale, inverse), np.empty((len(theta), 0))
        part_sums = self.part_sums(factor) if curved else None
        traces, gradient = self.gradient(factor, columns, loadings, part_sums)
        if curved:
            found = curvature(self.problem, factor, columns, loadings, part_sums)
            hessian = found.profiled(weights, scale, inverse, freedom)
            if self.identified is not None:
                hessian = self.identified @ hessian @ self.identified.T
        return Evaluation(
            np.where(proper & np.isfinite(deviance), deviance, np.inf),
            gradient,
            traces,
            weights,
            quadratic,
            factor.cross_products,
            corrected,
            factor.logdet,
            hessian,
        )

    def columns(self, weights: FloatArray, scale: FloatArray, inverse: FloatArray) -> FloatArray:
        """W such that Q/σ² and REML's log|A| move as tr(W' ∂corrected W). `inverse` is A⁻¹."""
        columns = (weights / np.sqrt(scale)[:, None])[:, :, None]
        if not self.reml:
            return columns
        values, vectors = np.linalg.eigh(inverse)
        root = np.zeros((len(columns), columns.shape[1], inverse.shape[1]))
        root[:, :-1] = vectors * np.sqrt(np.abs(values))[:, None]
        return np.concatenate([columns, root], axis=2)

    def part_sums(self, factor: Factor) -> FloatArray | None:
        """The block sums of U'CN_uCU for each part of the error; None if there is none."""
        noise, count = self.problem.noise, len(factor.logdet)
        each = [
            factor.noise_sums(*noise.split(np.tile(u, (count, 1)))) for u in np.eye(noise.n_parts)
        ]
        return np.stack(each, axis=1) if each else None

    def gradient(
        self,
        factor: Factor,
        columns: FloatArray,
        loadings: FloatArray | None = None,
        part_sums: FloatArray | None = None,
    ) -> tuple[FloatArray, FloatArray]:
        """tr(C ∂V/∂θ) and the deviance's gradient in θ, at the β and σ² behind `columns`."""
        components, noise = self.problem.components, self.problem.noise
        slope = factor.block_sums - factor.projection_sums(columns)
        if noise.n_parts and components.size:
            sizes = noise_sizes(self._loadings if loadings is None else loadings, columns)
            if part_sums is None:
                slope += factor.noise_sums(*noise.split(sizes))
            else:
                slope += np.einsum("bu,buij->bij", sizes, part_sums)
        gradient = components.derivative(slope)
        if self.identified is not None:
            gradient = gradient @ self.identified.T
        return components.derivative(factor.block_sums), gradient
