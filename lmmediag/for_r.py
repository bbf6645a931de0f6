"""What the R package's methods need beyond the public interface, in lme4's names and order."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, stats

from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.formula import r_names
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.uncertainty.effects import effect_covariances
from lmmediag.mixed.naming import effect_names
from lmmediag.mixed.record import FitRecord
from lmmediag.mixed.results_base import MixedResultsBase
from lmmediag.support.arrays import FloatArray
from lmmediag.support.warn import quietly

__all__: list[str] = []

_MOST_DOUBLINGS = 8


def _record(results: Any) -> FitRecord:
    if not isinstance(results, MixedResultsBase):
        raise LmmediagError(f"This needs a fitted mixed model, not a {type(results).__name__}.")
    return results._record


def facts(results: Any) -> dict[str, Any]:
    """What kind of fit it is, and the names of its fixed part."""
    record = _record(results)
    design, options = record.source, record.options
    return {
        "link": design.link,
        "reml": bool(options.reml),
        "ddf": options.ddf,
        "has_error": not design.errors.is_zero,
        "is_shrunk": options.shrinkage is not None,
        "is_clustered": options.cov_type == "cluster",
        "npar": record.n_parameters,
        "names": r_names.fixed_names(design),
        "all_names": r_names.all_fixed_names(design),
        "kept": design.aliasing.kept + 1,
        "null": design.aliasing.null,
        "terms": r_names.fixed_terms(design),
    }


def response(results: Any) -> dict[str, Any]:
    """The response as numbers, and what goes with it."""
    design = _record(results).source
    ones = np.ones(len(design.endog))
    weights = design.trials if design.weights is None else design.weights.values
    return {
        "y": design.endog,
        "weights": ones if weights is None else weights,
        "offset": 0 * ones if design.offset is None else design.offset,
        "is_matrix": design.trials is not None,
        "levels": design.endog_levels,
    }


def random_terms(results: Any, effects: bool = False) -> list[dict[str, Any]]:
    """Each term's names and covariance, and perhaps its groups' effects."""
    record = _record(results)
    design, labels, found = record.design, effect_names(record.design), []
    terms, covariance = r_names.random_terms(design), record.cov_re.to_numpy()
    starts = np.cumsum([0, *(len(term.columns) for term in design.random)])
    for term, name in zip(terms, r_names.variance_groups(terms)):
        own, span = design.random[term.position], slice(*starts[term.position :][:2])
        each = {"group": term.group, "name": name, "factor": own.factor, "size": own.n_levels}
        each |= {"columns": term.columns, "labels": labels[span]}
        each["covariance"] = covariance[span, span]
        if effects:
            order, each["levels"] = r_names.group_levels(design, term)
            each["effects"] = record.effects[term.position][order]
            each["errors"] = effect_covariances(record.fit, [[term.position]])[0][order].T
            each["codes"] = np.argsort(order)[own.codes] + 1
        found.append(each)
    return found


def fixed_columns(results: Any, data: Any) -> FloatArray:
    """New rows in all the formula's columns, aliased or not."""
    design = _record(results).source
    return design._encoder.encode(design, data, (), None).exog


def log_likelihood(results: Any, reml: bool) -> float:
    """Either criterion at the fitted variance ratios, as lme4 gives it."""
    record = _record(results)
    if record.design.link or record.options.shrinkage:
        raise LmmediagError("Only a plain linear fit has both likelihoods. Leave out REML=.")
    fit = Fit.at(record.fit.problem, replace(record.fit.settings, reml=reml), record.fit.theta)
    return replace(record, fit=fit).llf


def with_ddf(results: Any, ddf: str | None) -> Any:
    """The same fit under other degrees of freedom."""
    record = _record(results)
    if record.design.link and ddf:
        raise LmmediagError("A generalized model has no small-sample degrees of freedom.")
    if ddf == record.options.ddf:
        return results
    return results._of(record.refit(record.source, replace(record.options, ddf=ddf)))


def deletions(results: Any, codes: FloatArray) -> dict[str, Any]:
    """A refit without each group. One that fails, or loses a coefficient, holds NaN."""
    record, count = _record(results), int(codes.max())
    p, q = len(record.names), len(record.vcomp)
    shapes = {"params": (p,), "vcov": (p, p), "cov_re": (q, q), "scale": (), "iterations": ()}
    found = {name: np.full((count, *shape), np.nan) for name, shape in shapes.items()}
    for group in range(count):
        with quietly():
            again = record.without(np.flatnonzero(codes == group + 1))
            if again.fit.converged and len(again.names) == p:
                values = again.params, results._of(again).cov_params(), again.cov_re, again.scale
                for table, value in zip(found.values(), (*values, again.fit.iterations)):
                    table[group] = value
    return {**found, "labels": effect_names(record.design)}


def profile_limits(results: Any, column: int, level: float) -> FloatArray:
    """Where the ML deviance, with this coefficient held, has risen by the chi-squared quantile."""
    record = _record(results).by_ml()
    design, critical = record.source, stats.norm.ppf((1 + level) / 2)
    if not design.errors.is_zero or record.options.shrinkage or record.jackknife:
        raise LmmediagError(
            "With error, shrinkage or clusters, the likelihood's profile would give a coefficient "
            "the wrong interval. Use method='Wald' or 'boot', or parm='theta_'."
        )
    others = replace(
        design,
        exog=np.asfortranarray(np.delete(design.exog, column, axis=1)),
        names=design.names[:column] + design.names[column + 1 :],
        errors=replace(design.errors, sources=(), covariance=np.zeros((0, 0)), pairings=()),
    )

    def excess(value: float) -> float:
        offset = value * design.exog[:, column] + (0 if design.offset is None else design.offset)
        held = record.refit(replace(others, offset=offset))
        return float(np.sqrt(2 * max(record.llf - held.llf, 0.0)) - critical)

    def limit(start: float, step: float) -> float:
        for far in start + step * 2.0 ** np.arange(_MOST_DOUBLINGS):
            if excess(far) > 0:
                return float(optimize.brentq(excess, start, far, xtol=1e-6 * abs(step)))
        raise FitError("The profile is flat on one side. Use method='boot'.")

    estimate, error = record.params.iloc[column], record.coefficients.bse.iloc[column]
    return np.array([limit(estimate, sign * 1.2 * critical * error) for sign in (-1, 1)])


def contrast_df(results: Any, row: FloatArray) -> float:
    """The degrees of freedom of one combination of the coefficients."""
    return _record(results)._contrast_df(row) or np.inf
