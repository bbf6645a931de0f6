"""Profile intervals against the dense likelihood and repeated studies. lme4's are in tests/r/."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import binom, chi2

from lmmediag import MixedMEModel
from tests.mixed import cases


@pytest.mark.parametrize("error", ["exact", "by_row"])
@pytest.mark.parametrize("row", range(5))
def test_the_dense_deviance_rises_by_the_cutoff_at_each_limit(error, row):
    results = cases.model("slope", error).fit(cov_type="information")
    dense, table = (
        cases.dense(results, "slope", error),
        results.variance_table(0.1, method="profile"),
    )

    def rise(free, value):
        first, second, residual, correlation = *np.exp(free[:3]), np.tanh(free[3])
        first, second, residual = (
            value if row == k else v for k, v in enumerate([first, second, residual])
        )
        spread = np.sqrt(first * second)
        covariance = {3: value, 4: value * spread}.get(row, correlation * spread)
        moved = replace(
            dense, ratios=[np.array([[first, covariance], [covariance, second]]) / residual]
        )
        return 2 * (dense.loglik() - moved.loglik(moved.beta, residual))

    start = np.append(np.log(table["estimate"].iloc[:3]), 0.0)
    for limit in table.iloc[row][["lower", "upper"]]:
        found = minimize(
            rise,
            start + np.array([0.5, 0.5, 0, 0]),
            (limit,),
            "L-BFGS-B",
            bounds=[(s - 2, s + 2) for s in start],
        )
        assert_allclose(found.fun, chi2.ppf(0.9, 1), atol=2e-3)


def study(seed, group_sd, n_groups=40):
    rng = np.random.default_rng(seed)
    g, x = np.arange(5 * n_groups) % n_groups, rng.normal(size=5 * n_groups)
    y = rng.normal(x + rng.normal(0, group_sd, n_groups)[g], 0.7)
    data = pd.DataFrame({"g": g, "x": rng.normal(x, 0.5), "y": y})
    return MixedMEModel.from_formula("y ~ me(x, sd=0.5) + (1|g)", data)


def test_the_sandwich_restores_the_coverage_under_error():
    covered = {"sandwich": [], "information": []}
    for seed in range(80):
        for kind, found in covered.items():
            table = study(seed, 0.5).fit(cov_type=kind).variance_table(method="profile")
            found.append((table["lower"] <= [0.25, 0.49]) & (table["upper"] >= [0.25, 0.49]))
    least = binom.ppf(0.005, 80, 0.95)
    assert (np.sum(covered["sandwich"], axis=0) >= least).all()
    assert np.sum(covered["information"], axis=0)[1] < least


def test_the_default_takes_the_profile_only_near_zero():
    kinds = set()
    for seed in range(30):
        results = study(seed, 0.05 + seed / 60).fit()
        default, profile = (results.variance_table(method=m).loc["g"] for m in (None, "profile"))
        assert (
            0 <= default["lower"] <= default["estimate"] < default["upper"] < 4 * profile["upper"]
        )
        if default.equals(profile):
            kinds.add("profile" if default["estimate"] else "zero")
            assert not default["estimate"] > 2 * default["std_err"]
        else:
            kinds.add("chi-squared")
            df = 2 * (default["estimate"] / default["std_err"]) ** 2
            assert_allclose(default[2:], df * default["estimate"] / chi2.ppf([0.975, 0.025], df))
    assert kinds == {"zero", "profile", "chi-squared"}


def test_few_groups_alone_keep_the_chi_squared():
    row = study(0, 9.0, n_groups=4).fit(reml=True).variance_table().loc["g"]
    assert_allclose(row["upper"], 3 * row["estimate"] / chi2.ppf(0.025, 3), rtol=0.03)


def test_a_variance_that_a_shared_error_drives_to_zero_has_a_moderate_limit():
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        g, true = np.arange(300) % 50, rng.normal(size=50)
        y = rng.normal(rng.normal(true, 0.4)[g], 0.7)
        data = pd.DataFrame({"g": g, "x": rng.normal(true, 0.7)[g], "y": y})
        results = MixedMEModel.from_formula("y ~ me(x, sd=0.7, by=g) + (1|g)", data).fit()
        found += [results.variance_table().loc["g", "upper"]] if results.is_singular else []
    assert len(found) > 5 and 0.16 < np.median(found) < 1 and max(found) < 5


def test_a_variance_that_a_shared_error_has_pushed_near_zero_keeps_a_wide_upper_limit():
    g, missed, low = np.repeat(np.arange(50), 6), 0, 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        z, error, effects = rng.normal(size=(3, 50))
        y = rng.normal((z + 0.7 * effects)[g], 0.7)
        data = pd.DataFrame({"g": g, "x": (z + 0.5**0.5 * error)[g], "y": y})
        res = MixedMEModel.from_formula("y ~ me(x, var=0.5, by=g) + (1|g)", data).fit()
        if res.vcomp["g"] < 0.2:
            low, missed = low + 1, missed + (res.variance_table()["upper"]["g"] < 0.49)
    assert low > 30
    assert missed <= 13  # 2.5% of 300, and two standard errors
