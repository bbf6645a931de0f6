import ast
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lmmediag.eiv import LinearMEModel
from lmmediag.exceptions import DeletionWarning, LmmediagError
from lmmediag.support.parallel import replicate_rng
from tests.eiv.samples import RATIO, curvature, linear_sample

FORMULA = "y ~ a + b + z"
DATA = linear_sample()
ORDER = ["y", "Intercept", "a", "b", "z"]
T = RATIO.reindex(index=ORDER, columns=ORDER, fill_value=0).to_numpy()
Z = DATA.assign(Intercept=1.0)[ORDER].to_numpy()


def fit(data=DATA, formula=FORMULA, cov_type="sandwich", **options):
    options = options or {"error_ratio": RATIO}
    return LinearMEModel.from_formula(formula, data, **options).fit(cov_type=cov_type)


def dense_estimate(z=Z, t=T, weights=1.0):
    values, vectors = np.linalg.eig(np.linalg.solve((z.T * weights) @ z, t))
    a = vectors[:, np.argmax(values.real)].real
    return -a[1:] / a[0]


def criterion(beta):
    a = np.r_[1, -np.asarray(beta)]
    return np.sum((Z @ a) ** 2) / (a @ T @ a)


def test_estimate_minimizes_the_weighted_distance():
    results = fit()
    best = optimize.minimize(criterion, np.zeros(4) + 0.5)
    assert_allclose(results.params, best.x, atol=1e-5)
    assert results.scale == pytest.approx(best.fun / 26)
    # The predicted true values satisfy the relation, and only mismeasured columns move.
    a = np.r_[1, -results.params]
    response_error = results.resid * (T[0] @ a) / (a @ T @ a)
    assert_allclose(results.predicted_exog @ results.params, DATA["y"] - response_error)
    assert results.predicted_exog["z"].equals(DATA["z"])


def test_one_covariate_is_deming_regression():
    (sxx, sxy), (_, syy) = np.cov(DATA["a"], DATA["y"])
    gap = syy - 2.5 * sxx
    results = fit(formula="y ~ a", error_ratio={"y": 5, "a": 2})
    assert results.params["a"] == pytest.approx((gap + np.sqrt(gap**2 + 10 * sxy**2)) / (2 * sxy))
    assert "Deming" in str(results.summary())


def test_exact_response_is_inverse_regression():
    inverse = smf.ols("a ~ y", DATA).fit()
    results = fit(formula="y ~ a", error_ratio={"y": 0, "a": 1})
    assert results.params["a"] == pytest.approx(1 / inverse.params["y"])


