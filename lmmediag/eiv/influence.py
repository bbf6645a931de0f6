"""Deletion measures shared by the linear and generalized linear errors-in-variables models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lmmediag.diagnostics.changes import ThesisInfluence, Yardstick, dffits, distances
from lmmediag.diagnostics.deletions import Deletions
from lmmediag.diagnostics.ranking import ranked_summary
from lmmediag.eiv.fitting import LOST_RANK, Deleted, Fit
from lmmediag.exceptions import LmmediagError
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray

FULL_LEVERAGE = 1 - 1e-9
# Rows times refits: minutes of work, which is not begun unless refits were asked for.
_MOST_UNASKED = 10**8


@dataclass(frozen=True, eq=False)
class Request:
    """What the caller asked `influence` for."""

    deletions: Deletions
    names: pd.Index
    method: str
    n_jobs: int | None = 1
    progress: bool = False
    warn: bool = True


class RegressionInfluence(ThesisInfluence):
    """Measures for a single equation, each computed when first asked for."""

    _SET_MEASURES = (
        "d1",
        "d2",
        "d3",
        "cooks_distance",
        "hat_matrix_diag",
        "dfbeta",
        "dfbetas",
        "influence_function",
    )
    _MEASURES: ClassVar[tuple[str, ...]] = (
        *_SET_MEASURES,
        "resid",
        "resid_studentized_internal",
        "dffits_internal",
    )
    _PREFIXES: ClassVar[Mapping[str, str]] = {
        "dfbetas": "dfb_",
        "dfbeta": "dfbeta_",
        "influence_function": "if_",
    }
    _BUBBLE_MEASURES: ClassVar[tuple[str, str, str]] = (
        "resid_studentized_internal",
        "hat_matrix_diag",
        "cooks_distance",
    )

    def __init__(self, fit: Fit, request: Request) -> None:
        self._fit, self._request = fit, request
        self._n, self._p = fit.exog.shape
        params = pd.Series(fit.params, request.names)
        yardstick = Yardstick(params, fit.basis, fit.metric, self._n - self._p)
        super().__init__(request.deletions, yardstick, request.warn)

    def _measure_names(self) -> Sequence[str]:
        return self._MEASURES if self._deletions.by_row else self._SET_MEASURES

    def _cutoff(self, member: str) -> float | None:
        count = len(self._labels)
        if not self._deletions.by_row and self._deletions.members.nnz != self._n:
            return None  # the rules of thumb assume that the deletions share out the data
        if member in ("d1", "d2", "d3", "cooks_distance"):
            return 4 / count
        if member.startswith("dffits"):
            return 2 * np.sqrt(self._p / count)
        if member.startswith("resid_studentized"):
            return 2.0
        return {"hat_matrix_diag": 2 * self._p / count, "dfbetas": 2 / count**0.5}.get(member)

    def _require_rows(self, name: str) -> None:
        if not self._deletions.by_row:
            raise LmmediagError(
                f"{name} is defined for single rows only. Call influence() without by=, or use "
                f"one of: {', '.join(self._SET_MEASURES)}."
            )

    def _known_member(self, name: str) -> str:
        if name in self._MEASURES and name not in self._SET_MEASURES:
            self._require_rows(name)
        return super()._known_member(name)

    def _limit_refits(self, measures: str) -> None:
        count = len(self._labels)
        if self._request.method == "approx" and count * self._n > _MOST_UNASKED:
            raise LmmediagError(
                f"{measures} would take {count:,} refits of {self._n:,} rows. Use "
                "cooks_distance, pass the cases that it ranks highest as by=[[label], ...], or "
                "insist with method='refit'."
            )

    @cached_property
    def _hat(self) -> tuple[FloatArray, FloatArray]:
        """Q and R of the regressors: the hat matrix is QQ'."""
        q, r = np.linalg.qr(self._fit.regressors)
        return q, r

    @cached_property
    def _leverage(self) -> FloatArray:
        return np.sum(self._hat[0] ** 2, axis=1)

    @cached_property
    def _slack(self) -> FloatArray:
        """1 − h by row, NaN where that is zero."""
        full = self._leverage > FULL_LEVERAGE
        self._report(full, LOST_RANK)
        return np.where(full, np.nan, 1 - self._leverage)

    def _one_step(self, pulls: FloatArray) -> FloatArray:
        """(I − Q_S'Q_S)⁻¹ times each deletion's total of `pulls`, in the coordinates of Q."""
        q = self._hat[0]
        if self._deletions.by_row:
            return pulls + q * (np.sum(q * pulls, axis=1) / self._slack)[:, None]
        shares, axes = np.linalg.eigh(self._deletions.moments(q))
        full = shares[:, -1] > FULL_LEVERAGE
        self._report(full, LOST_RANK)
        shares[full] = np.nan
        along = np.einsum("sij,si->sj", axes, self._deletions.totals(pulls)) / (1 - shares)
        return np.einsum("sij,sj->si", axes, along)

    @cached_property
    def _refits(self) -> Deleted:
        deleted = self._fit.without(self._deletions, self._request.n_jobs, self._request.progress)
        self._report(np.isnan(deleted.change.sum(axis=1)), deleted.reason)
        return deleted

    @cached_property
    def _change(self) -> FloatArray:
        if self._request.method != "approx":
            return self._refits.change
        r = self._hat[1]
        return self._one_step(self._fit.influence @ r.T) @ np.linalg.inv(r).T

    @cached_property
    def hat_matrix_diag(self) -> pd.Series:
        """Leverage, from the predicted true covariates. For a set, the sum over its rows."""
        return self._labelled(self._deletions.totals(self._leverage), "hat_matrix_diag")

    @cached_property
    def resid(self) -> pd.Series:
        """Residuals."""
        self._require_rows("resid")
        return self._labelled(self._fit.resid, "resid")

    @cached_property
    def resid_studentized_internal(self) -> pd.Series:
        """Residuals over their standard errors, allowing for leverage."""
        self._require_rows("resid_studentized_internal")
        return self._labelled(
            self._fit.pearson / np.sqrt(self._slack), "resid_studentized_internal"
        )

    @property
    def resid_studentized(self) -> pd.Series:
        """The same as `resid_studentized_internal`."""
        return self.resid_studentized_internal.rename("resid_studentized")

    def _dffits(self, studentized: pd.Series, name: str) -> tuple[pd.Series, float]:
        change = studentized.to_numpy() * self._leverage / np.sqrt(self._slack)
        values = dffits(change, self._leverage)
        return self._labelled(values, name), 2 * np.sqrt(self._p / self._n)

    @cached_property
    def dffits_internal(self) -> tuple[pd.Series, float]:
        """DFFITS from the internally studentized residuals, and its cut-off."""
        return self._dffits(self.resid_studentized_internal, "dffits_internal")

    @cached_property
    def influence_function(self) -> pd.DataFrame:
        """Each case's first-order effect on each coefficient. For a set, the sum over its rows."""
        return self._by_coefficient(self._deletions.totals(self._fit.influence) @ self._fit.basis.T)

    @cached_property
    def d1(self) -> pd.Series:
        """Cook's distance from the fully re-estimated coefficients, under every `method`."""
        return self._labelled(distances(self._refits.change, self._fit.metric, True), "d1")

    @cached_property
    def d2(self) -> pd.Series:
        """Cook's distance in one step, from the residual and the leverage."""
        steps = self._one_step(self._hat[0] * self._fit.pearson[:, None])
        return self._labelled(np.sum(steps**2, axis=1) / self._p, "d2")

    @cached_property
    def d3(self) -> pd.Series:
        """Cook's distance from the influence function, which trusts no model of the variance."""
        rows = self._fit.influence
        return self._labelled(distances(self._deletions.totals(rows), rows.T @ rows, True), "d3")

    @cached_property
    def _cooks_d(self) -> pd.Series:
        return self.d2.rename("cooks_distance")

    def summary(self, *, top: int = 10) -> Summary:
        """List the cases with the largest Cook's distance, and the cut-offs they pass.

        Parameters
        ----------
        top : int, default 10
            How many to list.

        Returns
        -------
        Summary
        """
        names = [n for n in ("d2", "d3", "hat_diag", "standard_resid") if self._member_name(n)]
        if self._request.method != "approx":
            names.insert(0, "d1")
        note = "A ranking. The cut-offs are rules of thumb that clean cases pass; envelope() tests."
        return ranked_summary(self, names, top=top, notes=[note])


class InfluenceSimulator:
    """Repeats an influence analysis on data simulated from its fit."""

    def __init__(self, influence: RegressionInfluence) -> None:
        self.kind, self.fit = type(influence), influence._fit
        self.variants = self.fit.variants
        self.request = replace(influence._request, n_jobs=1, progress=False, warn=False)

    def simulate(self, rng: np.random.Generator, variant: str) -> Any:
        """See `Simulator`."""
        return self.fit.simulate(rng, variant)

    def refit(self, data: Any, measures: Sequence[str]) -> list[FloatArray]:
        """See `Simulator`."""
        influence = self.kind(self.fit.on(*data), self.request)
        return [influence._measure(name).to_numpy() for name in measures]
