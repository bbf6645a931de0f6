"""Prediction errors against dense matrices, and simulated responses against their model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import t

from lmmediag import LmmediagError, MixedMEModel
from tests.mixed.trial import fitted, trial


def random_columns(data, factors):
    by_g, by_h = np.eye(15)[data.g] * ("g" in factors), np.eye(7)[data.h] * ("h" in factors)
    slopes = (by_g[:, :, None] * np.c_[np.ones(len(data)), data.x][:, None]).reshape(len(data), -1)
    return np.hstack([slopes, by_h])


@pytest.mark.parametrize("plain_limit", [0, 128])
@pytest.mark.parametrize("factors", [[], ["g"], ["h"], ["g", "h"]])
@pytest.mark.parametrize("error", [0.0, 0.16])
def test_errors_are_those_of_the_dense_predictor(error, factors, plain_limit, monkeypatch):
    monkeypatch.setattr("lmmediag.mixed.core.algebra.space.PLAIN_LIMIT", plain_limit)
    data, new = trial(), trial(8, 1).assign(g=[0, 3, 3, 14, 5, 14, 9, 1])
    formula = f"y ~ x + me(z1, var={error}) + (x|g) + (1|h)"
    res = MixedMEModel.from_formula(formula, data, weights="w").fit()
    cov, x, u = res.cov_re.to_numpy(), res.model.exog, random_columns(data, "gh")
    prior = block_diag(np.kron(np.eye(15), cov[:2, :2]), cov[2, 2] * np.eye(7))
    precision = np.linalg.inv(u @ prior @ u.T + np.diag(res.scale / data.w))
    noise, asked = error * res.params["z1"] ** 2, random_columns(new, factors)
    smoother = asked @ prior @ u.T @ precision
    moved = np.c_[np.ones(8), new.x, new.z1] - smoother @ x
    information = x.T @ precision @ x - np.trace(precision) * np.diag([0, 0, error])
    through_beta = moved @ np.linalg.solve(information, x.T @ precision)
    variance = (
        moved @ res.cov_params().to_numpy() @ moved.T + (asked - smoother @ u) @ prior @ asked.T
    )
    variance += noise * (smoother + 2 * through_beta) @ smoother.T
    left_out = random_columns(new, "gh") - asked
    found = res.get_prediction(new, random=factors or False, allow_new_levels=True)
    assert_allclose(found.se_mean**2, variance.diagonal(), rtol=1e-7)
    extra = (left_out @ prior @ left_out.T).diagonal() + res.scale / new.w
    assert_allclose(found.se_obs**2, variance.diagonal() + extra, rtol=1e-7)


def test_without_random_terms_it_is_weighted_least_squares():
    res, new = fitted("y ~ a + x", "w", reml=True, ddf="satterthwaite"), trial(5, 1)
    theirs = (
        smf.wls("y ~ a + x", trial(), weights=trial().w).fit().get_prediction(new, weights=new.w)
    )
    ours = res.get_prediction(new).summary_frame(0.1)
    pd.testing.assert_frame_equal(ours, theirs.summary_frame(0.1).set_axis(new.index), rtol=1e-5)


def test_a_new_response_in_a_balanced_design_has_satterthwaites_df():
    rng = np.random.default_rng(0)
    y = 2 * rng.normal(size=(6, 1)) + rng.normal(size=(6, 4))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(range(6), 4)})
    between, within = y.mean(axis=1).var(ddof=1) * 7 / 6, y.var(axis=1, ddof=1).mean() * 3 / 4
    df = (between + within) ** 2 / (between**2 / 5 + within**2 / 18)
    for ddf in ("satterthwaite", "kenward-roger"):
        res = MixedMEModel.from_formula("y ~ 1 + (1|g)", data).fit(reml=True, ddf=ddf)
        upper = res.get_prediction(random=False).summary_frame()["obs_ci_upper"]
        assert_allclose(upper, y.mean() + t.ppf(0.975, df) * np.sqrt(between + within))


@pytest.mark.parametrize("random", [True, False])
def test_incomplete_rows_are_nan_and_the_others_stand(random):
    res, new = fitted("y ~ a + x + (x|g)", ddf="satterthwaite"), trial().head(4).copy()
    whole = res.get_prediction(new, random=random).summary_frame()
    new.loc[102, "x"] = np.nan
    table = res.get_prediction(new, random=random).summary_frame()
    assert table.loc[102].isna().all()
    pd.testing.assert_frame_equal(table.drop(102), whole.drop(102))
    pd.testing.assert_frame_equal(res.get_prediction(random=random).summary_frame().head(4), whole)


def test_a_weighted_fit_asks_for_the_new_weights():
    res, new = fitted("y ~ x + (1|g)", "w"), {"x": [1.0], "g": [2]}
    with pytest.raises(LmmediagError, match="weights=1"):
        res.get_prediction(new)
    with pytest.raises(LmmediagError, match="above zero"):
        res.get_prediction(new, weights=0)
    found = res.get_prediction(new, weights=4)
    assert_allclose(found.se_obs**2 - found.se_mean**2, res.scale / 4)


def test_simulated_responses_have_the_models_mean_and_covariance():
    res, data = fitted("y ~ x + offset(z1) + (x|g)", "w"), trial()
    draws, u = res.simulate(4000, seed=0), random_columns(data, "g")[:, :30]
    covariance = u @ np.kron(np.eye(15), res.cov_re) @ u.T + np.diag(res.scale / data.w)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), draws.sub(res.predict(random=False), axis=0)
    )
    assert np.abs(white.mean(axis=1)).max() < 0.07
    assert np.abs(np.cov(white) - np.eye(150)).max() < 0.1
    assert draws.index.equals(data.index)


@pytest.mark.parametrize("error", ["sd=0.5", "sd=1.5 * se"])
def test_under_error_the_same_model_describes_a_simulated_response(error):
    formula, data = f"y ~ me(z1, {error}) + (1|g)", trial(500)
    res = MixedMEModel.from_formula(formula, data, weights="w").fit()
    draws = res.simulate(150, seed=0)
    fits = [
        MixedMEModel.from_formula(formula, data.assign(y=draws[k]), weights="w").fit()
        for k in draws
    ]
    assert np.mean([fit.params["z1"] for fit in fits]) == pytest.approx(res.params["z1"], rel=0.02)
    assert np.mean([fit.scale for fit in fits]) == pytest.approx(res.scale, rel=0.03)


def test_shares_under_error_are_those_of_the_true_covariate():
    rng = np.random.default_rng(0)
    g, z = np.repeat(range(4000), 5), rng.normal(size=20000)
    y = rng.normal(z + rng.normal(size=4000)[g])
    data = pd.DataFrame({"y": y, "x": rng.normal(z, 0.7), "g": g, "w": rng.uniform(1, 1.2, 20000)})
    res = MixedMEModel.from_formula("y ~ me(x, sd=0.7) + (1|g)", data, weights="w").fit()
    shares = res.rsquared_marginal, res.rsquared_conditional, res.icc
    assert_allclose(shares, [1 / 3, 2 / 3, 1 / 2], atol=0.025)
