"""Fits side by side: without some rows, or without the correction for error."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.influence import warn_undefined_deletions
from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.core.estimate import fit_problem
from lmmediag.mixed.naming import RESIDUAL, deletion_sets
from lmmediag.support.arrays import FloatArray

if TYPE_CHECKING:
    from lmmediag.mixed.results import MixedMEResults

_DETERMINANTS = ["det(information, fixed)", "det(information, random)"]


def _row_names(results: MixedMEResults) -> list[str]:
    return [*results._names, *(f"var({name})" for name in [*results.vcomp.index, RESIDUAL])]


def _estimates(results: MixedMEResults) -> FloatArray:
    return np.concatenate([results.params, results.vcomp, [results.scale]])


def _padded(values: pd.Series, length: int) -> FloatArray:
    return np.concatenate([values, np.full(length - len(values), np.nan)])


def _percent_change(new: FloatArray, old: FloatArray) -> FloatArray:
    return 100 * (new - old) / np.where(old == 0, np.nan, np.abs(old))


def _log_determinants(results: MixedMEResults, whole: MixedMEResults) -> FloatArray:
    """Of A/σ² and (U'U + Γ⁻¹)/σ², the latter over all the random effects of the whole data."""
    fit = results._fit
    fixed = np.linalg.slogdet(fit.penalized)[1] + results._log_column_scale
    fixed -= fit.problem.n_fixed * np.log(results.scale)
    if results.is_singular or not whole._design.random:
        return np.array([fixed, np.nan])
    covariance, random, start = results.cov_re.to_numpy(), fit.state.logdet, 0
    for term in whole._design.random:
        block = slice(start, start + len(term.columns))
        random = random - term.n_levels * np.linalg.slogdet(covariance[block, block])[1]
        start = block.stop
    return np.array([fixed, random])


def _comparable(part: MixedMEResults, whole: MixedMEResults) -> tuple[pd.Series, pd.Series]:
    """A refit's coefficients and t-ratios, NaN for those that lost their meaning with a level."""
    aliasing, n_before = part._design.aliasing, whole._design.aliasing.null.shape[1]
    changed = [name for name, row in zip(aliasing.names, aliasing.null) if row[n_before:].any()]
    params, tvalues = (each.drop(changed, errors="ignore") for each in (part.params, part.tvalues))
    return params.reindex(whole._names), tvalues.reindex(whole._names)


def compare_deleted(results: MixedMEResults, by: Any) -> pd.DataFrame:
    """The table of `MixedMEResults.compare_deleted`."""
    sets, labels = deletion_sets(results._design, [] if by is None else by)
    names = _row_names(results) + _DETERMINANTS
    whole, whole_logs = _estimates(results), _log_determinants(results, results)

    def columns(fit: MixedMEResults) -> dict[str, FloatArray]:
        logs = _log_determinants(fit, results)
        with np.errstate(over="ignore"):
            values, changes = np.exp(logs), 100 * np.expm1(logs - whole_logs)
        if len(fit.params) < len(results.params):  # the determinants are then of other matrices
            values[0] = changes[0] = np.nan
        params, tvalues = _comparable(fit, results)
        estimates = np.concatenate([params, fit.vcomp, [fit.scale]])
        return {
            "estimate": np.concatenate([estimates, values]),
            "t": _padded(tvalues, len(names)),
            "% change": np.abs(np.concatenate([_percent_change(estimates, whole), changes])),
        }

    blocks = [pd.DataFrame(columns(results), index=names)]
    failures = {}
    for member in range(len(sets)):
        try:
            blocks.append(
                pd.DataFrame(columns(results._without(sets.rows_of(member))), index=names)
            )
        except LmmediagError as error:
            failures[member] = str(error).rstrip(".")
            blocks.append(blocks[0] * np.nan)
    if failures:
        warn_undefined_deletions(labels[list(failures)], next(iter(failures.values())))
    blocks[0] = blocks[0].drop(columns="% change")
    keys = ["full", *(f"without {label}" for label in labels)]
    return pd.concat(blocks, axis=1, keys=keys)


def naive_fit(results: MixedMEResults) -> MixedMEResults:
    """The same model with every covariate taken as exact."""
    problem = results._fit.problem
    exact = problem.with_error_covariance(0.0 * problem.errors.covariance)
    return type(results)(results.model, *fit_problem(results._design, exact, results._options))


def compare_naive(results: MixedMEResults) -> pd.DataFrame:
    """The table of `MixedMEResults.compare_naive`."""
    naive, names = naive_fit(results), _row_names(results)
    return pd.DataFrame(
        {
            "naive": _estimates(naive),
            "naive_se": _padded(naive.bse, len(names)),
            "corrected": _estimates(results),
            "corrected_se": _padded(results.bse, len(names)),
            "% change": _percent_change(_estimates(results), _estimates(naive)),
        },
        index=names,
    )
