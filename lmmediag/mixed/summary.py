"""What a mixed model's summary says."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.mixed.naming import RESIDUAL, covariance_pairs
from lmmediag.output.summary import Summary

if TYPE_CHECKING:
    from lmmediag.mixed.estimates import MixedEstimates

_SEVERE_INFLATION = 10.0
_FEW_GROUPS = 15


def _header(results: MixedEstimates) -> dict[str, Any]:
    design, has_error = results._design, not results._design.errors.is_zero
    criterion = "REML" if results.reml else "ML"
    header: dict[str, Any] = {"Formula": design.formula} if design.formula else {}
    header["Dependent variable"] = design.endog_name
    header["Method"] = f"corrected {criterion}" if has_error else criterion
    request = results._options.shrinkage
    if request is not None:
        name = "Liu d" if request.kind == "liu" else "Ridge alpha"
        header[f"{name} ({'standardized' if request.standardize else 'raw'})"] = request.value
    header["Observations"] = results.nobs
    header["Dropped as missing"] = design.n_dropped
    header["Standard errors"] = results.cov_type if has_error else "information"
    header["Converged"] = (
        "yes, singular" if results.converged and results.is_singular else results.converged
    )
    return {**header, "Log-likelihood": results.llf, "AIC": results.aic, "BIC": results.bic}


def _variances(results: MixedEstimates) -> pd.DataFrame:
    design, covariance = results._design, results.cov_re.to_numpy()
    variances = np.append(covariance.diagonal(), results.scale)
    groups = [term.n_levels for term in design.random for _ in term.columns]
    names = [*results.vcomp.index, RESIDUAL]
    table = pd.DataFrame(
        {"groups": np.array([*groups, None]), "variance": variances, "std dev": np.sqrt(variances)},
        index=names,
    )
    correlations: list[list[str]] = [[] for _ in names]
    for i, j in covariance_pairs(design):
        spread = np.sqrt(variances[i] * variances[j])
        correlations[j].append(f"{covariance[i, j] / spread: .3f}" if spread else "     -")
    if any(correlations):
        table["corr"] = [" ".join(row) for row in correlations]
    return table


def _errors(results: MixedEstimates) -> pd.DataFrame:
    errors = results._design.errors
    observed = np.array([source.observed_variance for source in errors.sources])
    table = pd.DataFrame(
        {
            "variance": errors.mean_variances,
            "reliability": 1 - errors.mean_variances / np.where(observed > 0, observed, np.nan),
            "from": [source.origin for source in errors.sources],
        },
        index=[source.name for source in errors.sources],
    )
    if any(source.by for source in errors.sources):
        table.insert(2, "shared by", [source.by or "" for source in errors.sources])
    return table


def _notes(results: MixedEstimates) -> list[str]:
    design, fit, notes = results._design, results._fit, []
    if not results.converged:
        notes.append("The fit did not converge, so none of these figures can be relied on.")
    singular = fit.problem.components.singular_blocks(fit.theta)
    if singular:
        factors = list_text(list(dict.fromkeys(design.random[i].factor for i in singular)))
        notes.append(
            f"The fit is singular: for {factors}, a variance is zero or a correlation is ±1. The "
            "estimates are valid; a simpler random term would fit as well."
        )
    errors = design.errors
    for i, j in zip(*np.nonzero(np.triu(errors.covariance, 1))):
        correlation = errors.covariance[i, j] / np.sqrt(
            errors.covariance[i, i] * errors.covariance[j, j]
        )
        names = f"{errors.sources[i].name} and {errors.sources[j].name}"
        notes.append(f"The errors in {names} have correlation {correlation:.3g}.")
    if not errors.is_zero and results.cov_type == "information":
        notes.append("These standard errors leave out the noise of the measurement error.")
    if results._options.shrinkage is not None:
        notes.append("Standard errors and intervals leave out the bias that shrinkage brings.")
    else:
        inflation = results.vif
        if inflation.max() > _SEVERE_INFLATION:
            notes.append(
                f"Severe collinearity: {inflation.idxmax()} has a variance inflation factor of "
                f"{inflation.max():.3g} (see vif). Centre the variables in products and powers, "
                "drop a covariate, or try fit_liu() or fit_ridge()."
            )
        fewest = min(design.random, key=lambda term: term.n_levels, default=None)
        if fewest and fewest.n_levels < _FEW_GROUPS and results._options.ddf is None:
            notes.append(
                f"{fewest.factor} has only {fewest.n_levels} groups, so z tests may be liberal. "
                "Consider fit(reml=True, ddf='satterthwaite')."
            )
    return notes


def summarize(results: MixedEstimates, alpha: float) -> Summary:
    """The summary of a fit."""
    tables = {"Fixed effects": results._coefficient_table(alpha), "Variances": _variances(results)}
    title = "Linear mixed model" if results._design.random else "Linear model"
    if results._design.errors.sources:
        tables["Measurement error"] = _errors(results)
        title += " with measurement error"
    return Summary(title, _header(results), tables, _notes(results))
