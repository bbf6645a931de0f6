"""New data from a fitted model, measurement error included, in standardized units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.layout import combine
from lmmediag.mixed.core.algebra.operators import Operator
from lmmediag.mixed.core.algebra.stacks import map_eigenvalues
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.terms import ErrorModel, overlap


def _power(matrix: FloatArray, exponent: float) -> FloatArray:
    """A power of a symmetric matrix, with directions that are not positive left at zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-14 * max(values[-1], 0.0)
    return map_eigenvalues(np.where(kept, values, 1.0) ** exponent * kept, vectors)


def _covariance_root(covariance: FloatArray) -> FloatArray:
    """F with F'F = covariance, however different the variables' units."""
    sizes = np.sqrt(covariance.diagonal())
    units = np.where(sizes > 0, sizes, 1.0)
    return _power(covariance / np.outer(units, units), 0.5) * sizes


def source_readings(problem: Problem) -> FloatArray:
    """Each mismeasured covariate as read, rows × sources, recovered from the columns it enters."""
    to_exog = np.linalg.inv(problem.transform[:-1, :-1])
    exog, sources = problem.columns[:, :-1], problem.errors.sources
    return np.column_stack([s.as_read(exog @ to_exog[:, list(s.columns)])[0] for s in sources])


class _Family(NamedTuple):
    """Sources that share a grouping, or are all per row, and so may be correlated."""

    sources: list[int]
    groups: IntArray | None
    unexplained: FloatArray  # units × sources: what the exact covariates leave of the readings
    shrink: FloatArray  # sources × sources: takes the error's share out of their spread

    @property
    def true(self) -> FloatArray:
        return self.unexplained @ self.shrink

    def by_row(self, values: FloatArray) -> FloatArray:
        return values if self.groups is None else values[self.groups]


