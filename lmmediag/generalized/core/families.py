"""The binomial and Poisson responses, as functions of the linear predictor η.

`y` counts the events, and `n` the trials; a Poisson family ignores `n`.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from lmmediag.support.arrays import FloatArray

_LARGEST = 300.0  # beyond this, exp(η) squared would overflow
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Family(ABC):
    """A distribution with its link."""

    name: str
    link: str
    ratio: str | None  # what exp(β) is called
    is_canonical = True  # whether the observed and expected weights agree
    blur = 0.0  # c, where normal noise of variance τ² in η shrinks it by about √(1 + cτ²)

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """Of one trial, or of the count."""

    @abstractmethod
    def predictor(self, mean: FloatArray) -> FloatArray:
        """The link."""

    @abstractmethod
    def mean_slope(self, eta: FloatArray) -> FloatArray:
        """The derivative of `mean`."""

    @abstractmethod
    def loglik(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        """Of each row, without `constant`."""

    @abstractmethod
    def score(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Its derivative, and minus its second: the observed weight."""

    @abstractmethod
    def weights(self, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The expected weight, and its derivative."""

    @abstractmethod
    def constant(self, y: FloatArray, n: FloatArray) -> float:
        """The part of the log-likelihood that is free of η."""

    @abstractmethod
    def deviances(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        """Twice each row's loss against a perfect fit."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: FloatArray, eta: FloatArray) -> FloatArray:
        """New counts."""

    @abstractmethod
    def tail(self, y: FloatArray, n: FloatArray, eta: FloatArray, upper: bool) -> FloatArray:
        """P(Y ≥ y) or P(Y < y), for y from 1 to n."""

    @abstractmethod
    def threshold(self, y: FloatArray, n: FloatArray, z: FloatArray) -> FloatArray:
        """The η at which P(Y ≥ y) is Φ(z)."""


class _Binomial(Family):
    name = "binomial"

    def constant(self, y: FloatArray, n: FloatArray) -> float:
        y, n = y[n > 1], n[n > 1]
        return float(np.sum(-np.log1p(n) - special.betaln(y + 1, n - y + 1)))

    def deviances(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        best = special.xlogy(y, y / n.clip(1)) + special.xlogy(n - y, (n - y) / n.clip(1))
        return 2 * np.maximum(best - self.loglik(y, n, eta), 0.0)

    def draw(self, rng: np.random.Generator, n: FloatArray, eta: FloatArray) -> FloatArray:
        return rng.binomial(n.astype(np.int64), self.mean(eta)).astype(float)

    def tail(self, y: FloatArray, n: FloatArray, eta: FloatArray, upper: bool) -> FloatArray:
        chance = self.mean(eta if upper else -eta)
        if (n == 1).all():
            return chance
        return special.betainc(*((y, n - y + 1) if upper else (n - y + 1, y)), chance)

    def threshold(self, y: FloatArray, n: FloatArray, z: FloatArray) -> FloatArray:
        first, second = np.where(z < 0, y, n - y + 1), np.where(z < 0, n - y + 1, y)
        near = self.predictor(special.betaincinv(first, second, special.ndtr(-np.abs(z))))
        return np.where(z < 0, near, -near)


class _Logit(_Binomial):
    link, ratio = "logit", "odds ratio"
    blur = (16 * np.sqrt(3) / (15 * np.pi)) ** 2

    def mean(self, eta: FloatArray) -> FloatArray:
        return 1 / (1 + np.exp(np.minimum(-eta, _LARGEST)))

    def predictor(self, mean: FloatArray) -> FloatArray:
        return special.logit(mean)

    def mean_slope(self, eta: FloatArray) -> FloatArray:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def loglik(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        return y * eta - n * (np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta))))

    def score(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        against = np.exp(np.minimum(-eta, _LARGEST))
        success = 1 / (1 + against)
        return (y * against - (n - y)) * success, n * against * success**2

    def weights(self, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        against = np.exp(np.minimum(-eta, _LARGEST))
        success = 1 / (1 + against)
        weight = n * against * success**2
        return weight, weight * (1 - 2 * success)


def _hazards(eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """φ(η)/Φ(η) and φ(η)/Φ(−η)."""
    scaled = np.clip(eta, -35.0, 35.0) / np.sqrt(2)
    return np.sqrt(2 / np.pi) / special.erfcx(-scaled), np.sqrt(2 / np.pi) / special.erfcx(scaled)


class _Probit(_Binomial):
    link, ratio, is_canonical, blur = "probit", None, False, 1.0

    def mean(self, eta: FloatArray) -> FloatArray:
        return special.ndtr(eta)

    def predictor(self, mean: FloatArray) -> FloatArray:
        return special.ndtri(mean)

    def mean_slope(self, eta: FloatArray) -> FloatArray:
        return np.exp(-(eta**2) / 2 - _LOG_ROOT_2PI)

    def loglik(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        return y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta)

    def score(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        (up, down), near = _hazards(eta), np.clip(eta, -35.0, 35.0)
        return y * up - (n - y) * down, y * up * (up + near) + (n - y) * down * (down - near)

    def weights(self, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        up, down = _hazards(eta)
        return n * up * down, n * up * down * (down - up - 2 * eta)


class _Poisson(Family):
    name, link, ratio = "poisson", "log", "rate ratio"

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.exp(np.minimum(eta, _LARGEST))

    def predictor(self, mean: FloatArray) -> FloatArray:
        return np.log(mean)

    def mean_slope(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta)

    def loglik(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        # About a perfect fit, since large counts would otherwise cost the deviance its digits.
        return y * (eta - np.log(y.clip(1))) + y - self.mean(eta)

    def score(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.mean(eta)
        return y - mean, mean

    def weights(self, n: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.mean(eta)
        return mean, mean

    def constant(self, y: FloatArray, n: FloatArray) -> float:
        return float(np.sum(special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def deviances(self, y: FloatArray, n: FloatArray, eta: FloatArray) -> FloatArray:
        return np.maximum(-2 * self.loglik(y, n, eta), 0.0)

    def draw(self, rng: np.random.Generator, n: FloatArray, eta: FloatArray) -> FloatArray:
        return rng.poisson(np.exp(np.minimum(eta, 40.0))).astype(float)  # NumPy's limit is near e⁴³

    def tail(self, y: FloatArray, n: FloatArray, eta: FloatArray, upper: bool) -> FloatArray:
        return (special.gammainc if upper else special.gammaincc)(y, self.mean(eta))

    def threshold(self, y: FloatArray, n: FloatArray, z: FloatArray) -> FloatArray:
        chance = special.ndtr(-np.abs(z))
        return np.log(
            np.where(z < 0, special.gammaincinv(y, chance), special.gammainccinv(y, chance))
        )


# By link, which is enough to tell them apart.
FAMILIES = {family.link: family for family in (_Logit(), _Probit(), _Poisson())}
