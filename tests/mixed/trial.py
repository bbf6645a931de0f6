"""An unbalanced data set with factors, crossed groups and weights, for the steps after a fit."""

from functools import cache

import numpy as np
import pandas as pd

from lmmediag import MixedMEModel


def trial(n=150, seed=0):
    rng = np.random.default_rng(seed)
    g, h = rng.integers(14, size=n), rng.integers(7, size=n)
    a, b = rng.choice(3, n, p=[0.5, 0.3, 0.2]), rng.choice(2, n, p=[0.6, 0.4])
    x, z, w = rng.normal(1, 1, n), rng.normal(size=n), rng.gamma(3, 1, n)
    effects = rng.normal(size=(2, 14))
    y = 0.4 * a + 0.3 * b * (a == 2) + (0.5 + 0.6 * effects[1, g]) * x + z + effects[0, g]
    y += 0.7 * rng.normal(size=7)[h] + 1.3 * rng.normal(size=n) / np.sqrt(w)
    readings = {f"z{k}": z + 0.4 * rng.normal(size=n) for k in (1, 2)}
    factors = {"a": np.array(["lo", "mid", "top"])[a], "b": np.array(["f", "m"])[b]}
    factors |= {"site": np.array(["p", "q", "r"])[g % 3], "visit": rng.integers(1, 4, n)}
    data = pd.DataFrame({"y": y, "x": x, **readings, "w": w, "g": g, "h": h, **factors})
    data["se"], data["zg"] = rng.uniform(0.2, 0.5, n), rng.normal(size=14)[g]
    return data.set_axis(pd.RangeIndex(101, 101 + n, name="case"))


@cache
def fitted(formula, weights=None, **options):
    return MixedMEModel.from_formula(formula, trial(), weights=weights).fit(**options)
