"""A small unbalanced data set with a count, a yes/no and a share of trials."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from lmmediag import GeneralizedMixedMEModel


def sample(n=160, seed=0, n_groups=20):
    rng = np.random.default_rng(seed)
    g, h, (true, t) = (
        rng.integers(n_groups, size=n),
        rng.integers(6, size=n),
        rng.normal(size=(2, n)),
    )
    eta = 0.6 * true + 0.3 * t + 0.7 * rng.normal(size=n_groups)[g] + 0.4 * rng.normal(size=6)[h]
    data = pd.DataFrame({"g": g, "h": h, "t": t, "a": rng.choice([*"pqr"], n), "true": true})
    data[["x", "x2"]] = true[:, None] + 0.4 * rng.normal(size=(n, 2))
    data["se"], data["n"] = rng.uniform(0.3, 0.5, n), rng.integers(1, 9, n)
    data["count"], data["sick"] = rng.poisson(np.exp(eta + 0.5)), rng.logistic(size=n) < eta
    data["k"] = rng.binomial(data.n, expit(eta))
    return data.set_axis(pd.RangeIndex(101, 101 + n, name="case"))


def model(formula, data=None, **options):
    family = "poisson" if formula.startswith("count") else "binomial"
    data = sample() if data is None else data
    return GeneralizedMixedMEModel.from_formula(formula, data, **{"family": family, **options})


@cache
def fitted(formula, **options):
    return model(formula).fit(**options)
