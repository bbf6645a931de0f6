"""Save a mixed model's fit as its design, options and variance ratios, and rebuild it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lmmediag.base.clusters import cluster_names
from lmmediag.exceptions import LmmediagWarning
from lmmediag.mixed.calibrated import CalibratedRecord
from lmmediag.mixed.calibration import Calibration
from lmmediag.mixed.core.components import Components
from lmmediag.mixed.core.estimate import FitOptions
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.shrinkage import Shrinkage, choose_penalty
from lmmediag.mixed.record import FitRecord, problem_of
from lmmediag.storage.archive import Record
from lmmediag.storage.design import dump_design, load_design, numbers
from lmmediag.storage.misreading import misread_parts
from lmmediag.support.arrays import FloatArray
from lmmediag.support.warn import warn_at_caller

_AGREEMENT = 1e-4  # of the response's standard deviation about the fixed effects


def dump_fit(record: FitRecord) -> Record:
    """What the file holds."""
    design, fit, options = record.source, record.fit, record.options
    document = {
        "options": dump_options(options, fit.settings.method),
        "estimates": {
            "ratio_roots": ratio_roots(fit.problem.components, fit.theta),
            "params": fit.problem.coefficients(fit.weights),
            "scale": record.scale,
            "converged": bool(fit.converged),
            "iterations": int(fit.iterations),
        },
        "design": dump_design(design),
    }
    if isinstance(record, CalibratedRecord):
        first = record.calibration
        document["calibration"] = {"covariances": first and first.posterior.model.matrices}
    return document


def load_fit(document: Record, namespace: Mapping[str, Any], file: str) -> FitRecord:
    """Evaluate the model once at its variance ratios."""
    design = load_design(document["design"], namespace)
    options, estimates = load_options(document["options"]), document["estimates"]
    stored, calibration = document.get("calibration"), None
    if stored and stored["covariances"]:
        calibration = Calibration.of(design, stored["covariances"])
        design = calibration.applied(design)
    problem = problem_of(design)
    theta = theta_of(problem.components, estimates["ratio_roots"])
    fit = Fit.at(problem, options.settings(problem), theta)
    if options.shrinkage is not None:
        penalty = choose_penalty(options.shrinkage, fit, design.exog)[1]
        fit = Fit.at(problem, replace(fit.settings, penalty=penalty), theta)
    if not np.isfinite(fit.state.deviance):
        raise ValueError("the model cannot be evaluated at its estimates")
    fit = replace(fit, converged=estimates["converged"], iterations=estimates["iterations"])
    record = FitRecord(design, fit, options)
    if stored:
        record = CalibratedRecord(design, fit, options, calibration=calibration)
    misread = misread_parts(record.source)
    if misread:
        warn_at_caller(
            f"The fit in {file!r} is as it was saved, but the release that made it "
            f"misread this in its formula, or may have: {'; '.join(misread)}. Fit again from the "
            "formula and your data.",
            LmmediagWarning,
        )
    if not _agrees(record, estimates):
        warn_at_caller(
            f"The estimates rebuilt from {file!r} differ from those that were saved. "
            "The file may have been edited; call .model.fit() to fit it afresh.",
            LmmediagWarning,
        )
    return record


def _agrees(record: FitRecord, estimates: Record) -> bool:
    design, fit = record.design, record.fit
    saved = numbers(estimates["params"], len(design.names))
    shift = np.abs(design.exog @ (record.params.to_numpy() - saved) * design.root_weights).max()
    rounding = 1e-12 * (np.abs(design.exog) @ np.abs(saved) * design.root_weights).max()
    sd, saved_sd = np.sqrt(record.scale), np.sqrt(estimates["scale"])
    allowed = (
        _AGREEMENT * fit.problem.unit * np.sqrt(fit.scale) * np.sqrt(1 + fit.theta.max(initial=0.0))
    )
    return bool(max(shift - rounding, abs(sd - saved_sd)) <= allowed)


def ratio_roots(components: Components, theta: FloatArray) -> list[FloatArray]:
    """For each term, L with Γ = LL' in the caller's units.

    Γ itself would lose its digits, and its rank, where a slope's covariate is far from zero.
    """
    root = components.matrix(components.root(theta))
    return [block.basis @ root[block.slots, block.slots] for block in components.blocks]


def theta_of(components: Components, roots: list[FloatArray]) -> FloatArray:
    """The reverse of `ratio_roots`."""
    gamma = components.matrix(np.zeros(components.size))
    for block, stored in zip(components.blocks, roots, strict=True):
        root = np.linalg.solve(block.basis, numbers(stored, *block.basis.shape))
        gamma[block.slots, block.slots] = root @ root.T
    return components.entries(gamma)


def dump_options(options: FitOptions, method: str) -> Record:
    """With the solver that was used."""
    request, shrinkage = options.shrinkage, None
    if request is not None:
        shrinkage = {
            "kind": request.kind,
            "value": request.value,
            "standardize": request.standardize,
        }
    return {
        "reml": bool(options.reml),
        "method": method,  # the one used, since the default may change
        "cov_type": options.cov_type,
        "cluster": options.cluster and list(options.cluster),
        "ddf": options.ddf,
        "n_agq": int(options.n_agq),
        "maxiter": int(options.maxiter),
        "tol": float(options.tol),
        "shrinkage": shrinkage,
    }


def load_options(record: Record) -> FitOptions:
    """The reverse of `dump_options`."""
    stored, shrinkage = record["shrinkage"], None
    if stored is not None:
        shrinkage = Shrinkage(stored["kind"], float(stored["value"]), stored["standardize"])
    names = ("reml", "method", "cov_type", "ddf", "maxiter", "tol")
    cluster = cluster_names(record["cov_type"], record.get("cluster"))
    given = {name: record[name] for name in names} | {"n_agq": record.get("n_agq", 1)}
    return FitOptions(**given, shrinkage=shrinkage, cluster=cluster)
