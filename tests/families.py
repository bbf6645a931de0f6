"""One small model of each family, on one table."""

import numpy as np
import pandas as pd

from lmmediag import (
    GeneralizedMixedMEModel,
    GLMMEModel,
    LinearMEModel,
    MixedMEModel,
    NonlinearMEModel,
    SimultaneousModel,
)

DOSE = "I(w * as.numeric(as.character(dose)))"


def table(seed=0, n=72):
    rng = np.random.default_rng(seed)
    true, w, z, u, v = rng.normal(size=(5, n))
    data = pd.DataFrame({"g": np.arange(n) % 9, "t": np.arange(n), "w": w, "z": z})
    data["dose"] = pd.Categorical(rng.choice(["1", "2", "5"], n))
    data[["x", "x2"]] = true[:, None] + rng.normal(0, 0.2, (n, 2))
    data["y"] = 3 + true + 0.3 * true**2 + w + rng.normal(size=9)[data.g] + u / 2
    data["count"] = rng.poisson(np.exp(0.5 + true / 2)).astype(float)
    data["p"] = data.y / 2 + 2 * z + v
    return data


def mixed(data, unit=1.0):
    formula = f"y ~ me(replicates(x, x2)) + {DOSE} + ifelse(dose == 2, z, 0) + (1|g)"
    return MixedMEModel.from_formula(formula, data).fit()


def generalized(data, unit=1.0):
    formula = f"count ~ me(x, sd=0.2 * unit) + {DOSE} + (1|g)"
    return GeneralizedMixedMEModel.from_formula(formula, data, family="poisson").fit()


def glm(data, unit=1.0):
    formula = f"count ~ me(x, sd=0.2 * unit) + {DOSE}"
    return GLMMEModel.from_formula(formula, data, family="poisson").fit("corrected_score")


def linear(data, unit=1.0):
    ratio = {"y": 9.0, "x": unit**2}
    return LinearMEModel.from_formula(f"y ~ x + {DOSE}", data, error_ratio=ratio).fit()


def nonlinear(data, unit=1.0):
    options = {"start": {"a": 3, "b": 1 / unit, "d": 1}, "error_ratio": {"y": 25.0, "x": unit**2}}
    formula = "y ~ a * exp(b * x / 4) + d * w * (dose != 2)"
    return NonlinearMEModel.from_formula(formula, data, **options).fit()


def simultaneous(data, unit=1.0):
    equations = [f"y ~ p + x + {DOSE}", "p ~ y + z + lag(z)"]
    return SimultaneousModel.from_formula(equations, data, time="t").fit()


# Each takes the data, and the unit in which x and x2 are given.
FAMILIES = {fit.__name__: fit for fit in (mixed, generalized, glm, linear, nonlinear, simultaneous)}