def test_exact_covariates_give_ols():
    ours, ols = fit(cov_type="information", error_ratio={"y": 1}), smf.ols(FORMULA, DATA).fit()
    assert_allclose(ours.conf_int(), ols.conf_int(), rtol=1e-9)
    assert_allclose(fit(error_ratio={"y": 3}).bse, ols.HC1_se, rtol=1e-9)
    mine, theirs = ours.influence(), ols.get_influence()
    pd.testing.assert_frame_equal(mine.summary_frame(), theirs.summary_frame(), rtol=1e-9)
    pd.testing.assert_frame_equal(ours.outlier_test(), ols.outlier_test(), rtol=1e-9)
    for name in ("params_not_obsi", "sigma2_not_obsi", "resid_press", "cooks_distance", "dfbeta"):
        assert_allclose(getattr(mine, name), getattr(theirs, name), rtol=1e-8)
    for by in (None, "site"):
        assert_allclose(ours.influence(by, "approx").dfbeta, ours.influence(by).dfbeta)
        assert_allclose(ours.influence(by).d2, ours.influence(by).d1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("by", [None, "site", [[101, 105], [105, 106, 107]]])
def test_deletion_equals_refits(by, seed):
    data = linear_sample(15, seed, scale=0.5)
    data.loc[103, "y"] += 10 * seed  # far enough to turn the relation
    results = fit(data, cov_type="information")
    influence = results.influence(by)
    sets = data.groupby(by).groups.values() if by == "site" else by or data.index
    refits = [results.refit(drop=rows) for rows in sets]
    changes = np.array([results.params - refit.params for refit in refits])
    assert_allclose(influence.dfbeta, changes, rtol=1e-8, atol=1e-11)
    assert_allclose(influence.sigma2_not_obsi, [refit.scale for refit in refits], rtol=1e-8)
    d1 = np.sum(changes @ np.linalg.inv(results.cov_params()) * changes, axis=1) / 4
    assert_allclose(influence.d1, d1, rtol=1e-7)


def test_deleting_a_point_on_the_line_can_turn_it():
    # The two far points have no residual, yet without one the cloud is taller than it is wide.
    data = pd.DataFrame({"a": [3.0, -3, 0, 0, 0.5, 0.5], "y": [0.0, 0, 2.8, -2.8, 0, 0]})
    results = fit(data, "y ~ 0 + a", error_ratio={"y": 1, "a": 1})
    with pytest.warns(DeletionWarning, match="any one of 0, 1 "):
        assert results.influence().dfbeta["a"].isna().tolist() == [True] * 2 + [False] * 4


def test_influence_function_is_the_derivative_in_the_case_weight():
    step = 1e-6 * np.eye(30)
    slopes = [(dense_estimate(weights=1 + h) - dense_estimate(weights=1 - h)) / 2e-6 for h in step]
    assert_allclose(fit().influence().influence_function, 30 * np.array(slopes), atol=1e-6)


def perturbed(scheme, w):
    z, t = Z.copy(), T.copy()
    if scheme == "case_weight":
        return dense_estimate(weights=1 + w)
    if scheme == "response":
        z[:, 0] += w * np.std(Z @ np.r_[1, -dense_estimate()], ddof=1)
    elif scheme == "covariate":
        z[:, 2] += w * DATA["a"].std()
    else:
        t[2:4, 2:4] += [[2 * w[0], w[1]], [w[1], 2 * w[2]]]
    return dense_estimate(z, t)


@pytest.mark.parametrize("params", ["all", ["a", "z"]])
@pytest.mark.parametrize("scheme", ["case_weight", "response", "covariate", "error_covariance"])
def test_curvature_equals_second_differences_of_refits(scheme, params):
    results = fit()
    covariate = "a" if scheme == "covariate" else None
    local = results.local_influence(scheme, covariate=covariate, params=params)

    def displacement(w):
        beta = perturbed(scheme, w)

        def profiled(b):
            intercept = np.mean(Z @ [1, 0, -beta[1], -b, -beta[3]])
            return criterion([intercept, beta[1], b, beta[3]])

        if params == "all":
            value = criterion(beta)
        else:
            value = optimize.minimize_scalar(profiled, bracket=(beta[2] - 0.01, beta[2])).fun
        return (value - criterion(results.params)) / results.scale

    assert curvature(displacement, local.dmax) == pytest.approx(local.cmax, rel=1e-4)
    second = np.eye(len(local.dmax))[1]
    assert curvature(displacement, second) == pytest.approx(local.total.iloc[1], rel=1e-3)


def test_intervals_and_the_outlier_test_hold_their_levels():
    covered, alarms = [], []
    for seed in range(150):
        data = linear_sample(150, seed, scale=0.4)
        results = fit(data)
        errors = [results.bse["a"], fit(data, cov_type="information").bse["a"]]
        covered.append(abs(results.params["a"] - 2) < stats.t.ppf(0.9, 146) * np.array(errors))
        alarms.append((results.outlier_test()["unadj_p"] < 0.05).mean())
    assert_allclose(np.mean(covered, axis=0), 0.8, atol=0.1)  # three standard errors
    assert np.mean(alarms) == pytest.approx(0.05, abs=0.005)


def test_known_variances_fix_the_scale_and_test_the_fit():
    known = fit(me_cov=0.1 * RATIO)
    assert_allclose(known.params, fit().params)
    assert known.scale == 1
    facts = known.summary().tables[0]["value"]
    assert facts["Lack of fit, p"] == pytest.approx(
        stats.chi2.sf(criterion(known.params) / 0.1, 26)
    )
    assert "MixedMEModel" not in str(known.summary())
    assert "MixedMEModel" in str(fit(me_cov=0.01 * RATIO).summary())


def test_ways_to_state_the_same_errors():
    errors = {"y": 0.1, "a": 0.06}
    expected = fit(me_cov=errors).conf_int()
    exog = DATA.assign(Intercept=1.0)[ORDER[1:]]
    for results in (
        fit(formula="y ~ me(a, var=0.06) + b + z", me_cov={"y": 0.1}),
        fit(formula="y ~ me(a) + b + z", me_cov=pd.Series(errors)),
        LinearMEModel(DATA["y"], exog, me_cov=errors).fit(),
        LinearMEModel(Z[:, 0], Z[:, 1:], me_cov={"y": 0.1, "x1": 0.06}).fit(),
    ):
        assert_allclose(results.conf_int(), expected)


def test_units_origins_order_and_labels_change_nothing():
    units = pd.Series({"y": 1e4, "a": 1e-7, "b": 1e7})
    moved = DATA.assign(**(DATA[units.index] * units), z=DATA["z"] + 1e7).iloc[::-1]
    moved.index = pd.MultiIndex.from_arrays([moved["site"], np.ones(30)])
    results, plain = fit(moved, error_ratio=RATIO * np.outer(units, units) * 7), fit()
    names = ["d1", "d2", "d3", "leverage", "student_resid", "dfb_a"]
    frame = results.influence().summary_frame(names)
    assert frame.index.equals(moved.index)
    assert_allclose(frame.iloc[::-1], plain.influence().summary_frame(names), rtol=1e-5)
    assert_allclose(results.tvalues.iloc[1:], plain.tvalues.iloc[1:], rtol=1e-6)
    for params in ("all", "a"):
        cmax = [each.local_influence(params=params).cmax for each in (results, plain)]
        assert cmax[0] == pytest.approx(cmax[1], rel=1e-6)


def test_missing_rows_offsets_and_prediction_after_pickling():
    data = DATA.assign(b=DATA["b"].mask(DATA.index == 104))
    results = pickle.loads(pickle.dumps(fit(data, "y ~ a + b + offset(z)")))
    expected = fit(DATA.drop(104).assign(y=DATA["y"] - DATA["z"]), "y ~ a + b")
    assert_allclose(results.params, expected.params)
    assert results.summary().tables[0].loc["Dropped for missing values", "value"] == 1
    assert_allclose(results.predict(data).drop(104), results.fittedvalues)
    assert np.isnan(results.predict(data)[104])
    assert_allclose(results.predict() + results.resid, DATA["y"].drop(104))


def test_the_only_row_of_a_level_is_nan_with_one_warning():
    results = fit(DATA.assign(g=DATA.index == 110), "y ~ a + b + z + g")
    with pytest.warns(DeletionWarning, match="Deleting 110 leaves") as caught:
        frame = results.influence().summary_frame("all")
    assert len(caught) == 1
    assert frame.loc[110, ["d1", "d2", "dfb_a"]].isna().all()
    assert frame.drop(110).notna().all(axis=None)
    assert "single row" in str(results.summary())
    with pytest.warns(DeletionWarning, match="Deleting t leaves"):
        assert results.influence("site").d1.isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("variant", ["functional", "structural"])
def test_simulated_data_come_from_the_fit(variant):
    results = fit(linear_sample(20_000, scale=0.5))
    simulator = results._simulator(results.influence())
    again = simulator.fit.on(*simulator.simulate(replicate_rng(0, 0), variant))
    assert (np.abs(again.params - results.params) < 4 * results.bse).all()
    assert again.scale == pytest.approx(results.scale, rel=0.04)
    if variant == "structural":
        assert_allclose(np.cov(again.exog.T), np.cov(simulator.fit.exog.T), atol=0.05)


def test_envelope_and_plots_find_a_planted_outlier():
    results = fit(DATA.assign(y=DATA["y"] + 6 * (DATA.index == 107)))
    envelope = results.envelope(["student_resid", "d1"], n_sim=39, seed=0)
    assert envelope.flagged("student_resid").tolist() == [107]
    assert results.outlier_test(cutoff=0.05).index.tolist() == [107]
    assert results.envelope("d1", by="site", n_sim=9, seed=0).pvalues.index.tolist() == [*"pqrst"]
    figure = results.plot_diagnostics(fig=Figure())
    assert [ax.texts[0].get_text() for ax in figure.axes[:2]] == ["107", "107"]
    table = results.influence().summary().tables[1]
    assert "standard_resid" in table.loc[107, "beyond"]


BOTH = {"y": 1, "a": 1}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"subset": None}, "error_ratio="),
        ("y ~ a", {"error_ratio": BOTH, "me_cov": BOTH}, "one of two ways"),
        ("y ~ a", {"error_ratio": 2}, "must name its covariates"),
        ("y ~ a", {"error_ratio": {"a": 1}}, "must include the response 'y'"),
        ("y ~ a", {"error_ratio": {"y": 1, "A": 1}}, "Did you mean 'a'"),
        ("y ~ a", {"error_ratio": {"y": 1, "a": -1}}, "negative"),
        ("y ~ a", {"error_ratio": {"y": 0, "a": 0}}, "must be positive"),
        ("y ~ a", {"error_ratio": {"y": 1, "Intercept": 1}}, "constant"),
        ("y ~ a + I(a^2)", {"error_ratio": BOTH}, "uses it too"),
        ("y ~ a * z", {"error_ratio": BOTH}, "a:z uses it too"),
        ("y ~ site", {"error_ratio": {"y": 1, "site[T.q]": 1}}, "part of a factor"),
        ("y ~ a + (1|site)", {"error_ratio": BOTH}, "no random effects"),
        ("y ~ me(a)", {"error_ratio": {"y": 1}}, "Add 'a' to error_ratio"),
        ("y ~ me(a, var=1)", {"error_ratio": {"y": 1}}, "states a known variance"),
        ("y ~ me(a, var=1, by=site)", {"me_cov": {"y": 1}}, "is shared by rows"),
        ("I(2 * a) ~ a", {"error_ratio": {"I(2*a)": 1, "a": 1}}, "exact linear function"),
    ],
)
def test_bad_models(formula, options, message):
    with pytest.raises(LmmediagError, match=message):
        fit(formula=formula, **options)


