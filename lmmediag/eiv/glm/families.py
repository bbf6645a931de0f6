"""The response distributions, each with its canonical link.

statsmodels' families clip the mean, which hides separation, and lack the derivative of the weight.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from lmmediag.exceptions import LmmediagError
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.options import check_choice

# Beyond this a weight would underflow or a squared mean overflow.
LARGEST_PREDICTOR = 300.0


class Response(NamedTuple):
    """The mean at a linear predictor, its first two derivatives, and y minus it."""

    mean: FloatArray
    weight: FloatArray
    bend: FloatArray
    resid: FloatArray


class Family(ABC):
    """A distribution with its canonical link."""

    name: str
    link: str
    allowed: str  # what the response may be, and the way out

    @abstractmethod
    def at(self, y: FloatArray, eta: FloatArray) -> Response:
        """The mean and its derivatives."""

    @abstractmethod
    def first_guess(self, y: FloatArray) -> FloatArray:
        """A linear predictor to start from."""

    @abstractmethod
    def invalid(self, y: FloatArray) -> BoolArray:
        """Which responses this distribution cannot give."""

    @abstractmethod
    def deviance(self, y: FloatArray, resid: FloatArray) -> float:
        """The deviance, not divided by a dispersion."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: FloatArray, variance: float) -> FloatArray:
        """Responses at a linear predictor. Only the Gaussian uses `variance`."""


class _Binomial(Family):
    name, link = "binomial", "logit"
    allowed = "0 or 1 (or a factor of two levels), with one row for each trial"

    def at(self, y: FloatArray, eta: FloatArray) -> Response:
        odds = np.exp(np.clip(eta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR))
        failure = 1 / (1 + odds)
        success = odds * failure
        weight = success * failure
        return Response(
            success, weight, weight * (failure - success), np.where(y, failure, -success)
        )

    def first_guess(self, y: FloatArray) -> FloatArray:
        return 2 * y - 1

    def invalid(self, y: FloatArray) -> BoolArray:
        return (y != 0) & (y != 1)

    def deviance(self, y: FloatArray, resid: FloatArray) -> float:
        with np.errstate(divide="ignore"):
            return float(-2 * np.log1p(-np.abs(resid)).sum())

    def draw(self, rng: np.random.Generator, eta: FloatArray, variance: float) -> FloatArray:
        return (rng.logistic(size=len(eta)) < eta).astype(float)


class _Poisson(Family):
    name, link = "poisson", "log"
    allowed = "zero or more"

    def at(self, y: FloatArray, eta: FloatArray) -> Response:
        mean = np.exp(np.clip(eta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR))
        return Response(mean, mean, mean, y - mean)

    def first_guess(self, y: FloatArray) -> FloatArray:
        return np.log((y + y.mean()) / 2 + 1e-12)

    def invalid(self, y: FloatArray) -> BoolArray:
        return y < 0

    def deviance(self, y: FloatArray, resid: FloatArray) -> float:
        from scipy.special import kl_div

        return float(2 * kl_div(y, y - resid).sum())

    def draw(self, rng: np.random.Generator, eta: FloatArray, variance: float) -> FloatArray:
        return rng.poisson(np.exp(np.minimum(eta, 40.0))).astype(float)  # NumPy's limit is near e⁴³


class _Gaussian(Family):
    name, link = "gaussian", "identity"
    allowed = "any number"

    def at(self, y: FloatArray, eta: FloatArray) -> Response:
        return Response(eta, np.ones_like(eta), np.zeros_like(eta), y - eta)

    def first_guess(self, y: FloatArray) -> FloatArray:
        return y

    def invalid(self, y: FloatArray) -> BoolArray:
        return np.zeros(len(y), dtype=bool)

    def deviance(self, y: FloatArray, resid: FloatArray) -> float:
        return float(resid @ resid)

    def draw(self, rng: np.random.Generator, eta: FloatArray, variance: float) -> FloatArray:
        return rng.normal(eta, np.sqrt(variance))


_FAMILIES = {family.name: family for family in (_Binomial(), _Poisson(), _Gaussian())}


def read_family(family: Any) -> Family:
    """From a name, or from a statsmodels family or its class."""
    if isinstance(family, type):
        family = family()
    name = (family if isinstance(family, str) else type(family).__name__).lower()
    check_choice("family", name, _FAMILIES)
    known = _FAMILIES[name]
    link = type(family.link).__name__ if hasattr(family, "link") else known.link
    if link.lower() != known.link:
        raise LmmediagError(
            f"The corrections hold for the canonical link only: use {known.link} with the {name} "
            f"family, not {link}."
        )
    return known
