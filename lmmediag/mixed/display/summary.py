"""What a mixed model's summary says."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.findings import notes_of
from lmmediag.diagnostics.labels import list_text
from lmmediag.mixed.checks.findings import assumptions, is_cheap
from lmmediag.mixed.checks.residuals import ResidualTests
from lmmediag.mixed.core.identification import held_at_zero, identified_part
from lmmediag.mixed.naming import covariance_pairs
from lmmediag.mixed.record import FitRecord
from lmmediag.output.errors import error_table
from lmmediag.output.summary import Summary

_SEVERE_INFLATION = 10.0


def standard_errors(record: FitRecord) -> str:
    """Where they come from."""
    if record.jackknife is not None:
        return record.jackknife.description
    if record.source.errors.is_zero or record.options.cov_type == "information":
        return "information"
    return "sandwich" if record.is_one_stage else "two-stage"


def _header(record: FitRecord) -> dict[str, Any]:
    design, has_error = record.source, not record.source.errors.is_zero
    criterion = "REML" if record.fit.settings.reml else "ML"
    header: dict[str, Any] = {"Formula": design.formula} if design.formula else {}
    header["Dependent variable"] = design.endog_name
    how = "corrected" if record.is_one_stage else "calibrated"
    header["Method"] = f"{how} {criterion}" if has_error else criterion
    request = record.options.shrinkage
    if request is not None:
        name = "Liu d" if request.kind == "liu" else "Ridge alpha"
        header[f"{name} ({'standardized' if request.standardize else 'raw'})"] = request.value
    header["Observations"] = record.fit.problem.nobs
    header["Dropped as missing"] = design.n_dropped
    if design.weights is not None:
        header["Weights"] = design.weights.column or "given"
        header["Dropped for zero weight"] = design.weights.n_zero
    header["Standard errors"] = standard_errors(record)
    header["Converged"] = (
        "yes, singular" if record.fit.converged and record.fit.is_singular else record.fit.converged
    )
    return {**header, "Log-likelihood": record.llf, "AIC": record.aic, "BIC": record.bic}


def variance_rows(record: FitRecord) -> pd.DataFrame:
    """The table of variances."""
    design, covariance = record.design, record.cov_re.to_numpy()
    variances, names = record.all_variances.to_numpy(), record.all_variances.index
    groups = [term.n_levels for term in design.random for _ in term.columns]
    table = pd.DataFrame(
        {
            "groups": np.array([*groups, None])[: len(names)],
            "variance": variances,
            "std dev": np.sqrt(variances),
        },
        index=names,
    )
    correlations: list[list[str]] = [[] for _ in names]
    for i, j in covariance_pairs(design):
        spread = np.sqrt(variances[i] * variances[j])
        correlations[j].append(f"{covariance[i, j] / spread: .3f}" if spread else "     -")
    if any(correlations):
        table["corr"] = [" ".join(row) for row in correlations]
    return table


def boundary_notes(record: FitRecord) -> list[str]:
    """What is on the boundary. Whether a simpler term fits as well is not known from that."""
    design, fit, notes = record.design, record.fit, []
    names, covariance = record.vcomp.index, record.cov_re.to_numpy()
    held = held_at_zero(fit.problem, identified_part(fit.problem))
    if held:
        notes.append(
            f"The fixed effects already span the random effects {list_text(names[held])}, so the "
            "data say nothing about their variance, and the standard errors are for these groups "
            "only. Make the factor fixed or random, not both."
        )
    starts = np.cumsum([0, *(len(term.columns) for term in design.random)])
    facts: dict[str, list[str]] = {}
    for block in fit.problem.components.singular_blocks(fit.theta):
        own = [i for i in range(starts[block], starts[block + 1]) if i not in held]
        sd = np.sqrt(np.abs(covariance.diagonal()))
        found = [f"the variance of {names[i]} is 0" for i in own if not sd[i]]
        found += [
            f"{names[i]} and {names[j]} have correlation {np.sign(covariance[i, j]):.0f}"
            for i, j in combinations(own, 2)
            if 0 < (1 - 1e-9) * sd[i] * sd[j] <= abs(covariance[i, j])
        ]
        if not found and len(own) == len(design.random[block].columns):
            found = [f"some combination of {list_text(names[own])} has no variance"]
        if found:
            facts.setdefault(design.random[block].factor, []).extend(found)
    if facts:
        listed = "; ".join(f"for {factor}, {' and '.join(own)}" for factor, own in facts.items())
        notes.append(
            f"The fit is singular: {listed}. That is an estimate on the boundary, and "
            "does not show that the true value is there: see variance_table()."
        )
    return notes


def _notes(record: FitRecord) -> list[str]:
    design, notes = record.design, []
    if not record.fit.converged:
        notes.append("The fit did not converge, so none of these figures can be relied on.")
    errors = record.source.errors
    notes += [*design.aliasing.notes(), *boundary_notes(record), *errors.notes()]
    if not errors.is_zero and record.options.cov_type == "information":
        notes.append("These standard errors leave out the noise of the measurement error.")
    if record.options.shrinkage is not None:
        notes.append("Standard errors and intervals leave out the bias that shrinkage brings.")
    else:
        inflation = record.vif
        if inflation.max() > _SEVERE_INFLATION:
            notes.append(
                f"Severe collinearity: {inflation.idxmax()} has a variance inflation factor of "
                f"{inflation.max():.3g} (see vif). Centre the variables in products and powers, "
                "drop a covariate, or try fit_liu() or fit_ridge()."
            )
    tests = ResidualTests(record) if is_cheap(record) and record.fit.converged else None
    notes += notes_of(assumptions(record, tests))
    if tests is None and record.fit.converged:
        notes.append("With data this large, the residuals are checked only by check().")
    return notes


def summarize(record: FitRecord, alpha: float) -> Summary:
    """The summary of a fit."""
    tables = {"Fixed effects": record.coefficients.table(alpha), "Variances": variance_rows(record)}
    title = "Linear mixed model" if record.design.random else "Linear model"
    if record.source.errors.sources:
        tables["Measurement error"] = error_table(record.source.errors, record.reliabilities)
        title += " with measurement error"
    return Summary(title, _header(record), tables, _notes(record))