@pytest.mark.parametrize("height", [1, 2])
def test_a_round_or_upright_cloud_has_no_slope(height):
    data = pd.DataFrame({"a": [1.0, -1, 0, 0], "y": [0.0, 0, height, -height]})
    with pytest.raises(LmmediagError, match="vertical or not unique"):
        fit(data, "y ~ a", error_ratio=BOTH)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.refit(drop=1), "No row of the fit is labelled 1"),
        (lambda r: r.influence("sites"), "Did you mean 'site'"),
        (lambda r: r.influence("site").dffits, "single rows only"),
        (lambda r: r.influence(method="quick"), "Unknown method"),
        (lambda r: r.local_influence("covariate"), "one of: a, b, z"),
        (lambda r: r.local_influence("covariate", covariate="Intercept"), "Unknown covariate"),
        (lambda r: r.local_influence("response", covariate="a"), "goes with the scheme"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(LmmediagError, match=message):
        call(fit())


def test_a_plot_of_residuals_needs_single_rows():
    with pytest.raises(LmmediagError, match=r"single rows only.*without by="):
        fit().influence(by="site").plot_influence()


def test_the_residual_plot_of_a_correct_model_is_level():
    rng = np.random.default_rng(0)
    true = rng.normal(size=2000)
    data = pd.DataFrame({"x": rng.normal(true), "y": rng.normal(2 * true)})
    results = LinearMEModel.from_formula("y ~ x", data, error_ratio={"y": 1, "x": 1}).fit()
    assert results.fittedvalues.corr(results.resid) < -0.5
    axes = results.plot_diagnostics(fig=Figure()).axes[0]
    assert abs(np.corrcoef(max((line.get_xydata() for line in axes.lines), key=len).T)[0, 1]) < 0.05


@pytest.mark.parametrize("right", ["x + sex", "x + male", "me(x) + sex", "me(x, sd=0.1) + sex"])
def test_the_advice_on_stating_errors_can_be_followed(right):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=40), "sex": ["f", "m"] * 20, "male": [0, 1] * 20})
    data["y"] = rng.normal(data.x)
    with pytest.raises(LmmediagError) as refusal:
        LinearMEModel.from_formula(f"y ~ {right}", data)
    keyword, value = re.search(r"(\w+)=({.*?})", str(refusal.value)).groups()
    model = LinearMEModel.from_formula(f"y ~ {right}", data, **{keyword: ast.literal_eval(value)})
    assert model.fit().summary().tables["Measurement error"].index.tolist() == ["y", "x"]
