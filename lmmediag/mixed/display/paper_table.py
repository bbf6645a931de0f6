"""What maketables' plug-in protocol asks of a fit, for a table of several models."""

import sys

import pandas as pd

from lmmediag.mixed.inference.explained import variance_shares
from lmmediag.mixed.naming import RESIDUAL, covariance_pairs
from lmmediag.mixed.record import FitRecord


def coefficient_table(record: FitRecord) -> pd.DataFrame:
    """The fixed effects, in the protocol's columns."""
    found, limits = record.coefficients, record.coefficients.conf_int(0.05)
    columns = {"b": found.params, "se": found.bse, "t": found.tvalues, "p": found.pvalues}
    return pd.DataFrame({**columns, "ci95l": limits[0], "ci95u": limits[1]}).rename_axis(
        "Coefficient"
    )


def default_statistics(record: FitRecord) -> dict[str, float]:
    """The rows under the coefficients. A key is its own label, so models can share rows."""
    names, covariance = record.vcomp.index, record.cov_re.to_numpy()
    rows = {f"var({name})": value for name, value in record.vcomp.items()}
    for i, j in covariance_pairs(record.design):
        rows[f"cov({names[i]}, {names[j]})"] = covariance[i, j]
    if not record.design.link:
        rows[f"var({RESIDUAL})"] = record.scale
    rows |= {f"Groups: {term.factor}": term.n_levels for term in record.design.random}
    return {**rows, "N": record.fit.problem.nobs}


def statistic(record: FitRecord, key: str) -> float | None:
    """One of those, or one that can be asked for by name; None if the fit has no such thing."""
    if key in ("r2_marginal", "r2_conditional", "icc"):
        return None if record.design.link else float(getattr(variance_shares(record), key))
    likelihoods = {"ll": record.llf, "aic": record.aic, "bic": record.bic}
    return {**default_statistics(record), **likelihoods}.get(key)


def put_plug_in_first(results_class: type) -> None:
    """Once maketables is loaded, have it read this class by the protocol.

    Left alone, it takes whatever has `params` for a statsmodels fit, and shows no variances. It
    asks for `params` to decide that, which is the one moment at which we hear of it.
    """
    module = sys.modules.get("maketables.extractors")
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if registry and not any(hasattr(each, "lmmediag") for each in registry):
        extractor = module.PluginExtractor()  # type: ignore[union-attr]
        extractor.lmmediag = True
        extractor.can_handle = lambda model: isinstance(model, results_class)
        registry.insert(0, extractor)
