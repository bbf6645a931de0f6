"""The rank check, whatever the units and offsets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmediag.support.rank import dependent_columns, triangular_root

N = 30_000
RNG = np.random.default_rng(4)
ONE, (U, V, W) = np.ones(N), RNG.normal(size=(3, N))
YEAR = RNG.integers(1990, 2021, N).astype(float)
SECONDS = 1.7e9 + RNG.uniform(0, 60, N)
DUMMY = (U > 0).astype(float)


@pytest.mark.parametrize("units", [1.0, 1e7, 1e-7, 1e160, 1e-160])
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([ONE, U, V], []),
        ([ONE, 1e7 + U, 1e-7 * V], []),
        ([ONE, YEAR, YEAR**2, YEAR**3], []),
        ([ONE, SECONDS, U], []),
        ([DUMMY, 1 - DUMMY, SECONDS], []),
        ([ONE, 1e12 + U], []),
        ([ONE, U, U + 1e-7 * V], []),
        ([ONE, U, W, V, U - 3 * V], [1, 3, 4]),
        ([ONE, U, V, U + 1e-4 * V], [1, 2, 3]),
        ([ONE, U, 0.1 * ONE], [0, 2]),
        ([ONE, 0 * U, V], [1]),
        ([ONE, DUMMY, V, 1 - DUMMY], [0, 1, 3]),
        ([ONE, U, SECONDS, SECONDS - 1.7e9], [0, 2, 3]),
        ([ONE, U, SECONDS, SECONDS / 3600], [2, 3]),
        ([ONE, W, SECONDS, V, SECONDS + V], [2, 3, 4]),
        ([ONE, YEAR, YEAR**2, W, (YEAR - 2000) ** 2], [0, 1, 2, 4]),
    ],
)
def test_dependent_columns(columns, expected, units):
    x = np.array(columns).T
    x[:, 1] *= units
    assert dependent_columns(x, triangular_root(x)) == expected


@pytest.mark.parametrize("columns", [[ONE, U, V], [ONE, YEAR, YEAR**2], [U, SECONDS, ONE]])
def test_the_root_makes_the_columns_orthonormal(columns):
    x = np.array(columns).T
    root = triangular_root(x)
    q = x @ np.linalg.inv(root)
    assert not np.tril(root, -1).any()
    assert (root.diagonal() > 0).all()
    assert_allclose(q.T @ q, np.eye(3), atol=1e-6)
