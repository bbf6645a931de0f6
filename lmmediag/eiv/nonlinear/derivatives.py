"""First and second derivatives of a curve, by differences whose steps adapt to the curve.

A step in proportion to the variable fails for a value near zero, and for one such as a year that
is large beside the range over which the curve bends. So each step is shrunk until the curve is
nearly straight across it, row by row for the covariates.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lmmediag.eiv.nonlinear.curve import Curve
from lmmediag.support.arrays import FloatArray

_LARGEST_STEP = 0.01
_MAX_SHRINKS = 40


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives of g in each row. Variables are the p coefficients, then the K covariates."""

    first: FloatArray  # rows × variables
    second: FloatArray  # rows × variables × variables; empty unless asked for
    steps: list[FloatArray]  # a good start for a nearby point


class _Stencil:
    """The curve around one point, less its value there."""

    def __init__(
        self, curve: Curve, beta: FloatArray, shift: FloatArray, axes: FloatArray | None
    ) -> None:
        self.curve, self.beta, self.shift, self.axes = curve, beta, shift, axes
        self.centre = curve.values(beta, shift)
        magnitude = max(curve.magnitude, float(np.abs(self.centre).max()))
        spread = max(curve.spread, float(self.centre.std()))
        self.largest_rise = 2 * _LARGEST_STEP * spread
        # Balances rounding against truncation in the second difference.
        self.largest_bend = 10 * np.sqrt(np.finfo(float).eps * magnitude * spread)

    def _change(self, moves: dict[int, FloatArray], sign: float) -> FloatArray:
        beta, shift = self.beta.copy(), self.shift.copy()
        for variable, step in moves.items():
            if variable >= len(beta):
                shift[:, variable - len(beta)] += sign * step
            elif self.axes is None:
                beta[variable] += sign * step
            else:
                beta += sign * step * self.axes[:, variable]
        return self.curve.values(beta, shift) - self.centre

    def differences(self, moves: dict[int, FloatArray]) -> tuple[FloatArray, FloatArray]:
        """First and second central differences along a move of some variables."""
        up, down = self._change(moves, 1.0), self._change(moves, -1.0)
        return up - down, up + down

    def widest_step(self, variable: int) -> FloatArray:
        """A step that is surely not too small."""
        if variable < len(self.beta):
            size = max(abs(self.beta[variable]), 1.0, self.curve.magnitude)
            return np.asarray(_LARGEST_STEP * (size if self.axes is None else 1.0))
        column = self.curve.columns[self.curve.noisy[variable - len(self.beta)]]
        return np.full(len(column), _LARGEST_STEP * (column.std() or np.abs(column).max() or 1.0))

    def settle(self, variable: int, step: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Shrink a step until it is small enough; return it with its two differences."""
        for _ in range(_MAX_SHRINKS):
            rise, bend = self.differences({variable: step})
            excess = np.maximum(
                np.abs(rise) / self.largest_rise, np.sqrt(np.abs(bend) / self.largest_bend)
            )
            excess = np.where(np.isfinite(excess), excess, 16.0)
            if not step.ndim:
                excess = excess.max()
            if (excess <= 1).all():
                return step, rise, bend
            step = np.where(excess > 1, step / np.minimum(2 * excess, 100.0), step)
        # The edge of the domain, or a jump.
        unknown = np.where(excess > 1, np.nan, 0.0)
        return step, rise + unknown, bend + unknown


def differentiate(
    curve: Curve,
    beta: FloatArray,
    shift: FloatArray,
    *,
    second: bool = True,
    axes: FloatArray | None = None,
    steps: list[FloatArray] | None = None,
) -> Derivatives:
    """Differentiate g: first derivatives to about 12 digits, second ones to about 7.

    With `axes`, β moves along its columns, each scaled to move g by about the response's spread.
    """
    count = len(beta) + shift.shape[1]
    slopes = np.empty((curve.nobs, count))
    curvatures = np.empty((curve.nobs if second else 0, count, count))
    settled, bends = [], []
    with np.errstate(all="ignore"):
        stencil = _Stencil(curve, beta, shift, axes)
        for i in range(count):
            step, rise, bend = stencil.settle(i, steps[i] if steps else stencil.widest_step(i))
            half_rise, _ = stencil.differences({i: step / 2})
            slopes[:, i] = (8 * half_rise - rise) / (6 * step)
            settled.append(step)
            bends.append(bend)
        if second:
            for i in range(count):
                curvatures[:, i, i] = bends[i] / settled[i] ** 2
            for i, j in combinations(range(count), 2):
                _, bend = stencil.differences({i: settled[i], j: settled[j]})
                mixed = (bend - bends[i] - bends[j]) / (2 * settled[i] * settled[j])
                curvatures[:, i, j] = curvatures[:, j, i] = mixed
    return Derivatives(slopes, curvatures, settled)