class DataGenerator:
    """Draws Z = [X y] with the fit's rows and groups.

    The readings vary more than the true covariates do, so adding fresh error to them would give
    data that are too informative. They are first shrunk until, with the error added back, they
    carry the information that the real data do.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._problem = fit, fit.problem
        root = fit.problem.root_weights
        self._root = np.ones((1, 1)) if root is None else root[:, None]

    def _move(self, columns: FloatArray, family: _Family, amounts: FloatArray) -> None:
        """Add to the covariates of a family, in every column that they enter."""
        for index, amount in zip(family.sources, amounts.T):
            source = self._problem.errors.sources[index]
            by_column = amount[:, None] * (1.0 if source.loadings is None else source.loadings)
            columns += by_column @ self._problem.transform[list(source.columns)]

    def _unexplained(self) -> FloatArray:
        """The readings less their regression on the columns that have no error."""
        problem = self._problem
        directions = np.array([channel.direction[:-1] for channel in problem.noise.channels])
        exact = np.linalg.qr(directions.T, mode="complete")[0][:, len(directions) :]
        columns, readings = problem.columns[:, :-1] @ exact, source_readings(problem)
        whitened = self._fit.whitened[:, :-1] @ exact
        slopes = np.linalg.solve(whitened.T @ columns, whitened.T @ (readings * self._root))
        return readings - columns @ slopes / self._root

    def _family(self, members: list[int], unexplained: FloatArray) -> _Family:
        problem, inverse = self._problem, self._fit.precision
        sources = [problem.errors.sources[index] for index in members]
        groups = sources[0].groups
        error = problem.errors.covariance[np.ix_(members, members)]
        products = [
            [
                combine(combine(a.row_scale, b.row_scale), overlap(a.occasions, b.occasions))
                for a in sources
            ]
            for b in sources
        ]
        if groups is None:
            weighted = unexplained * self._root
            spread = weighted.T @ inverse.apply(weighted)
            precisions = combine(problem.root_weights, problem.root_weights)
            products = [[combine(w, precisions) for w in row] for row in products]
            diagonals = [
                [Operator(problem.space, 1.0 if w is None else w, ()) for w in row]
                for row in products
            ]
            error = error * [[(inverse @ each).trace() for each in row] for row in diagonals]
        else:
            counts = np.maximum(np.bincount(groups), 1)
            unexplained = np.column_stack([np.bincount(groups, u) / counts for u in unexplained.T])
            spread = unexplained.T @ unexplained / len(counts)
            error = error * [[1.0 if w is None else w.mean() for w in row] for row in products]
        root = _covariance_root(spread)
        whitener = np.linalg.pinv(root)
        kept = _power(np.eye(len(members)) - whitener.T @ error @ whitener, 0.5)
        return _Family(members, groups, unexplained, whitener @ kept @ root)

    @cached_property
    def _families(self) -> list[_Family]:
        if not self._problem.noise.n_parts:
            return []
        members: dict[str | None, list[int]] = {}
        for index, source in enumerate(self._problem.errors.sources):
            members.setdefault(source.by, []).append(index)
        unexplained = self._unexplained()
        return [self._family(indices, unexplained[:, indices]) for indices in members.values()]

    @cached_property
    def _shrunk(self) -> FloatArray:
        columns = self._problem.columns.copy()
        for family in self._families:
            self._move(columns, family, family.by_row(family.true - family.unexplained))
        return columns

    @cached_property
    def _predicted(self) -> FloatArray:
        """Borhani et al.'s estimate of the true covariates: X + vβ'Λ/(σ² + β'Λβ)."""
        fit, problem = self._fit, self._problem
        variance = fit.scale + Operator.of(problem.space, fit.noise).trace() / problem.nobs
        columns = problem.columns.copy()
        for channel in problem.noise.channels:
            link = Operator.of(problem.space, problem.noise.covariance_with(channel, fit.weights))
            columns -= np.outer(link.apply(fit.residuals) / variance, channel.direction)
        return columns

    @cached_property
    def _error_roots(self) -> list[FloatArray]:
        covariance = self._problem.errors.covariance
        return [_covariance_root(covariance[np.ix_(f.sources, f.sources)]) for f in self._families]

    @cached_property
    def _effects_root(self) -> FloatArray:
        components = self._problem.components
        return self._problem.space.expand(components.matrix(components.root(self._fit.theta)))

    def draw(self, rng: np.random.Generator, variant: str = "functional") -> FloatArray:
        """One data set, as rows × columns."""
        fit = self._fit
        columns = (self._predicted if variant == "borhani" else self._shrunk).copy()
        if variant == "structural":
            for family in self._families:
                root = _covariance_root(family.true.T @ family.true / len(family.true))
                fresh = rng.standard_normal(family.true.shape) @ root
                self._move(columns, family, family.by_row(fresh - family.true))
        columns[:, -1] += self._deviations(rng) - columns @ fit.weights
        for family, root in zip(self._families, self._error_roots):
            self._move(columns, family, self._errors(rng, family, root))
        return columns

    def draw_residuals(self, rng: np.random.Generator) -> FloatArray:
        """y − Xβ for a new response that goes with the readings as they are.

        The true covariates are drawn given the readings, so the same me() terms describe it.
        """
        moves = np.zeros(self._problem.columns.shape)
        for family, root in zip(self._families, self._error_roots):
            true = (family.by_row(family.true) + self._errors(rng, family, root)) @ family.shrink
            self._move(moves, family, true - family.by_row(family.unexplained))
        return self._deviations(rng) - moves @ self._fit.weights

    def _deviations(self, rng: np.random.Generator) -> FloatArray:
        """Ub + ε."""
        layout = self._problem.layout
        deviations = rng.standard_normal(layout.n_rows)
        if layout.n_columns:
            deviations += layout.design @ (
                self._effects_root @ rng.standard_normal(layout.n_columns)
            )
        return np.sqrt(self._fit.scale) * deviations

    def _errors(self, rng: np.random.Generator, family: _Family, root: FloatArray) -> FloatArray:
        model = self._problem.errors
        errors = family.by_row(model.draw(rng, family.sources, root, len(family.unexplained)))
        for error, index in zip(errors.T, family.sources):
            scale = model.sources[index].row_scale
            error *= 1.0 if scale is None else scale
        return errors


def draw_error_covariance(errors: ErrorModel, rng: np.random.Generator) -> FloatArray:
    """The errors' covariance as another study would estimate it from its replicates."""
    factors = [rng.chisquare(s.df) / s.df if s.df else 1.0 for s in errors.sources]
    covariance = errors.scaled(np.array(factors)).covariance
    if not errors.pairings:
        return covariance
    # One Wishart draw at the fewest degrees of freedom, each entry's deviation shrunk to its own.
    df, shares = errors.replication()
    fewest = int(df[df > 0].min())
    of_readings = np.where(df > 0, errors.covariance / shares, 0.0)
    draws = rng.standard_normal((fewest, len(df))) @ _covariance_root(of_readings)
    deviation = (draws.T @ draws / fewest - of_readings) * np.sqrt(fewest / df.clip(1))
    return np.where(df > 0, errors.covariance + shares * deviation, covariance)
