"""The table of an outlier test, laid out as statsmodels' OLS lays it out."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.stepwise import Test, stepwise
from lmmediag.exceptions import LmmediagError
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.options import check_alpha, check_choice, check_flags, check_number

_BONFERRONI = ("b", "bonf", "bonferroni")
# Hommel's correction takes time quadratic in the number of tests.
_MOST_FOR_HOMMEL = 50_000


def _adjust(pvalues: FloatArray, method: str, alpha: float) -> FloatArray:
    name = method.lower() if isinstance(method, str) else method
    if name in _BONFERRONI:
        return np.minimum(pvalues * len(pvalues), 1.0)

    from statsmodels.stats.multitest import multipletests, multitest_alias

    check_choice("correction method", name, multitest_alias)
    if multitest_alias[name] == "ho" and len(pvalues) > _MOST_FOR_HOMMEL:
        raise LmmediagError(
            f"Hommel's correction is too slow for {len(pvalues):,} tests (the limit is "
            f"{_MOST_FOR_HOMMEL:,}). Use method='simes-hochberg', which is nearly as powerful."
        )
    if len(pvalues) == 0:
        return pvalues
    with np.errstate(divide="ignore"):  # Sidak's takes log(1 - p)
        return multipletests(pvalues, alpha=alpha, method=name)[1]


def corrected_pvalues(pvalues: FloatArray, method: str, alpha: float) -> FloatArray:
    """By one of statsmodels' corrections. NaN entries do not count as tests."""
    tested, adjusted = ~np.isnan(pvalues), np.full(len(pvalues), np.nan)
    adjusted[tested] = _adjust(pvalues[tested], method, alpha)
    return adjusted


def outlier_table(
    statistic: pd.Series,
    pvalues: Any,
    *,
    method: str = "bonf",
    alpha: float = 0.05,
    labels: Any = None,
    order: bool = False,
    cutoff: float | None = None,
    adjusted: Any = None,
) -> pd.DataFrame:
    """Statistics with their raw and corrected p-values. NaN entries do not count as tests.

    `adjusted` gives p-values that are already simultaneous; `method` then only names the column.
    """
    check_alpha(alpha)
    check_flags(order=order)
    check_number("cutoff", cutoff)
    raw = np.asarray(pvalues, dtype=float)
    if adjusted is None:
        adjusted = corrected_pvalues(raw, method, alpha)
    if labels is not None and (not pd.api.types.is_list_like(labels) or len(labels) != len(raw)):
        raise LmmediagError(f"labels must hold one label for each of the {len(raw):,} tests.")

    values = statistic.to_numpy(dtype=float)
    table = pd.DataFrame(
        {"student_resid": values, "unadj_p": raw, f"{method}(p)": np.asarray(adjusted)},
        index=statistic.index if labels is None else labels,
    )
    if order:
        table = table.iloc[np.argsort(-np.abs(values), kind="stable")]
    if cutoff is not None:
        table = table[table.iloc[:, -1].to_numpy() < cutoff]
    return table


def stepwise_table(
    statistic: pd.Series,
    pvalues: FloatArray,
    leverage: Any,
    test: Test,
    method: str,
    layout: dict[str, Any],
) -> pd.DataFrame:
    """`outlier_table` against the clean rest, and which units are outliers."""
    alpha = layout["alpha"]
    outlier_table(statistic, pvalues, method=method, **layout)  # bad options fail before the work

    def is_significant(found: FloatArray) -> BoolArray:
        return corrected_pvalues(found, method, alpha) < alpha

    first = statistic.to_numpy(), pvalues
    values, pvalues = stepwise(first, np.asarray(leverage), test, is_significant).T
    table = outlier_table(pd.Series(values, statistic.index), pvalues, method=method, **layout)
    return table.assign(outlier=table.iloc[:, -1].to_numpy() < alpha)
