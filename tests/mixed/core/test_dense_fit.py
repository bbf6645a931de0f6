"""Fits against the dense oracle, for every design and form of error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.mixed import cases, oracle

EVERY_PAIR = [(design, error) for design in cases.DESIGNS for error in cases.ERRORS]


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("design", "error"), EVERY_PAIR)
def test_fit_is_the_dense_stationary_point(design, error, reml, storage):
    results = cases.model(design, error).fit(reml=reml)
    dense = cases.dense(results, design, error)
    assert results.converged
    oracle.assert_stationary(dense, 1e-8)
    assert_allclose(results.params, dense.beta, rtol=1e-8)
    assert results.scale == pytest.approx(dense.scale, rel=1e-8)
    assert results.llf == pytest.approx(dense.loglik(), abs=1e-8)
    assert_allclose(results.resid, dense.v, atol=1e-8)
    assert_allclose(results.predict(cases.table()), dense.y - dense.v, atol=1e-8)
    expected = dense.sandwich
    if error == "replicates":
        shift = np.linalg.solve(dense.A, (dense.X.T @ dense.C @ dense.X - dense.A) @ dense.beta)
        expected = expected + np.outer(shift, shift) * 2 / cases.pooled_variance(cases.table())[1]
    if error == "reliability":
        expected = expected + _reliability_terms(dense, results.params["x"], design)
    assert_allclose(results.cov_params(), expected, rtol=1e-8, atol=1e-12)


def _reliability_terms(dense, slope, design):
    data = cases.table().assign(**{"g:sub": lambda t: 3 * t["g"] + t["sub"]})
    deviations = data["x"] - data["x"].mean()
    gradient = deviations / (deviations @ deviations)
    parts = gradient * deviations - 1 / len(data)
    sums = [parts, *(parts.groupby(data[g]).sum() for g, _ in cases.DESIGNS[design][1])]
    relative = max(each.var() * len(each) for each in sums)
    cross = -2 * slope * 0.1 * data["x"].var() * dense.X.T @ dense.C @ gradient.to_numpy()
    shift = (dense.X.T @ dense.C @ dense.X - dense.A) @ dense.beta
    shift, cross = np.linalg.solve(dense.A, np.column_stack([shift, cross])).T
    return relative * np.outer(shift, shift) + np.outer(shift, cross) + np.outer(cross, shift)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("error", ["constant", "shared_product"])
def test_the_oracles_score_is_the_slope_of_its_likelihood(error, reml):
    dense = cases.dense(cases.fitted("tangled", error, reml), "tangled", error)
    dense = dense.at(1.2 * dense.theta)
    slopes = [
        (dense.at(dense.theta + move).loglik() - dense.at(dense.theta - move).loglik()) / 2e-5
        for move in 1e-5 * np.eye(len(dense.theta))
    ]
    assert_allclose(dense.score(dense.beta, dense.scale), slopes, atol=1e-7)


@pytest.mark.parametrize("design", ["one", "nested", "crossed", "slope"])
def test_information_covariance_is_the_papers(design):
    results = cases.model(design, "constant").fit(cov_type="information")
    dense = cases.dense(results, design, "constant")
    assert_allclose(results.cov_params(), dense.scale * np.linalg.inv(dense.A), rtol=1e-8)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("error", ["exact", "constant", "by_row", "shared"])
@pytest.mark.parametrize("design", ["one", "uncorrelated", "nested", "crossed"])
def test_zare_and_newton_reach_the_same_point(design, error, reml):
    zare = cases.fitted(design, error, reml)
    newton = cases.model(design, error).fit(reml=reml, method="newton")
    assert (zare.method, newton.method) == ("zare", "newton")
    assert_allclose(newton.vcomp, zare.vcomp, rtol=1e-7)
    assert_allclose(newton.params, zare.params, rtol=1e-7)


def test_the_plain_iteration_of_the_paper_converges_to_the_fit():
    results = cases.fitted("crossed", "constant")
    dense = cases.dense(results, "crossed", "constant").at(np.ones(2))
    for _ in range(60):
        whitened_noise = dense.C @ dense.noise(dense.beta) @ dense.C
        factors = [
            (dense.v @ W @ dense.v - np.sum(whitened_noise * W))
            / (dense.scale * np.sum(dense.C * W))
            for W in dense.directions
        ]
        dense = dense.at(dense.theta * factors)
    assert_allclose(results.vcomp, dense.scale * dense.theta, rtol=1e-7)


@pytest.mark.parametrize("design", ["slope", "tangled"])
def test_ranef_is_the_dense_prediction(design):
    results = cases.fitted(design, "constant")
    dense = cases.dense(results, design, "constant")
    effects = dense.effects(dense.beta)
    for factor, table in results.ranef().items():
        assert_allclose(table.to_numpy().ravel(), effects[dense.factors == factor], atol=1e-8)


@pytest.mark.parametrize("error", ["exact", "by_row", "shared_product"])
@pytest.mark.parametrize("design", ["none", "deep", "crossed"])
def test_residuals_of_each_kind_and_scale(design, error):
    results = cases.fitted(design, error)
    dense = cases.dense(results, design, error)
    N, r_ii = dense.noise(dense.beta), np.diag(dense.R)
    deleted = (dense.Q - (dense.v**2 - np.diag(dense.RNR)) / r_ii) / (dense.n - dense.p - 1)
    to_marginal = dense.V @ dense.R
    kinds = {
        "conditional": (dense.v, np.ones(dense.n), r_ii, np.diag(dense.RNR)),
        "marginal": (
            dense.y - dense.X @ dense.beta,
            np.diag(dense.V),
            np.diag(to_marginal @ dense.V),
            np.diag(to_marginal @ N @ to_marginal.T),
        ),
    }
    for kind, (raw, response, own, noise) in kinds.items():
        variances = {
            "raw": 1.0,
            "pearson": dense.scale * response + np.diag(N),
            "internal": dense.s2 * own + noise,
            "external": deleted * own + noise,
        }
        for scaling, variance in variances.items():
            assert_allclose(results.residuals(kind, scaling), raw / np.sqrt(variance), atol=1e-8)


def test_the_oracle_finds_the_same_maximum_from_elsewhere():
    results = cases.fitted("slope", "by_row")
    dense = cases.dense(results, "slope", "by_row")
    assert_allclose(oracle.maximize(dense.at(0.8 * dense.theta)).theta, dense.theta, rtol=1e-8)
