"""Predictions, marginal means and variances of a generalized fit, on the scale asked for."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.wald import critical_values
from lmmediag.exceptions import LmmediagError
from lmmediag.generalized.core.families import FAMILIES, Family
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.mixed.inference.intervals import Prediction
from lmmediag.mixed.inference.means import MarginalMeans
from lmmediag.mixed.naming import covariance_pairs, effect_names
from lmmediag.support.arrays import FloatArray
from lmmediag.support.memory import require_memory
from lmmediag.support.options import check_alpha, check_choice, check_count
from lmmediag.support.parallel import Seed, replicate_rng, seed_entropy


def is_mean(which: Any) -> bool:
    """Whether the caller wants the response's scale."""
    check_choice("scale", which, ("mean", "linear"))
    return bool(which == "mean")


def _as_means(table: pd.DataFrame, family: Family, error: str, limits: list[str]) -> pd.DataFrame:
    """The limits are transformed, so that they stay in range; the error by the delta method."""
    table[error] *= family.mean_slope(table["mean"].to_numpy())
    table[["mean", *limits]] = family.mean(table[["mean", *limits]].to_numpy())
    return table


class GeneralizedPrediction:
    """Predictions with their uncertainty, from `GeneralizedMixedMEResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        What `predict` gives, and its standard error.
    """

    def __init__(self, linear: Prediction, family: Family | None) -> None:
        self._linear, self._family = linear, family
        table = self.summary_frame()
        self.predicted_mean, self.se_mean = (table[k].rename(None) for k in ("mean", "mean_se"))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, as in statsmodels' GLM.
        """
        table = self._linear.summary_frame(alpha).iloc[:, :4].copy()
        if self._family is None:
            return table
        return _as_means(table, self._family, "mean_se", ["mean_ci_lower", "mean_ci_upper"])

    def __repr__(self) -> str:
        return f"<GeneralizedPrediction: {len(self.se_mean):,} rows; see summary_frame()>"


class ResponseMeans(MarginalMeans):
    """Marginal means as probabilities or rates, for a group whose random effects are zero.

    They are averaged and compared on the link's scale. A comparison's `estimate` is then an odds
    or rate ratio; under the probit link it stays a difference.
    """

    @property
    def _family(self) -> Family:
        return FAMILIES[str(self._record.design.link)]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means with their confidence intervals, as for `MarginalMeans`."""
        return _as_means(super().summary_frame(alpha), self._family, "std_err", ["lower", "upper"])

    def _test(
        self, weights: FloatArray, titles: list[Any], adjust: str, alpha: float
    ) -> pd.DataFrame:
        table = super()._test(weights, titles, adjust, alpha)
        if self._family.ratio is not None:
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
            table["std_err"] *= table["estimate"]
        return table

    @property
    def _versus(self) -> str:
        return "-" if self._family.ratio is None else "/"


def ratios(record: GeneralizedRecord, alpha: float) -> pd.DataFrame:
    """exp(β) with its interval."""
    if record.family.ratio is None:
        raise LmmediagError("A probit model's coefficients are no ratios. Use the logit link.")
    table = record.coefficients.table(alpha).iloc[:, [0, -2, -1]]
    with np.errstate(over="ignore"):
        return np.exp(table).rename(columns={"coef": record.family.ratio})


def variance_table(record: GeneralizedRecord, alpha: float) -> pd.DataFrame:
    """The table of `GeneralizedMixedMEResults.variance_table`."""
    check_alpha(alpha)
    components, names = record.criterion.problem.components, effect_names(record.design)
    slopes = record.gain**2 * components.in_caller_units(np.eye(components.size))
    covariance, margins = record.cov_re.to_numpy(), np.array([-1, 1]) * critical_values(alpha, None)
    variances, rows = covariance.diagonal(), {}

    def error(gradient: FloatArray) -> float:
        return float(np.sqrt(abs(gradient @ record.curvature.theta @ gradient))) or np.nan

    for i, (name, value) in enumerate(zip(names, variances)):
        spread = error(slopes[:, i, i]) if value > 0 else np.nan
        # On the scale of the standard deviation, which is nearer to normal.
        limits = np.sqrt(value) + margins * spread / (2 * np.sqrt(value) or np.nan)
        rows[name] = [value, spread, *limits.clip(0) ** 2]
    for i, j in covariance_pairs(record.design):
        pair, size = f"({names[i]}, {names[j]})", np.sqrt(variances[i] * variances[j]) or np.nan
        value, spread = covariance[i, j], error(slopes[:, i, j])
        rows[f"cov{pair}"] = [value, spread, *(value + margins * spread)]
        value = float(np.clip(value / size, -1, 1))
        rows[f"corr{pair}"] = [value, np.nan, np.nan, np.nan]
        if abs(value) < 1 - 1e-9:
            relative = slopes[:, i, i] / variances[i] + slopes[:, j, j] / variances[j]
            spread = error(slopes[:, i, j] / size - value * relative / 2)
            limits = np.tanh(np.arctanh(value) + margins * spread / (1 - value**2))
            rows[f"corr{pair}"] = [value, spread, *limits]
    columns = ["estimate", "std_err", "lower", "upper"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, float)


def simulate(record: GeneralizedRecord, n_sim: int, seed: Seed) -> pd.DataFrame:
    """The table of `GeneralizedMixedMEResults.simulate`."""
    check_count("n_sim", n_sim)
    index, entropy = record.design.index, seed_entropy(seed)
    require_memory(2 * n_sim * len(index), f"{n_sim:,} simulated responses", "Lower n_sim.")
    draws = np.column_stack([record.draw_response(replicate_rng(entropy, k)) for k in range(n_sim)])
    trials = record.design.trials
    return pd.DataFrame(draws if trials is None else np.round(draws * trials[:, None]), index)
