"""The true covariates given all the readings: their mean, their spread, and the mean's error.

*Loadings* are rows × sources: what a unit of each true covariate adds to each row's response.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from lmmediag.mixed.core.calibration.readings import ReadingsModel
from lmmediag.mixed.core.calibration.stack import indicator
from lmmediag.mixed.core.uncertainty.estimated_variances import doubling, replicates_excess
from lmmediag.support.arrays import FloatArray, IntArray


class Posterior:
    """Rows × sources, in the caller's units."""

    def __init__(self, model: ReadingsModel) -> None:
        self.model, self._stack = model, model.stack

    def _by_row(self, values: FloatArray) -> FloatArray:
        return values[self._stack.entries] * self._stack.sd

    def _noise(self, vectors: FloatArray) -> FloatArray:
        return self._stack.noise(self._stack.errors.covariance, vectors)

    @property
    def corrections(self) -> FloatArray:
        """x̂ − X = −NΣ⁻¹(X − mean)."""
        return self._by_row(-self._noise(self.model.residuals)[:, 0])

    def draw(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray, FloatArray]:
        """New true values, their readings, and the x̂ that this model gives; less the readings."""
        model, (true, errors) = self.model, self.model.draw(rng)
        left = (true + errors - model.mean)[:, None]
        solved = model.project(left) + model.fixed @ (model.fixed.T @ left)
        true = true - self._stack.values
        predicted = true + errors - self._noise(solved)[:, 0]
        return self._by_row(true), self._by_row(true + errors), self._by_row(predicted)

    def draw_true(self, rng: np.random.Generator) -> FloatArray:
        """True values that go with the readings as they are, less those."""
        true, _, predicted = self.draw(rng)
        return self.corrections + true - predicted

    def _into_rows(self, loadings: FloatArray) -> sparse.csr_array:
        entries, values = self._stack.entries, loadings * self._stack.sd
        starts = np.arange(len(entries) + 1) * entries.shape[1]
        shape = len(entries), self._stack.size
        return sparse.csr_array((values.ravel(), entries.ravel(), starts), shape)

    @cached_property
    def _spread(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Var(x | X) = τ + BTB', with τ independent between units."""
        model, layout = self.model, self._stack.space.layout
        is_error = np.isin(np.arange(layout.n_slots), list(self._stack.error_slots.values()))
        shared = model.design @ sparse.csr_array(self._stack.space.expand(np.diag(1.0 * is_error)))
        own = model.own_errors
        return own - own @ model.precision @ own, shared - own @ model.weighted

    def spread_of(self, loadings: FloatArray, combinations: FloatArray) -> FloatArray:
        """The covariance of these combinations (rows × any) of what x − x̂ adds to the response."""
        (own, through), pulled = self._spread, self._into_rows(loadings).T @ combinations
        by_effect = through.T @ pulled
        return pulled.T @ (own @ pulled) + by_effect.T @ (
            self.model.covariance.posterior @ by_effect
        )

    def shares(
        self, loadings: FloatArray, factors: Sequence[IntArray], root_weights: FloatArray
    ) -> FloatArray:
        """What x − x̂ adds to the residual variance, and to each factor's intercept variance.

        They are the variances that best match its covariance, entry by entry.
        """
        from scipy.optimize import nnls

        (own, through), posterior = self._spread, self.model.covariance.posterior
        rows = self._into_rows(loadings * root_weights[:, None])
        effects = rows @ through
        totals = [(rows @ own).multiply(rows).sum()]
        totals[0] += posterior.trace(self.model.panel(effects.T @ effects))
        sums = [indicator(np.arange(len(loadings)))]
        for codes in factors:
            sums.append(indicator(codes, root_weights))
            summed = sums[-1] @ rows
            totals.append((summed @ own).multiply(summed).sum())
            totals[-1] += posterior.quadratic_forms(sparse.csr_array(summed @ through)).sum()
        gram = np.array([[((a @ b.T).data ** 2).sum() for b in sums] for a in sums])
        units = np.sqrt(gram.diagonal())
        return nnls(gram / np.outer(units, units), np.array(totals) / units)[0] / units

    def first_stage(self, loadings: FloatArray, sensitivity: FloatArray) -> FloatArray:
        """J Cov₁ J': what estimating this model adds to the coefficients' covariance.

        `sensitivity` is rows × coefficients, their derivatives in the response.
        """
        model, stack, errors = self.model, self._stack, self._stack.errors
        pull, axes = -(self._into_rows(loadings).T @ sensitivity).T, model.parameter_axes
        by_parameter = model.project(model.moved)

        def shift(move: FloatArray) -> FloatArray:
            """For a change in the errors' covariance, the components making room for it."""
            direct = stack.noise(move, model.residuals)
            room = axes @ (axes.T @ (by_parameter.T @ direct)) / 2
            return pull @ (self._noise(model.project(direct) - by_parameter @ room) - direct)[:, 0]

        changes = pull @ self._noise(np.hstack([by_parameter @ axes, model.fixed]))
        means = stack.predictors @ model.mean_axes
        for s, (source, span) in enumerate(zip(errors.sources, stack.spans)):
            if source.readings is not None:  # from a reliability, so it follows their variance
                centred = model.mean[span] - model.mean[span].mean()
                moves = [model.total(model.unpacked(axis))[s, s] for axis in axes.T]
                moves += list(2 * centred @ means[span] / len(centred))
                shares = np.array(moves) * stack.sd[s] ** 2 / source.observed_variance
                changes += np.outer(shift(doubling(errors, s, s)), shares)
        return changes @ changes.T + replicates_excess(errors, shift)
