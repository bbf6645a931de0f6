"""A small data set with a column of every kind."""

import numpy as np
import pandas as pd


def sample(n=120, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "x", "w", "z"])
    frame["pos"] = rng.uniform(0.5, 3, n)
    frame["se"] = rng.uniform(0.1, 0.4, n)
    frame["k"] = rng.integers(1, 4, n) * 10
    frame["a"] = rng.choice(list("pqr"), n)
    frame["b"] = rng.choice(["hi", "lo"], n)
    frame["flag"] = rng.random(n) < 0.5
    frame["g"] = rng.permutation(np.arange(n) % 8)
    frame["h"] = rng.choice(list("uvw"), n)
    return frame


def assert_same_design(first, second):
    assert first.names == second.names
    np.testing.assert_allclose(first.exog, second.exog, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(first.endog, second.endog)
    assert len(first.random) == len(second.random)
    for one, other in zip(first.random, second.random):
        assert one.columns == other.columns
        np.testing.assert_array_equal(one.codes, other.codes)
        np.testing.assert_array_equal(one.values, other.values)
