"""Standard errors and intervals for predictions."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.base.wald import critical_values
from lmmediag.exceptions import DataError
from lmmediag.formula import Design, NewData
from lmmediag.formula.encoder import new_frame
from lmmediag.formula.table.weights import read_weights
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.uncertainty.effects import predicted_parts
from lmmediag.mixed.inference.prediction import chosen_factors, chosen_rows, predicted
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha
from lmmediag.support.wording import where


class _Variance(NamedTuple):
    """Of a prediction's error, in standardized units and apart from the coefficients' share."""

    total: FloatArray
    by_ratio: FloatArray  # its derivatives in θ


class Prediction:
    """Predictions with their uncertainty, from `MixedMEResults.get_prediction`.

    Attributes
    ----------
    predicted_mean : Series
        What `predict` gives.
    """

    def __init__(
        self,
        record: FitRecord,
        mean: pd.Series,
        fixed: FloatArray,
        of_mean: _Variance,
        of_response: _Variance,
    ) -> None:
        self.predicted_mean, self._record, self._fixed = mean, record, fixed
        self._variances = of_mean, of_response

    @cached_property
    def _from_coefficients(self) -> FloatArray:
        return dot(self._fixed @ self._record.standardized_covariance, self._fixed)

    def _error(self, variance: _Variance) -> pd.Series:
        total = np.maximum(self._from_coefficients + variance.total, 0.0)
        return pd.Series(self._record.fit.problem.unit * np.sqrt(total), self.predicted_mean.index)

    @property
    def se_mean(self) -> pd.Series:
        """The standard error of each prediction as an estimate of the mean."""
        return self._error(self._variances[0])

    @property
    def se_obs(self) -> pd.Series:
        """The standard deviation of a new response about the prediction."""
        return self._error(self._variances[1])

    def _limits(self, variance: _Variance, alpha: float) -> tuple[FloatArray, FloatArray]:
        check_alpha(alpha)
        small, df = self._record.small_sample, None
        if self._record.jackknife is not None:
            df = self._record.jackknife.row_df(self._fixed)
        elif small is not None:
            by_scale = variance.total / self._record.fit.scale
            slopes = np.column_stack([by_scale, variance.by_ratio @ small.jacobian])
            df = small.row_df(self._fixed, variance.total, slopes)
        margin = critical_values(alpha, df) * self._error(variance).to_numpy()
        return self.predicted_mean.to_numpy() - margin, self.predicted_mean.to_numpy() + margin

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with intervals for the mean and for a new response.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            statsmodels' columns: ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name, variance in zip(("mean", "obs"), self._variances):
            lower, upper = self._limits(variance, alpha)
            columns |= {f"{name}_ci_lower": lower, f"{name}_ci_upper": upper}
        return pd.DataFrame(columns, index=self.predicted_mean.index)

    def __repr__(self) -> str:
        return f"<Prediction: {len(self._fixed):,} rows; see summary_frame()>"


def _new_weights(design: Design, exog: Any, rows: NewData, weights: Any) -> FloatArray | float:
    """The new responses' weights: as given, or else from where the fit had its own."""
    if weights is None and design.weights is None:
        return 1.0
    if weights is None and design.weights is not None:
        if exog is None:
            return design.weights.values
        weights = design.weights.column
        if weights is None or weights not in new_frame(exog).columns:
            raise DataError(
                "The fit has weights, so the spread of a new response depends on its weight. Pass "
                "weights=, such as weights=1."
            )
    if isinstance(weights, str):
        frame = design.data if exog is None else new_frame(exog)
    else:
        frame = pd.DataFrame(index=rows.index)
        weights = np.full(len(frame), weights) if np.ndim(weights) == 0 else weights
    values = read_weights(weights, frame, "the new data").values
    if not (values > 0).all():
        raise DataError(
            f"weights must be above zero, and is not in {where(~(values > 0), rows.index)}."
        )
    return values


def get_prediction(
    record: FitRecord, exog: Any, random: Any, allow_new_levels: bool, groups: Any, weights: Any
) -> Prediction:
    """Split each row's effects into those predicted, those of new groups, and those left out."""
    design, fit, components = record.design, record.fit, record.fit.problem.components
    factors = chosen_factors(design, random)
    rows = chosen_rows(record, exog, factors, allow_new_levels, groups)
    precisions, n = _new_weights(design, exog, rows, weights), len(rows.index)
    slopes = [term.values for term in design.random]
    if exog is not None:
        slopes = design._encoder.slope_values(record.source, exog)
    codes, known = iter(rows.random), {}
    unseen, left_out = np.zeros((2, n, components.layout.n_slots))
    for k, (term, block, own) in enumerate(zip(design.random, components.blocks, slopes)):
        values = np.ones((n, 1)) if own is None else own
        if term.factor in factors:
            group = next(codes)[0]
            known[k] = group, values * (group >= 0)[:, None]
            unseen[:, block.slots] = values @ block.basis * (group < 0)[:, None]
        else:
            left_out[:, block.slots] = values @ block.basis
    with fit.problem.threads():
        fixed, rest = predicted_parts(fit, rows.exog @ fit.problem.transform[:-1, :-1], known)

    # New rows hold true values, whereas those of a calibrated fit are themselves predicted.
    scale, entries = (fit.scale, fit.scale * fit.theta) if exog is None else record.variances

    def with_effects(total: FloatArray, values: FloatArray) -> _Variance:
        pairs = values[:, components.rows] * values[:, components.columns]
        pairs = pairs * (2.0 - components.is_variance)
        return _Variance(total + pairs @ entries, fit.scale * pairs)

    of_mean = with_effects(rest, unseen)
    of_response = with_effects(rest + scale / precisions, unseen + left_out)
    return Prediction(record, predicted(record, rows, factors), fixed, of_mean, of_response)
