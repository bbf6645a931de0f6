"""Standard errors when the error variance is a share of the covariate's sample variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel, MixedMEResults
from tests.mixed import cases
from tests.mixed.oracle import indicators


def test_without_random_effects_the_slope_is_least_squares_over_the_reliability():
    """With normal data that estimate's standard error is known, and so is the variance's."""
    rng, n = np.random.default_rng(0), 200_000
    true = rng.normal(size=n)
    data = pd.DataFrame({"x": rng.normal(true, 0.5**0.5), "y": rng.normal(true, 0.7)})
    naive = MixedMEModel.from_formula("y ~ x", data).fit()
    results = MixedMEModel.from_formula("y ~ me(x, reliability=2/3)", data).fit()
    assert results.params["x"] == pytest.approx(1.5 * naive.params["x"], rel=1e-4)
    assert results.bse["x"] == pytest.approx(1.5 * naive.bse["x"], rel=0.01)

    # σ² = s_yy − 1.5 s_xy²/s_xx, and a sample covariance matrix is Wishart.
    moments, slope = data.cov().to_numpy(), naive.params["x"]
    product = np.array([[1.5 * slope**2, -1.5 * slope], [-1.5 * slope, 1.0]]) @ moments
    expected = np.sqrt(2 * np.trace(product @ product) / n)
    assert results.variance_table().loc["Residual", "std_err"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("design", ["one", "slope", "crossed"])
def test_a_shared_reliability_in_an_interaction_is_the_dense_sandwich(design, monkeypatch):
    data = cases.table()
    groups, levels = indicators(data["g"]), data.groupby("g")["level"].first().to_numpy()
    variance, loadings = 0.05 * levels.var(ddof=1), {"level": 1, "level:w": data["w"].to_numpy()}
    monkeypatch.setitem(cases.ERRORS, "own", "me(level, reliability=0.95, by=g) * w")
    monkeypatch.setattr(cases, "error_sources", lambda *_: ([(loadings, groups)], [variance]))
    results = cases.model(design, "own").fit()
    dense = cases.dense(results, design, "own")

    deviations = levels - levels.mean()
    gradient = deviations / (deviations @ deviations)
    relative = np.var(gradient * deviations, ddof=1) * len(levels)
    slopes = results.params["level"] + results.params["level:w"] * data["w"].to_numpy()
    cross = -2 * variance * dense.X.T @ dense.C @ (slopes * (groups @ gradient))
    shift = (dense.X.T @ dense.C @ dense.X - dense.A) @ dense.beta
    shift, cross = np.linalg.solve(dense.A, np.column_stack([shift, cross])).T
    extra = relative * np.outer(shift, shift) + np.outer(shift, cross) + np.outer(cross, shift)
    assert_allclose(results.cov_params(), dense.sandwich + extra, rtol=1e-8, atol=1e-12)


def test_a_two_valued_covariate_keeps_a_positive_covariance():
    """Its sample variance looks certain, which the stated error contradicts."""
    rng = np.random.default_rng(0)
    x = np.tile([-1.0, 1.0], 100)
    data = pd.DataFrame({"x": x, "y": rng.normal(x, 1.1)})
    results = MixedMEModel.from_formula("y ~ me(x, reliability=0.55)", data).fit()
    assert np.linalg.eigvalsh(results.cov_params()).min() > 0


def test_a_reliability_of_one_is_no_error():
    data = cases.table()
    exact = MixedMEModel.from_formula("y ~ x + me(z, var=0.1) + (1|g)", data).fit()
    formula = "y ~ me(x, reliability=1) + me(z, var=0.1) + (1|g)"
    results = MixedMEModel.from_formula(formula, data).fit()
    assert_allclose(results.bse, exact.bse, rtol=1e-8)
    assert_allclose(results.bse_re, exact.bse_re, rtol=1e-6)


def test_the_standard_errors_survive_saving_and_follow_a_refit(tmp_path):
    results = cases.fitted("one", "reliability")
    results.save(tmp_path / "fit")
    assert_allclose(MixedMEResults.load(tmp_path / "fit").bse, results.bse, rtol=1e-10)
    assert_allclose(results.refit(drop=[0]).bse, results.bse, rtol=0.1)
