"""Save a generalized fit as its design, options and estimates, and rebuild it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmmediag.generalized.core.laplace import Laplace
from lmmediag.generalized.core.solver import Solution
from lmmediag.generalized.record import GeneralizedRecord, calibration_of
from lmmediag.mixed.saving import dump_options, load_options, ratio_roots, theta_of
from lmmediag.storage.archive import Record
from lmmediag.storage.design import dump_design, load_design, numbers


def dump_fit(record: GeneralizedRecord) -> Record:
    """The estimates are those of the likelihood, before a calibrated fit's gain."""
    problem, first = record.criterion.problem, record.calibration
    return {
        "options": dump_options(record.options, "newton"),
        "estimates": {
            "ratio_roots": ratio_roots(problem.components, record.state.point[problem.n_fixed :]),
            "params": record.params.to_numpy() / record.gain,
            "converged": bool(record.fit.converged),
            "iterations": int(record.fit.iterations),
        },
        "calibration": {"covariances": first and first.posterior.model.matrices},
        "design": dump_design(record.source),
    }


def load_fit(document: Record, namespace: Mapping[str, Any]) -> GeneralizedRecord:
    """Find the random effects again, at the saved estimates."""
    source, estimates = load_design(document["design"], namespace), document["estimates"]

    def solution(criterion: Laplace) -> Solution:
        problem = criterion.problem
        params = numbers(estimates["params"], problem.n_fixed)
        beta = np.linalg.solve(problem.transform[:-1, :-1], params)
        point = np.append(beta, theta_of(problem.components, estimates["ratio_roots"]))
        return Solution(criterion.evaluate(point), estimates["converged"], estimates["iterations"])

    calibration = calibration_of(source, document["calibration"]["covariances"])
    return GeneralizedRecord.at(source, load_options(document["options"]), calibration, solution)
