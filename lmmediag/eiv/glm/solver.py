"""Damped Newton iteration on an estimating equation, for orthonormal covariates."""

from dataclasses import replace

import numpy as np

from lmmediag.eiv.glm.equations import Point
from lmmediag.support.arrays import FloatArray

# Steps are measured by the root mean square of their effect on the linear predictor.
_TOLERANCE = 1e-8
_LONGEST_STEP = 3.0
_HALVINGS = 12
# The information is a mean weight. Below this, fitted values sit on the boundary.
_VANISHED = 1e-13
# An error SD of 10 on the log or logit scale leaves the readings nothing to say.
_LARGEST_TAU2 = 100.0


class NoRootError(Exception):
    """The iteration failed. It was heading along `direction`."""

    def __init__(self, direction: FloatArray, *, ran_out: bool) -> None:
        self.direction, self.ran_out = direction, ran_out


def _is_positive(information: FloatArray) -> bool:
    if not np.isfinite(information).all():
        return False
    values = np.linalg.eigvalsh(information + information.T) / 2
    return bool(values[0] > _VANISHED * max(values[-1], 1.0))


def _damped(point: Point, step: FloatArray, inverse: FloatArray) -> Point:
    """The first of the step and its halves that shrinks the score, in the information's metric."""

    def size(at: Point) -> float:
        score = at.scores.sum(axis=0)
        return float(score @ inverse @ score)

    before = size(point)
    for halvings in range(_HALVINGS):
        trial = replace(point, beta=point.beta + step / 2**halvings)
        if size(trial) < before:
            return trial
    return replace(point, beta=point.beta + step)  # a dip in the score that is not a root


def solve(point: Point, maxiter: int) -> Point:
    """The root near `point` at which the information is positive definite."""
    if point.equation.family.name == "gaussian":  # linear in β
        step = np.linalg.solve(point.information, point.scores.sum(axis=0))
        return replace(point, beta=point.beta + step)

    step = point.beta
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for _ in range(maxiter):
            information, is_proper = point.information, _is_positive(point.information)
            if not is_proper:
                information = point.regressors.T @ point.regressors
            if not (is_proper or _is_positive(information)) or point.tau2.mean() > _LARGEST_TAU2:
                raise NoRootError(step, ran_out=False)
            inverse = np.linalg.inv(information)
            step = inverse @ point.scores.sum(axis=0)
            length = float(np.linalg.norm(step)) / np.sqrt(len(point.x))
            if length < _TOLERANCE:
                if not is_proper:
                    raise NoRootError(step, ran_out=False)
                return replace(point, beta=point.beta + step)
            longest = max(_LONGEST_STEP, float(np.std(point.eta)))
            point = _damped(point, step * min(1.0, longest / length), inverse)
    raise NoRootError(step, ran_out=True)
