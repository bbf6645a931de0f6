"""Stefanski's (1985) first-order correction of the ordinary fit."""

from dataclasses import replace

import numpy as np

from lmmediag.eiv.glm.equations import Point
from lmmediag.eiv.glm.errors import RowCovariance
from lmmediag.support.arrays import FloatArray


class Stefanski:
    """The estimate K b, with K = I + A⁻¹C, as the ordinary fit on the covariates X K⁻¹."""

    def __init__(self, naive: Point, noise: RowCovariance) -> None:
        self.naive, self.noise = naive, noise
        self.at = naive.equation.family.at(naive.equation.y, naive.eta)
        self.u = np.broadcast_to(noise.times(naive.beta), naive.x.shape)
        bias = noise.total(self.at.weight) + naive.x.T @ (self.at.bend[:, None] * self.u) / 2
        correction = np.eye(len(bias)) + np.linalg.solve(naive.information, bias)
        self.point = replace(
            naive, x=naive.x @ np.linalg.inv(correction), beta=correction @ naive.beta
        )

    def influence(self) -> FloatArray:
        """Each row's effect on the estimate, through both b and K.

        The shift d = Kb − b solves Σ (w u + (w' τ² / 2 − w x'd) x) = 0, with u = Ub, τ² = b'Ub.
        """
        naive, u, x = self.naive, self.u, self.naive.x
        weight, bend = self.at.weight[:, None], self.at.bend[:, None]
        # The weight's second derivative: w (1 − 6w) for the logit, and w' for the other links.
        twist = weight * (1 - 6 * weight) if naive.equation.family.name == "binomial" else bend
        tau2, shift = (u @ naive.beta)[:, None], (x @ (self.point.beta - naive.beta))[:, None]
        rows = weight * u + (bend * tau2 / 2 - weight * shift) * x
        jacobian = (bend * u + (twist * tau2 / 2 - bend * shift) * x).T @ x
        jacobian += (bend * x).T @ u + self.noise.total(self.at.weight)
        inverse = np.linalg.inv(naive.information)
        first = naive.scores @ inverse
        return first + (rows + first @ jacobian.T) @ inverse
