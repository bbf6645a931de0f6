"""Deletion diagnostics for a generalized mixed model: one step in the working model, or refits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lmmediag.diagnostics.changes import ThesisInfluence, Yardstick
from lmmediag.diagnostics.deletions import Deletions, refit_each
from lmmediag.diagnostics.ranking import ranked_summary
from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.generalized.residuals import residuals, tails
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.uncertainty.information import inverse_information
from lmmediag.mixed.naming import effect_names
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_choice, check_workers
from lmmediag.support.warn import quietly

_LOST = "a coefficient or a variance rests on those rows alone"


def _refit(record: GeneralizedRecord, kept: IntArray) -> FloatArray:
    again = record.without(np.delete(np.arange(len(record.design.index)), kept))
    if len(again.names) < len(record.names) or not again.fit.converged:
        raise FitError(_LOST if again.fit.converged else "The refit does not converge.")
    return np.append(again.params, again.cov_re)


class GeneralizedMixedMEInfluence(ThesisInfluence):
    """Deletion diagnostics, from `GeneralizedMixedMEResults.influence`.

    Each member has one value for each case, group or set. Where a deletion leaves a model that
    cannot be fitted, its entries are NaN and a warning says why.

    Attributes
    ----------
    method : str
        ``"approx"`` or ``"refit"``.
    """

    _BY_ROW = ("resid_pearson", "resid_deviance", "resid_studentized_internal")
    _MEASURES: ClassVar[tuple[str, ...]] = (
        *("dfbetas", "cooks_distance", "cooks_gamma", "cooks_ranef", "resid_studentized_external"),
        *("hat_matrix_diag", "leverage_fixed", "leverage_random", *_BY_ROW),
    )

    def __init__(
        self,
        record: GeneralizedRecord,
        sets: RowSets,
        labels: pd.Index,
        method: str = "approx",
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> None:
        from scipy.sparse import csr_array

        check_choice("deletion method", method, ("approx", "refit"))
        check_workers(n_jobs, progress)
        self.method, self._record, self._sets = method, record, sets
        self._workers: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}
        problem, rows = record.fit.problem, (np.ones(len(sets.rows)), sets.rows, sets.bounds)
        deletions = Deletions(labels, problem.nobs, csr_array(rows, (len(sets), problem.nobs)))
        df, covariance = problem.nobs - problem.n_fixed, record.model_covariance
        super().__init__(deletions, Yardstick(record.params, problem.to_caller, covariance, df))

    def _measure_names(self) -> Sequence[str]:
        left_out = [] if self._sets.are_single else list(self._BY_ROW)
        left_out += [] if self._record.design.random else ["cooks_gamma", "cooks_ranef"]
        return [name for name in self._MEASURES if name not in left_out]

    def _cutoff(self, member: str) -> float | None:
        from scipy.special import ndtri

        is_test = member == "resid_studentized_external"
        return -float(ndtri(0.025 / len(self._sets))) if is_test else None

    @cached_property
    def _deletion(self) -> Any:
        deletion = self._record.deletion(self._sets)
        self._report(~deletion.proper, _LOST)
        return deletion

    @cached_property
    def _refits(self) -> tuple[FloatArray, FloatArray]:
        record, p, k = self._record, len(self._record.names), len(self._record.vcomp)
        table, reason = refit_each(
            partial(_refit, record), self._deletions, p + k * k, **self._workers
        )
        self._report(np.isnan(table).any(axis=1), reason)
        return table[:, :p], table[:, p:].reshape(-1, k, k) if k else np.zeros((len(table), 0, 0))

    @cached_property
    def _theta_step(self) -> FloatArray:
        """θ after each deletion less θ before, in the criterion's units: one Newton step."""
        record, deletion, fit = self._record, self._deletion, self._record.working.fit
        if not len(fit.theta):
            return np.zeros((len(self._sets), 0))
        scale, criterion = np.full(len(self._sets), fit.scale), fit.settings.criterion(fit.problem)
        columns = criterion.columns(fit.weights[None], scale[:1], fit.inverse[None])
        before = criterion.gradient(fit.factor, columns)[1]
        after = deletion.scores(deletion.estimates.change, scale).gradient
        size = np.mean(record.working.design.root_weights**2)  # the working θ over the criterion's
        return (before - after) * (size / 2) @ record.curvature.theta

    @cached_property
    def _change(self) -> FloatArray:
        record = self._record
        if self.method == "refit":
            changes = record.params.to_numpy() - self._refits[0]
            return changes @ np.linalg.inv(record.fit.problem.to_caller).T
        following = record.from_criterion @ record.curvature.following
        change = self._deletion.estimates.change @ record.carry.T - self._theta_step @ following.T
        return np.where(self._deletion.proper[:, None], change @ record.stretch.T, np.nan)

    @cached_property
    def _covariance_change(self) -> FloatArray:
        """In `cov_re`."""
        record = self._record
        if self.method == "refit":
            return self._refits[1] - record.cov_re.to_numpy()
        step = np.where(self._deletion.proper[:, None], self._theta_step, np.nan)
        return record.gain**2 * record.criterion.problem.components.in_caller_units(step)

    def _total(self, by_row: FloatArray, name: str) -> pd.Series:
        return self._labelled(self._deletions.totals(by_row), name)

    def _residuals(self, kind: str) -> pd.Series:
        if not self._sets.are_single:
            raise LmmediagError("That residual is for single rows. Use resid_studentized_external.")
        values = residuals(self._record, kind).to_numpy()[self._sets.rows]
        return self._labelled(values, f"resid_{kind}")

    @cached_property
    def vcomp_not_obsi(self) -> pd.DataFrame:
        """The variances of the random effects after the deletion."""
        values = self._record.vcomp.to_numpy() + np.einsum("sii->si", self._covariance_change)
        return pd.DataFrame(values.clip(0), self._labels, effect_names(self._record.design))

    @cached_property
    def cooks_gamma(self) -> pd.Series:
        """The squared change in the variances and covariances, in standard errors."""
        record, components = self._record, self._record.criterion.problem.components
        units = record.gain**2 * components.in_caller_units(np.eye(components.size))
        undo = np.linalg.pinv(units.reshape(components.size, units.shape[1] ** 2))
        steps = self._covariance_change.reshape(len(self._sets), -1) @ undo
        distances = dot(steps @ inverse_information(record.curvature.theta), steps)
        return self._labelled(distances, "cooks_gamma")

    @cached_property
    def cooks_ranef(self) -> pd.Series:
        """The squared change in the predicted random effects, in standard errors; one step."""
        changes, scale = self._deletion.effect_changes, self._record.working.fit.scale
        distances = np.maximum(changes.fitted + changes.prior, 0.0) / scale
        return self._labelled(np.where(self._deletion.proper, distances, np.nan), "cooks_ranef")

    @cached_property
    def hat_matrix_diag(self) -> pd.Series:
        """Leverage: the share of a row's fit that is its own response. A set has the sum."""
        return self._total(self._record.working.rows.leverage, "hat_matrix_diag")

    @cached_property
    def leverage_fixed(self) -> pd.Series:
        """The part of the leverage that comes through the fixed effects."""
        return self._total(self._record.working.rows.fixed_leverage, "leverage_fixed")

    @cached_property
    def leverage_random(self) -> pd.Series:
        """The part that comes through the random effects."""
        return self._total(1 - self._record.working.rows.precision, "leverage_random")

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Each residual over the standard deviation of its count."""
        return self._residuals("pearson")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's share of the deviance."""
        return self._residuals("deviance")

    @cached_property
    def resid_studentized_internal(self) -> pd.Series:
        """`resid_pearson`, allowing for leverage."""
        shares = self._record.working.rows.residual_share[self._sets.rows]
        return (self.resid_pearson / np.sqrt(shares)).rename("resid_studentized_internal")

    @cached_property
    def resid_studentized_external(self) -> pd.Series:
        """How far a count, or a set's total, is from what the rest predict; a normal score."""
        return self._labelled(
            tails(self._record, self._sets).scores(), "resid_studentized_external"
        )

    def summary(self, *, top: int = 10) -> Summary:
        """Rank the cases, groups or sets by their influence on the coefficients.

        Parameters
        ----------
        top : int, default 10
            How many to list.

        Returns
        -------
        Summary
        """
        names = ("cooks_distance", "cooks_gamma", "hat_diag", "student_resid")
        note = "A ranking, which has a top in clean data too. outlier_test() and envelope() test."
        return ranked_summary(
            self, [n for n in names if self._member_name(n)], top=top, notes=[note]
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._sets):,} deletions, method {self.method!r}>"


class GeneralizedSimulator:
    """Gives the measures of an influence object for data drawn from its fit."""

    variants = ("functional",)

    def __init__(self, influence: GeneralizedMixedMEInfluence) -> None:
        self._record, self._sets, self._method = (
            influence._record,
            influence._sets,
            influence.method,
        )

    def simulate(self, rng: np.random.Generator, variant: str) -> Any:
        """See `Simulator`."""
        return self._record.draw(rng).applied(self._record.source)

    def refit(self, data: Any, measures: Sequence[str]) -> Sequence[FloatArray]:
        """See `Simulator`."""
        with quietly():
            again = self._record.calibrated(data, self._record.options)
            if again.fit.converged:
                labels = pd.RangeIndex(len(self._sets))
                influence = GeneralizedMixedMEInfluence(again, self._sets, labels, self._method)
                return [influence._measure(name).to_numpy() for name in measures]
        raise FitError("The likelihood has no proper maximum.")
