"""The restricted likelihood of the readings, with the error's covariance known."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.stacks import invert_definite, map_eigenvalues
from lmmediag.mixed.core.algebra.tiered import Panel
from lmmediag.mixed.core.calibration.stack import Stack
from lmmediag.mixed.core.uncertainty.information import inverse_information
from lmmediag.support.arrays import FloatArray, IntArray

_FLOOR = 1e-8  # keeps an entry that has no error, and no residual, from having no variance
_MOST_STEPS = 100


class ReadingsModel:
    """The readings' covariance Σ = R + UΓU' at given components, and their likelihood there."""

    def __init__(self, stack: Stack, matrices: Sequence[FloatArray]) -> None:
        self.stack, self.matrices, self.converged = stack, list(matrices), True
        self.design = stack.space.layout.design
        entries, self._errors, totals = [], [], []
        for own, errors, is_row in stack.own_errors():
            entries.append(own)
            self._errors.append(errors)
            totals.append(errors + _FLOOR * np.eye(own.shape[1]) + (matrices[0] if is_row else 0))
        inverses, logdets, _ = zip(*map(invert_definite, totals))
        self._entries, self._totals = entries, totals
        self.precision = self._sparse(inverses)  # R⁻¹
        self.gamma = np.zeros((stack.space.layout.n_slots,) * 2)
        for component, matrix in zip(stack.components, matrices):
            if component.slots is not None:
                self.gamma[np.ix_(component.slots, component.slots)] = matrix
        noisy, slots = list(stack.error_slots), list(stack.error_slots.values())
        errors = stack.standardized(stack.errors.covariance)
        self.gamma[np.ix_(slots, slots)] = errors[np.ix_(noisy, noisy)]
        self.weighted = self.precision @ self.design
        gram = self.panel(self.design.T @ self.weighted)
        self.covariance = Covariance(stack.space, self.gamma, gram)

        solved = self._solve(stack.predictors)
        root = np.linalg.cholesky(stack.predictors.T @ solved)
        self.mean_axes = np.linalg.inv(root).T  # independent unit errors of the regression
        self.fixed = solved @ self.mean_axes
        self.mean = stack.predictors @ self.mean_axes @ (self.fixed.T @ stack.values)
        self.residuals = self.project(stack.values[:, None])
        self.deviance = sum(each.sum() for each in logdets) + self.covariance.logdet
        self.deviance += 2 * np.log(root.diagonal()).sum() + stack.values @ self.residuals[:, 0]

    def _sparse(self, blocks: Sequence[FloatArray]) -> sparse.csr_array:
        """Each unit's block, among all the entries."""

        def spread(own: IntArray, axis: int) -> IntArray:
            return np.repeat(np.expand_dims(own, axis), own.shape[1], axis).ravel()

        places = [np.concatenate([spread(own, axis) for own in self._entries]) for axis in (2, 1)]
        values = np.concatenate([block.ravel() for block in blocks])
        return sparse.csr_array((values, places), (self.stack.size,) * 2)

    def panel(self, gram: sparse.csr_array) -> Panel:
        """A q × q product in the storage that `Covariance` takes."""
        return gram.toarray() if self.stack.space.is_plain else sparse.csr_array(gram)

    @cached_property
    def own_errors(self) -> sparse.csr_array:
        """The part of N that is in R."""
        return self._sparse(self._errors)

    def _solve(self, vectors: FloatArray) -> FloatArray:
        effects = self.covariance.effects(self.weighted.T @ vectors)
        return self.precision @ vectors - self.weighted @ effects

    def project(self, vectors: FloatArray) -> FloatArray:
        """Σ⁻¹ times what the predictors leave of the vectors."""
        return self._solve(vectors) - self.fixed @ (self.fixed.T @ vectors)

    def draw(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """New true values, and new errors."""

        def root(matrices: FloatArray) -> FloatArray:
            values, vectors = np.linalg.eigh(matrices)
            return map_eigenvalues(np.sqrt(values.clip(0)), vectors)

        def drawn(gamma: FloatArray, blocks: Sequence[FloatArray]) -> FloatArray:
            effects = self.stack.space.expand(root(gamma)) @ rng.standard_normal(
                self.design.shape[1]
            )
            own = self._sparse([root(each) for each in blocks])
            return self.design @ effects + own @ rng.standard_normal(self.stack.size)

        of_errors = self.gamma * np.isin(range(len(self.gamma)), [*self.stack.error_slots.values()])
        residual = [total - errors for total, errors in zip(self._totals, self._errors)]
        return self.mean + drawn(self.gamma - of_errors, residual), drawn(of_errors, self._errors)

    @cached_property
    def moved(self) -> FloatArray:
        """∂Σ times the residuals, for each parameter: the components' lower triangles."""
        columns = []
        for component in self.stack.components:
            totals = [each @ self.residuals for each in component.sums]
            for a, b in zip(*np.tril_indices(len(totals))):
                columns.append(component.sums[a].T @ totals[b])
                if a != b:
                    columns[-1] += component.sums[b].T @ totals[a]
        return np.hstack(columns)

    @cached_property
    def information(self) -> FloatArray:
        """The average of the observed and expected information, which needs no trace."""
        return self.moved.T @ self.project(self.moved) / 2

    @cached_property
    def _moments(self) -> FloatArray:
        """For each parameter, the residuals' sum of products along it, and its expectation."""
        columns, found = np.hstack([self.fixed, self.residuals]), []
        for _, sums, slots in self.stack.components:
            totals = [each @ columns for each in sums]
            for a, b in zip(*np.tril_indices(len(sums))):
                if slots is None:
                    gram = self.panel((sums[a] @ self.weighted).T @ (sums[b] @ self.weighted))
                    trace = (sums[a] @ self.precision).multiply(sums[b]).sum()
                    trace -= self.covariance.posterior.trace(gram)
                else:
                    trace = self.covariance.block_sums[slots[a], slots[b]]
                products = np.sum(totals[a] * totals[b], axis=0)
                found.append(np.array([products[-1], trace - products[:-1].sum()]) / (1 + (a == b)))
        return np.array(found).T

    @property
    def score(self) -> FloatArray:
        """The gradient of the log-likelihood."""
        return self._moments[0] - self._moments[1]

    def packed(self, matrices: Sequence[FloatArray]) -> FloatArray:
        """The parameters."""
        return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])

    def unpacked(self, parameters: FloatArray) -> list[FloatArray]:
        """The components."""
        matrices, start = [], 0
        for old in self.matrices:
            matrix, (rows, columns) = np.zeros(old.shape), np.tril_indices(len(old))
            matrix[rows, columns] = matrix[columns, rows] = parameters[start : start + len(rows)]
            matrices.append(matrix)
            start += len(rows)
        return matrices

    def _best_step(self) -> FloatArray:
        """To the top of the quadratic approximation, among covariances that are proper."""
        from scipy.optimize import minimize, nnls

        now = self.packed(self.matrices)
        # The ridge holds still a variance about which the readings say nothing.
        curvature = self.information + 1e-9 * np.eye(len(now))
        step = np.linalg.solve(curvature, self.score)
        spectra = [np.linalg.eigh(matrix) for matrix in self.unpacked(now + step)]
        if all(values[0] >= 0 for values, _ in spectra):
            return step
        root = np.linalg.cholesky(curvature).T
        if len(now) == len(self.matrices):
            return nnls(root, root @ (now + step))[0] - now
        doubled = self.packed([2 - np.eye(len(matrix)) for matrix in self.matrices])

        def squares(point: FloatArray) -> FloatArray:
            return self.packed([factor @ factor for factor in self.unpacked(point)])

        def distance(point: FloatArray) -> tuple[float, FloatArray]:
            gap = root @ (squares(point) - now - step)
            pairs = zip(self.unpacked(root.T @ gap / doubled), self.unpacked(point))
            return gap @ gap / 2, doubled * self.packed([a @ b + b @ a for a, b in pairs])

        start = self.packed([map_eigenvalues(v.clip(1e-3) ** 0.5, axes) for v, axes in spectra])
        return squares(minimize(distance, start, jac=True, tol=1e-10).x) - now

    @classmethod
    def fit(cls, stack: Stack) -> ReadingsModel:
        """The model at its REML estimates, by scoring with the average information."""
        left = stack.values - stack.predictors @ (stack.predictors.T @ stack.values)
        shares = np.array([left[span].var() for span in stack.spans]) / (len(stack.components) + 1)
        model = cls(stack, [np.diag(shares[component.members]) for component in stack.components])
        for _ in range(_MOST_STEPS):
            step, now = model._best_step(), model.packed(model.matrices)
            size = step @ model.information @ step
            if size < 1e-13:
                return model
            for halving in range(20):
                trial = cls(stack, model.unpacked(now + 0.5**halving * step))
                # Over a short step the deviance changes by less than its rounding error.
                if trial.deviance < model.deviance or (size < 1e-4 and trial.score @ step >= 0):
                    break
            else:
                model.converged = size < 1e-4
                return model
            model = trial
        model.converged = size < 1e-4
        return model

    @cached_property
    def parameter_axes(self) -> FloatArray:
        """Independent unit errors of the parameters, as columns."""
        values, vectors = np.linalg.eigh(inverse_information(self.information))
        return vectors * np.sqrt(values.clip(0))

    def total(self, matrices: Sequence[FloatArray]) -> FloatArray:
        """The covariance of the true covariates about their regression."""
        total = np.zeros(self.stack.errors.covariance.shape)
        for component, matrix in zip(self.stack.components, matrices):
            total[np.ix_(component.members, component.members)] += matrix
        return total

    def too_even(self) -> list[int]:
        """The sources whose readings vary clearly less, somewhere, than this model allows."""
        from scipy.special import fdtr

        sources, found = self.stack.errors.sources, set()
        pairs = zip(*(self.unpacked(moments) for moments in self._moments))
        for (members, sums, _), (observed, expected) in zip(self.stack.components, pairs):
            for s, own, seen, due in zip(members, sums, observed.diagonal(), expected.diagonal()):
                # A quarter of the units, to allow for heavy tails and for what was fitted.
                chance = fdtr(own.shape[0] / 4, sources[s].df or 1e9, seen / max(due, 1e-300))
                found |= {s} if due > 1e-6 and seen < 0.8 * due and chance < 1e-4 else set()
        return sorted(found)
