"""Standard errors of the variances, and what an error variance from replicates adds."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

from lmmediag import MixedMEModel
from tests.mixed.influence.test_local_influence import displacement


def variance_rows(truth):
    """The table's labels for σ² and the free entries of σ²Γ."""
    labels, names = ["Residual"], iter(truth.results.vcomp.index)
    terms = [[next(names) for _ in block] for block in truth.dense.ratios]
    for t, i, j in truth.dense.entries:
        labels.append(terms[t][i] if i == j else f"cov({terms[t][j]}, {terms[t][i]})")
    return labels


@pytest.mark.parametrize(
    ("design", "error"),
    [("none", "exact"), ("slope", "exact"), ("tangled", "exact"), ("slope", "shared")],
)
def test_standard_errors_invert_the_observed_information(design, error):
    truth = displacement(design, error)
    results = truth.results if error == "exact" else truth.results.model.fit(cov_type="information")
    table = results.variance_table().loc[variance_rows(truth)]
    assert_allclose(table["estimate"], truth.point[truth.dense.p :])
    expected = np.sqrt(np.diag(inv(-truth.slopes)))[truth.dense.p :]
    assert_allclose(table["std_err"], expected, rtol=1e-4)
    assert_allclose(results.bse_re, table.loc[results.vcomp.index, "std_err"])


def test_reml_standard_errors_of_a_balanced_design_are_the_anovas():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    data = pd.DataFrame({"y": y.ravel(), "g": np.arange(60) // 5})
    table = MixedMEModel.from_formula("y ~ 1 + (1|g)", data).fit(reml=True).variance_table(0.1)
    between, within = 5 * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    spread = np.sqrt(2 * between**2 / 11 + 2 * within**2 / 48) / 5
    assert_allclose(table.loc["g"][:2], [(between - within) / 5, spread], rtol=1e-6)
    exact = 48 * within / chi2.isf([0.05, 0.95], 48)
    assert_allclose(table.loc["Residual"], [within, within / 24**0.5, *exact], rtol=1e-6)


def test_a_correlation_has_a_delta_method_error_and_a_fisher_interval():
    truth = displacement("slope", "exact")
    first, cross, second = truth.point[-3:]
    rho = cross / np.sqrt(first * second)
    gradient = rho * np.array([-0.5 / first, 1 / cross, -0.5 / second])
    error = np.sqrt(gradient @ inv(-truth.slopes)[-3:, -3:] @ gradient)
    limits = np.tanh(np.arctanh(rho) + norm.ppf([0.025, 0.975]) * error / (1 - rho**2))
    found = truth.results.variance_table().loc["corr(g, w|g)"]
    assert_allclose(found, [rho, error, *limits], rtol=1e-4)


def study(rng, n_groups=60, size=5):
    """One row in six has a second reading."""
    n = n_groups * size
    true, g = np.random.default_rng(0).normal(size=n), np.arange(n) // size
    y = true + rng.normal(0, 0.8, n_groups)[g] + rng.normal(0, 0.8, n)
    first, second = true + rng.normal(0, 0.6, (2, n))
    second[np.arange(n) % 6 > 0] = np.nan
    return pd.DataFrame({"y": y, "x1": first, "x2": second, "g": g})


@pytest.mark.parametrize("covariate", ["me(x1, sd=0.6)", "me(replicates(x1, x2))"])
def test_sandwich_errors_are_the_spread_over_repeated_studies(covariate):
    rng, estimates, errors = np.random.default_rng(1), [], []
    for repeat in range(300):
        data = study(rng, n_groups=400)
        results = MixedMEModel.from_formula(f"y ~ {covariate} + (1|g)", data).fit()
        estimates.append([results.params["x1"], results.vcomp["g"], results.scale])
        if repeat < 20:
            errors.append([results.bse["x1"], *results.variance_table()["std_err"]])
    # A standard deviation from 300 draws is itself uncertain by 4%.
    assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.15)
    assert_allclose(np.mean(estimates, axis=0), [1, 0.64, 0.64], rtol=0.02)
    papers = results.model.fit(cov_type="information")
    too_small = [papers.bse["x1"], papers.variance_table().loc["Residual", "std_err"]]
    assert (too_small < 0.85 * np.std(estimates, axis=0)[::2]).all()


def test_replicates_add_the_variance_of_their_estimate_to_the_standard_errors():
    data = study(np.random.default_rng(2))
    readings = data[["x1", "x2"]]
    pooled, df = readings.var(axis=1).mean(), readings["x2"].count()

    def known(factor):
        stated = data.assign(x1=readings.mean(axis=1), v=factor * pooled / readings.count(axis=1))
        return MixedMEModel.from_formula("y ~ me(x1, var=v) + (1|g)", stated).fit()

    def estimates(results):
        return np.array([results.params["x1"], results.vcomp["g"], results.scale])

    def errors(results):
        return np.array([results.bse["x1"], *results.variance_table()["std_err"]])

    replicated = MixedMEModel.from_formula("y ~ me(replicates(x1, x2)) + (1|g)", data).fit()
    assert_allclose(estimates(replicated), estimates(known(1)), rtol=1e-8)
    slopes = (estimates(known(1.001)) - estimates(known(0.999))) / 0.002
    added = errors(replicated) ** 2 - errors(known(1)) ** 2
    assert_allclose(added[1:], 2 / df * slopes[1:] ** 2, rtol=1e-3)
    # The coefficients' sandwich holds the variance ratios.
    assert added[0] == pytest.approx(2 / df * slopes[0] ** 2, rel=0.1)
