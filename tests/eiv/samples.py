"""Data and checks that the linear and generalized linear tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

PUBLISHED = Path(__file__).parents[2] / "data" / "published"
HEALTH = "mile_time ~ weight + resting_pulse + strength + quarter_mile_time"
# Correlated errors in the response and two covariates.
RATIO = pd.DataFrame(
    [[1.0, 0.2, 0.0], [0.2, 0.6, -0.1], [0.0, -0.1, 0.4]], ["y", "a", "b"], ["y", "a", "b"]
)


def published(table):
    return pd.read_csv(PUBLISHED / f"thesis_table_{table}.csv")


def linear_sample(n=30, seed=0, scale=0.1):
    rng = np.random.default_rng(seed)
    z, a, b = rng.normal(size=(3, n))
    truth = np.column_stack([1 + 2 * (a + z / 2) - b + z, a + z / 2, b])
    read = truth + rng.multivariate_normal(np.zeros(3), scale * RATIO.to_numpy(), n)
    data = pd.DataFrame(read, index=range(101, 101 + n), columns=RATIO.columns)
    return data.assign(z=z, site=np.resize(list("pqrst"), n))


def glm_sample(family, n=80, seed=0, variance=0.15):
    rng = np.random.default_rng(seed)
    z, a, b = rng.normal(size=(3, n))
    a, se = a + z / 2, np.sqrt(variance) * np.resize([0.5, 1.0, 1.3], n)
    eta = 0.3 + 0.7 * a - 0.4 * b + 0.3 * z
    y = {
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gaussian": lambda: rng.normal(eta, 0.8),
    }[family]()
    errors = rng.normal(size=(2, n)) * np.sqrt(variance)
    columns = {"y": y, "a": a + errors[0], "b": b + errors[1], "z": z, "se": se}
    return pd.DataFrame(columns, index=range(101, 101 + n)).assign(site=np.resize(list("pqrs"), n))


def curvature(displacement, direction, step=1e-3):
    """The second derivative of a likelihood displacement that is zero at the origin."""
    direction = np.asarray(direction)
    return (displacement(step * direction) + displacement(-step * direction)) / step**2
