"""Local influence for a mixed model: the caller's scheme and names, turned into derivatives."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.curvature import LocalInfluence, select_parameters
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import Design
from lmmediag.mixed.core.simulation.generator import source_readings
from lmmediag.mixed.core.uncertainty import perturbation
from lmmediag.mixed.naming import deletion_sets, factor_names, outermost_factor
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice

SCHEMES = ("case_weight", "group_weight", "response", "covariate", "error_covariance")


def _covariate_delta(record: FitRecord, name: Any, notes: list[str]) -> FloatArray:
    design, fit = record.design, record.fit
    sources = {source.name: index for index, source in enumerate(design.errors.sources)}
    check_choice("covariate", name, dict.fromkeys([*design.names, *sources]))
    loadings = None
    if name in sources:
        source = design.errors.sources[sources[name]]
        columns, loadings = list(source.columns), source.loadings
        values = source_readings(fit.problem)[:, sources[name]]
    else:
        columns = [design.names.index(name)]
        values = design.exog[:, columns[0]]
        if np.ptp(values) == 0:
            raise LmmediagError(
                f"{name!r} is constant, so it cannot be perturbed. Name a covariate."
            )
        notes.append(f"Only the fixed effects' column {name!r} moves, not terms derived from it.")
    loadings = np.ones((len(values), 1)) if loadings is None else loadings
    moves = loadings * design.root_weights[:, None] * values.std(ddof=1)
    return perturbation.covariate(fit, record.uncertainty, columns, moves)


def _error_pairs(design: Design) -> tuple[list[tuple[int, int]], pd.Index]:
    sources = design.errors.sources
    if not sources:
        raise LmmediagError(
            "The model has no me() term, so there is no error covariance to perturb. To ask what a "
            "little error in x would do, write me(x, var=0)."
        )
    pairs = combinations_with_replacement(range(len(sources)), 2)
    kept = [(i, j) for i, j in pairs if sources[i].by == sources[j].by]
    names = [(sources[i].name, sources[j].name) for i, j in kept]
    return kept, pd.MultiIndex.from_tuples(names, names=["row", "column"])


def local_influence(
    record: FitRecord, scheme: str, covariate: Any, params: Any, by: Any
) -> LocalInfluence:
    """The curvature of the likelihood displacement under one scheme."""
    check_choice("scheme", scheme, SCHEMES)
    if (covariate is not None) != (scheme == "covariate"):
        raise LmmediagError("Pass covariate=NAME with the 'covariate' scheme, and only with that.")
    if by is not None and scheme != "group_weight":
        raise LmmediagError("by= belongs to the 'group_weight' scheme. Use that, or leave out by=.")
    notes = [] if record.is_one_stage else ["The calibrated covariates are held as they are."]
    if scheme == "error_covariance" and not record.is_one_stage:
        raise LmmediagError(
            "The error covariance is not in a calibrated fit's likelihood. Use me_sensitivity()."
        )
    if record.fit.settings.reml and record.options.shrinkage is None:
        record = record.by_ml()
        notes.append(
            "Computed at the ML fit: the restricted likelihood does not involve the coefficients."
        )
    design, fit, uncertainty = record.design, record.fit, record.uncertainty

    labels = design.index
    if scheme == "case_weight":
        delta = perturbation.case_weight(fit, uncertainty)
    elif scheme == "response":
        delta = perturbation.response(fit, uncertainty) * fit.residuals.std(ddof=1)
    elif scheme == "covariate":
        delta = _covariate_delta(record, covariate, notes)
    elif scheme == "error_covariance":
        pairs, labels = _error_pairs(design)
        delta = perturbation.error_covariance(fit, uncertainty, pairs)
    else:
        if by is None and factor_names(design):
            by = outermost_factor(record.fit.problem.layout, "weight")
        groups, labels = deletion_sets(design, by)
        delta = perturbation.group_weight(fit, uncertainty, groups)

    n_fixed, size = fit.problem.n_fixed, delta.shape[1]
    kinds = {"fixed": np.arange(n_fixed), "variance": np.arange(n_fixed, size)}
    chosen = select_parameters(params, design.names, {"all": range(size), **kinds})
    # Rotate the standardized coefficients so that the last few span the chosen ones.
    named = chosen[chosen < n_fixed]
    rotation = np.eye(size)
    spanning = fit.problem.to_caller[named].T
    rotation[:n_fixed, :n_fixed] = np.linalg.qr(spanning, mode="complete")[0][:, ::-1]
    subset = np.concatenate([np.arange(n_fixed - len(named), n_fixed), chosen[chosen >= n_fixed]])
    return LocalInfluence(
        delta @ rotation,
        rotation.T @ uncertainty.information @ rotation,
        labels,
        scheme=scheme if covariate is None else f"covariate {covariate}",
        subset=subset,
        parts=kinds,
        notes=notes,
    )
