"""Leverage and deletion measures for the nonlinear errors-in-variables model."""

from functools import cached_property

import numpy as np
import pandas as pd

from lmmediag.diagnostics.changes import distances
from lmmediag.diagnostics.ranking import ranked_summary
from lmmediag.eiv.external import ExternalScaleInfluence
from lmmediag.eiv.fitting import Deleted
from lmmediag.eiv.nonlinear.estimator import CurveFit
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray


class NonlinearMEInfluence(ExternalScaleInfluence):
    """Leverage, residuals and deletion measures of a `NonlinearMEModel` fit.

    Returned by ``results.influence()``. Members named as in statsmodels' ``OLSInfluence`` are those
    of the model linearized at the fit, in which a residual is a distance from the curve. The
    thesis's are `tangent_leverage`, `jacobian_leverage`, `residual_curvature`,
    `resid_standardized`, `influence_function`, and `d1`, `d2` and `d3`, which always refit.
    """

    _fit: CurveFit
    _MEASURES = (
        *ExternalScaleInfluence._MEASURES,
        "resid_standardized",
        "tangent_leverage",
        "jacobian_leverage",
    )

    def _cutoff(self, member: str) -> float | None:
        from scipy.special import chdtri

        if member in ("d1", "d2", "d3"):
            return float(chdtri(self._p, 0.5)) / self._p
        return super()._cutoff("hat_matrix_diag" if member.endswith("_leverage") else member)

    @cached_property
    def _refitted(self) -> tuple[Deleted, FloatArray, FloatArray]:
        self._limit_refits("d1, d2 and d3")
        request = self._request
        found = self._fit.refits(self._deletions, request.n_jobs, request.progress)
        self._report(np.isnan(found[0].change.sum(axis=1)), found[0].reason)
        return found

    @cached_property
    def _refits(self) -> Deleted:
        return self._refitted[0]

    @cached_property
    def _deleted_scale(self) -> FloatArray:
        if self._request.method != "approx":
            return self._refits.scale
        fit, totals = self._fit, self._deletions.totals
        pulls = self._hat[0] * fit.distance[:, None]
        fall = totals(fit.distance**2) + np.sum(totals(pulls) * self._one_step(pulls), axis=1)
        if fit.is_known:
            return np.where(np.isnan(fall), np.nan, 1.0)
        df = self._n - self._p - totals(np.ones(self._n))
        return np.maximum(fit.distance @ fit.distance - fall, 0.0) / np.where(df > 0, df, np.nan)

    @property
    def _vertical_variance(self) -> float:
        """The mean square of the residuals, over the rows where the curve is defined."""
        return float(np.nansum(self._fit.resid**2)) / (self._n - self._p)

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        self._require_rows(name)
        return self._labelled(values, name)

    @cached_property
    def resid_standardized(self) -> pd.Series:
        """Vertical residuals at the covariates as read, over their root mean square."""
        values = self._fit.resid / np.sqrt(self._vertical_variance)
        return self._by_row(values, "resid_standardized")

    @cached_property
    def tangent_leverage(self) -> pd.Series:
        """Leverage in the straight-line approximation to the curve, at the true covariates."""
        return self._by_row(np.sum(self._fit.tangent_plane[0] ** 2, axis=1), "tangent_leverage")

    @cached_property
    def jacobian_leverage(self) -> pd.Series:
        """The rate at which a fitted value follows its response, the true covariates held.

        Above 1 is superleverage.
        """
        q, bend = self._fit.tangent_plane
        values = np.sum(q * np.linalg.solve(np.eye(self._p) - bend, q.T).T, axis=1)
        return self._by_row(values, "jacobian_leverage")

    @cached_property
    def residual_curvature(self) -> float:
        """The largest effective residual curvature. Near 0, the two leverages agree."""
        return float(np.abs(np.linalg.eigvalsh(self._fit.tangent_plane[1])).max())

    @cached_property
    def d1(self) -> pd.Series:
        """The fall in likelihood for each parameter, with the true covariates estimated afresh."""
        rise = self._refitted[1]
        self._report(np.isnan(rise), "some row has no nearest point on the curve that results")
        return self._labelled(np.maximum(rise, 0.0) / (self._p * self._fit.scale), "d1")

    @cached_property
    def d2(self) -> pd.Series:
        """Cook's distance from the refitted parameters."""
        return self._labelled(distances(self._refits.change, self._fit.metric), "d2")

    @cached_property
    def d3(self) -> pd.Series:
        """The squared move of the fitted points, on the scale of Cook's distance."""
        return self._labelled(self._refitted[2] / (self._p * self._vertical_variance), "d3")

    @cached_property
    def _cooks_d(self) -> pd.Series:
        return self._labelled(distances(self._change, self._fit.metric), "cooks_distance")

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
        notes = [f"The residual curvature is {self.residual_curvature:.3g}."]
        names = ["d2", "d1", "d3"]
        if self._request.method == "approx":
            names = ["cooks_d"]
            notes.append("Distances are one-step estimates. influence(method='refit') refits.")
        names += ["standard_resid", "jacobian_leverage"] if self._deletions.by_row else ["hat_diag"]
        return ranked_summary(self, names, top=top, notes=notes)
