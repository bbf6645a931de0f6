"""Fits side by side: without some rows, or without the correction for error."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.influence import warn_undefined_deletions
from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.naming import deletion_sets
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray

_DETERMINANTS = ["det(information, fixed)", "det(information, random)"]


def _row_names(record: FitRecord) -> list[str]:
    return [*record.names, *(f"var({name})" for name in record.all_variances.index)]


def _estimates(record: FitRecord) -> FloatArray:
    return np.concatenate([record.params, record.all_variances])


def _padded(values: pd.Series, length: int) -> FloatArray:
    return np.concatenate([values, np.full(length - len(values), np.nan)])


def _percent_change(new: FloatArray, old: FloatArray) -> FloatArray:
    return 100 * (new - old) / np.where(old == 0, np.nan, np.abs(old))


def _log_determinants(record: FitRecord, whole: FitRecord) -> FloatArray:
    """Of A/σ² and (U'U + Γ⁻¹)/σ², the latter over all the random effects of the whole data."""
    fit = record.fit
    fixed = np.linalg.slogdet(fit.penalized)[1] + record.log_column_scale
    fixed -= fit.problem.n_fixed * np.log(fit.scale * fit.problem.unit**2)
    if record.fit.is_singular or not whole.design.random:
        return np.array([fixed, np.nan])
    covariance, random, start = record.cov_re.to_numpy(), fit.state.logdet, 0
    for term in whole.design.random:
        block = slice(start, start + len(term.columns))
        random = random - term.n_levels * np.linalg.slogdet(covariance[block, block])[1]
        start = block.stop
    return np.array([fixed, random])


def _comparable(part: FitRecord, whole: FitRecord) -> tuple[pd.Series, pd.Series]:
    """A refit's coefficients and t-ratios, NaN for those that lost their meaning with a level."""
    aliasing, n_before = part.design.aliasing, whole.design.aliasing.null.shape[1]
    changed = [name for name, row in zip(aliasing.names, aliasing.null) if row[n_before:].any()]
    params, tvalues = (
        each.drop(changed, errors="ignore") for each in (part.params, part.coefficients.tvalues)
    )
    return params.reindex(whole.names), tvalues.reindex(whole.names)


def compare_deleted(record: FitRecord, by: Any) -> pd.DataFrame:
    """The table of `MixedMEResults.compare_deleted`."""
    sets, labels = deletion_sets(record.design, [] if by is None else by)
    names = _row_names(record) + _DETERMINANTS
    whole, whole_logs = _estimates(record), _log_determinants(record, record)

    def columns(fit: FitRecord) -> dict[str, FloatArray]:
        logs = _log_determinants(fit, record)
        with np.errstate(over="ignore"):
            values, changes = np.exp(logs), 100 * np.expm1(logs - whole_logs)
        if len(fit.params) < len(record.params):  # the determinants are then of other matrices
            values[0] = changes[0] = np.nan
        params, tvalues = _comparable(fit, record)
        estimates = np.concatenate([params, fit.vcomp, [fit.scale]])
        return {
            "estimate": np.concatenate([estimates, values]),
            "t": _padded(tvalues, len(names)),
            "% change": np.abs(np.concatenate([_percent_change(estimates, whole), changes])),
        }

    blocks = [pd.DataFrame(columns(record), index=names)]
    failures = {}
    for member in range(len(sets)):
        try:
            blocks.append(pd.DataFrame(columns(record.without(sets.rows_of(member))), index=names))
        except LmmediagError as error:
            failures[member] = str(error).rstrip(".")
            blocks.append(blocks[0] * np.nan)
    if failures:
        warn_undefined_deletions(labels[list(failures)], next(iter(failures.values())))
    blocks[0] = blocks[0].drop(columns="% change")
    keys = ["full", *(f"without {label}" for label in labels)]
    return pd.concat(blocks, axis=1, keys=keys)


def naive_fit(record: FitRecord) -> FitRecord:
    """The same model with every covariate taken as exact."""
    return record.with_errors(0.0 * record.source.errors.covariance)


def compare_naive(record: FitRecord) -> pd.DataFrame:
    """The table of `MixedMEResults.compare_naive`."""
    naive, names = naive_fit(record), _row_names(record)
    return pd.DataFrame(
        {
            "naive": _estimates(naive),
            "naive_se": _padded(naive.coefficients.bse, len(names)),
            "corrected": _estimates(record),
            "corrected_se": _padded(record.coefficients.bse, len(names)),
            "% change": _percent_change(_estimates(record), _estimates(naive)),
        },
        index=names,
    )
