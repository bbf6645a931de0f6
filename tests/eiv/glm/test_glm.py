import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit

from lmmediag.eiv import GLMMEModel
from lmmediag.exceptions import DeletionWarning, ErrorVarianceError, FitError, LmmediagError
from lmmediag.support.parallel import replicate_rng
from tests.eiv.samples import curvature, glm_sample

pytestmark = pytest.mark.filterwarnings("ignore:The default method removes")

FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gaussian": sm.families.Gaussian(),
}
METHODS = ["stefanski", "stein", "quasi", "em", "corrected_score"]
CASES = [(f, m) for f in FAMILIES for m in METHODS if (f, m) != ("binomial", "corrected_score")]
FORMULA = "y ~ me(a) + me(b) + z"
ME_COV = pd.DataFrame([[0.15, 0.03], [0.03, 0.12]], ["a", "b"], ["a", "b"])
U = np.pad(ME_COV.to_numpy(), 1)


def fit(family, method="stefanski", data=None, formula=FORMULA, me_cov=ME_COV, **options):
    data = glm_sample(family) if data is None else data
    me_cov = me_cov if "me(a)" in formula else None
    model = GLMMEModel.from_formula(formula, data, family=FAMILIES[family], me_cov=me_cov)
    return model.fit(method, **options)


def arrays(family):
    data = glm_sample(family)
    return data["y"].to_numpy(float), sm.add_constant(data[["a", "b", "z"]].to_numpy())


def ordinary(family, y, x, **options):
    return sm.GLM(y, x, FAMILIES[family], **options).fit(tol=1e-13)


def calibrated(x):
    """The mean and covariance of the true covariates given the readings and z."""
    exact = x[:, [0, 3]]
    deviations = x[:, 1:3] - exact @ np.linalg.lstsq(exact, x[:, 1:3], rcond=None)[0]
    shrink = U[1:3, 1:3] @ np.linalg.inv(deviations.T @ deviations / (len(x) - 2))
    return x - np.pad(deviations @ shrink.T, [(0, 0), (1, 1)]), U - np.pad(shrink, 1) @ U


@pytest.mark.parametrize("family", FAMILIES)
def test_naive_equals_statsmodels(family):
    data = glm_sample(family)
    ours = fit(family, "naive", formula=FORMULA + " + offset(se)")
    model = smf.glm("y ~ a + b + z", data, family=FAMILIES[family], offset=data["se"])
    glm = model.fit(tol=1e-13)
    assert_allclose(ours.conf_int(), glm.conf_int(), rtol=1e-6)
    assert_allclose([ours.deviance, ours.scale], [glm.deviance, glm.scale])
    assert_allclose(ours.predict(data), glm.fittedvalues)
    robust = fit(family, "naive", formula=FORMULA + " + offset(se)", cov_type="sandwich")
    assert_allclose(robust.bse, model.fit(cov_type="HC0", tol=1e-13).bse, rtol=1e-6)
    mine, theirs = ours.influence(), glm.get_influence()
    for name in ("hat_matrix_diag", "resid_studentized"):
        assert_allclose(getattr(mine, name), getattr(theirs, name), rtol=1e-6)
    assert_allclose(mine.cooks_distance[0], theirs.cooks_distance[0], rtol=1e-6)
    assert_allclose(mine.dfbeta, theirs.d_params, rtol=1e-6)


@pytest.mark.parametrize(("family", "method"), CASES)
def test_no_error_gives_the_naive_fit(family, method):
    naive = fit(family, "naive").params
    assert_allclose(fit(family, method, me_cov=0 * ME_COV).params, naive)
    assert_allclose(fit(family, method, me_cov=1e-10 * ME_COV).params, naive, rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_stefanski_and_stein_follow_their_definitions(family):
    y, x = arrays(family)
    naive = ordinary(family, y, x)
    w, b = FAMILIES[family].variance(naive.mu), naive.params
    w2 = {"binomial": w * (1 - 2 * naive.mu), "poisson": w, "gaussian": 0 * w}[family]
    bias = w.sum() * U + np.outer(x.T @ w2, U @ b) / 2
    correction = np.eye(4) + np.linalg.solve((x.T * w) @ x, bias)
    assert_allclose(fit(family).params, correction @ b)
    assert_allclose(fit(family).predicted_exog, x @ np.linalg.inv(correction))
    assert_allclose(fit(family, "stein").params, ordinary(family, y, calibrated(x)[0]).params)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_quasi_solves_its_equation_under_adaptive_integration(family):
    (y, x), beta = arrays(family), fit(family, "quasi").params.to_numpy()
    m, remaining = calibrated(x)
    link = expit if family == "binomial" else np.exp

    def moment(b, power=1):
        def integrand(z):
            return link(m @ b + np.sqrt(b @ remaining @ b) * z) ** power * np.exp(-z * z / 2)

        return integrate.quad_vec(integrand, -10, 10, epsrel=1e-12)[0] / np.sqrt(2 * np.pi)

    mean = moment(beta)
    variance = mean * (1 - mean) if family == "binomial" else mean + moment(beta, 2) - mean**2
    gradient = np.array([(moment(beta + h) - moment(beta - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    assert_allclose(gradient @ ((y - mean) / variance), 0, atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_em_is_where_schafers_iteration_settles(family):
    y, x = arrays(family)
    m, remaining = calibrated(x)
    prior = np.linalg.inv(remaining[1:3, 1:3])
    z, beta, link = m.copy(), ordinary(family, y, m).params, FAMILIES[family].link
    for _ in range(300):
        s, mu = beta[1:3], link.inverse(z @ beta)
        w = FAMILIES[family].variance(mu)
        v = np.linalg.inv(prior + w[:, None, None] * np.outer(s, s))
        pull = m[:, 1:3] @ prior + np.outer(y - mu + w * (z[:, 1:3] @ s), s)
        z[:, 1:3] = np.einsum("tij,tj->ti", v, pull)
        mu = link.inverse(z @ beta)
        w = FAMILIES[family].variance(mu)
        moments = (z.T * w) @ z + np.pad(np.tensordot(w, v, 1), 1)
        beta = np.linalg.solve(moments, z.T @ (w * (z @ beta) + y - mu))
    assert_allclose(fit(family, "em").params, beta, rtol=1e-8)


def corrected_loglik(family, beta, y, x, u=U, weights=1.0):
    eta, tau2 = x @ beta, beta @ u @ beta
    rows = y * eta - np.exp(eta - tau2 / 2) if family == "poisson" else (tau2 - (y - eta) ** 2) / 2
    return np.sum(weights * rows)


def maximum(loglik, start):
    def gradient(beta):
        return [loglik(beta + 1e-20j * h).imag / 1e-20 for h in np.eye(len(beta))]

    return optimize.root(gradient, start, tol=1e-13).x


@pytest.mark.parametrize(
    ("family", "scheme"),
    [("gaussian", "response")]
    + [
        (f, s)
        for f in ("gaussian", "poisson")
        for s in ("case_weight", "covariate", "error_covariance")
    ],
)
def test_corrected_score_and_its_curvature_equal_direct_maximization(family, scheme):
    (y, x), results = arrays(family), fit(family, "corrected_score")
    beta = maximum(lambda b: corrected_loglik(family, b, y, x), np.array([0.3, 0.7, -0.4, 0.3]))
    assert_allclose(results.params, beta, rtol=1e-8)
    if family == "gaussian":
        assert results.scale == pytest.approx(np.mean((y - x @ beta) ** 2) - beta @ U @ beta)

    def displacement(w):
        given = {"y": y, "x": x}
        if scheme == "case_weight":
            given["weights"] = 1 + w
        elif scheme == "response":
            given["y"] = y + w * np.std(y - x @ beta, ddof=1)
        elif scheme == "covariate":
            given["x"] = x + np.outer(w, [0, np.std(x[:, 1], ddof=1), 0, 0])
        else:
            given["u"] = U + np.pad([[2 * w[0], w[1]], [w[1], 2 * w[2]]], 1)
        moved = maximum(lambda b: corrected_loglik(family, b, **given), beta)
        drop = corrected_loglik(family, beta, y, x) - corrected_loglik(family, moved, y, x)
        return 2 * drop / results.scale

    local = results.local_influence(scheme, covariate="a" if scheme == "covariate" else None)
    assert curvature(displacement, local.dmax) == pytest.approx(local.cmax, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "scheme"),
    [("binomial", "case_weight"), ("binomial", "covariate"), ("gaussian", "response")],
)
@pytest.mark.parametrize("method", ["stefanski", "stein"])
def test_curvature_equals_refits_on_the_corrected_covariates(family, scheme, method):
    results = fit(family, method)
    y, x = arrays(family)[0], results.predicted_exog.to_numpy()
    loglik = sm.GLM(y, x, FAMILIES[family]).loglike

    def displacement(w):
        if scheme == "case_weight":
            moved = ordinary(family, y, x, var_weights=1 + w)
        elif scheme == "response":
            moved = ordinary(family, y + w * np.sqrt(results.scale), x)
        else:
            moved = ordinary(family, y, x + np.outer(w, [0, 0, np.std(x[:, 2], ddof=1), 0]))
        best = loglik(results.params.to_numpy(), results.scale)
        return 2 * (best - loglik(moved.params, results.scale))

    local = results.local_influence(scheme, covariate="b" if scheme == "covariate" else None)
    assert curvature(displacement, local.dmax) == pytest.approx(local.cmax, rel=1e-4)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ me(a, sd=se) * z + me(b, var=0.1)"])
@pytest.mark.parametrize(("family", "method"), CASES)
def test_sandwich_rests_on_the_true_effect_of_each_row(family, method, formula):
    # With 25 copies of the data, one copy more or less is a small change in a row's weight.
    data = pd.concat([glm_sample(family, 60)] * 25, ignore_index=True)
    results = fit(family, method, data, formula)
    effects = results._fit.full_influence @ results._fit.basis.T
    assert_allclose(results.cov_params(), effects.T @ effects, rtol=1e-9)
    for row in (0, 7):
        more = fit(family, method, pd.concat([data, data.iloc[[row]]]), formula).params
        slope = (more - results.refit(drop=row).params) / 2
        assert_allclose(effects[row], slope, atol=2e-3 * np.abs(effects).mean())


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("binomial", "quasi"),
        ("poisson", "quasi"),
        ("poisson", "corrected_score"),
        ("gaussian", "em"),
    ],
)
def test_consistent_methods_recover_an_interaction_with_unequal_errors(family, method):
    rng, n = np.random.default_rng(1), 20_000
    w, se = rng.integers(0, 2, n), rng.uniform(0.3, 0.9, n)
    x = rng.normal(size=n) + w / 2
    eta = 0.2 + 0.8 * x - 0.3 * w - 0.4 * x * w
    draws = {"binomial": rng.logistic(size=n) < eta, "poisson": rng.poisson(np.exp(eta))}
    data = pd.DataFrame({"y": draws.get(family, rng.normal(eta)), "w": w, "se": se})
    data["x"] = rng.normal(x, se)
    results, naive = (fit(family, m, data, "y ~ me(x, sd=se) * w") for m in (method, "naive"))
    assert (np.abs(results.params - [0.2, 0.8, -0.3, -0.4]) < 3.5 * results.bse).all()
    assert naive.params["x"] < 0.8 - 6 * results.bse["x"]


@pytest.mark.parametrize(("family", "method"), CASES)
def test_deletion_equals_refits_and_one_step_is_near(family, method):
    results = fit(family, method, glm_sample(family, 400))
    sets = [[101], [102, 103, 150]]
    changes = np.array([results.params - results.refit(drop=rows).params for rows in sets])
    assert_allclose(results.influence(sets, "refit").dfbeta, changes, atol=1e-9)
    assert_allclose(results.influence(sets).dfbeta, changes, atol=0.25 * np.abs(changes).max())
    one, many = results.influence(sets), results.influence()
    assert_allclose([one.d2.iloc[0], one.d3.iloc[0]], [many.d2[101], many.d3[101]])


def test_workers_do_not_change_refits():
    results = fit("binomial")
    serial, parallel = (results.influence(n_jobs=n).d1 for n in (1, 2))
    pd.testing.assert_series_equal(serial, parallel, check_exact=True)


@pytest.mark.parametrize(("family", "method"), CASES)
def test_units_origins_and_order_change_nothing(family, method):
    data, units = glm_sample(family), np.array([1e-7, 1e7])
    moved = data.assign(a=data["a"] * 1e-7, b=data["b"] * 1e7, z=data["z"] + 1e6).iloc[::-1]
    results, plain = (
        fit(family, method, moved, me_cov=ME_COV * np.outer(units, units)),
        fit(family, method),
    )
    assert_allclose(results.tvalues.iloc[1:], plain.tvalues.iloc[1:], rtol=1e-6)
    names = ["d2", "d3", "leverage", "dfb_a"]
    frames = [each.influence().summary_frame(names).sort_index() for each in (results, plain)]
    assert_allclose(*frames, rtol=1e-5, atol=1e-9)
    assert results.local_influence().cmax == pytest.approx(plain.local_influence().cmax, rel=1e-6)


@pytest.mark.parametrize("variant", ["functional", "structural"])
@pytest.mark.parametrize(
    ("family", "method"),
    [("binomial", "quasi"), ("poisson", "corrected_score"), ("gaussian", "stein")],
)
def test_simulated_data_come_from_the_fit(family, method, variant):
    results = fit(family, method, glm_sample(family, 10_000))
    simulator = results._simulator(results.influence())
    again = simulator.fit.on(*simulator.simulate(replicate_rng(0, 0), variant))
    assert (np.abs(again.params - results.params) < 4 * results.bse).all()
    assert again.scale == pytest.approx(results.scale, rel=0.06)
    np.testing.assert_array_equal(again.exog[:, 3], simulator.fit.exog[:, 3])
    if variant == "structural":
        assert_allclose(np.cov(again.exog.T), np.cov(simulator.fit.exog.T), atol=0.07)


def test_labelled_response_arrays_prediction_and_output():
    data, expected = glm_sample("binomial"), fit("binomial")
    named = data.assign(y=np.where(data["y"], "sick", "healthy"))
    results = GLMMEModel.from_formula(FORMULA, named, me_cov=ME_COV).fit()
    results = pickle.loads(pickle.dumps(results))
    assert_allclose(results.params, expected.params)
    assert_allclose(GLMMEModel(*arrays("binomial"), "binomial", me_cov=U).fit().bse, expected.bse)
    linear = arrays("binomial")[1] @ results.params
    assert_allclose(results.predict(data.iloc[:1], which="linear"), linear[0])
    assert_allclose(results.predict(), expit(linear))
    assert results.pvalues["a"] == pytest.approx(2 * stats.norm.sf(results.tvalues["a"]))
    summary = results.summary()
    assert summary.tables[0].loc["Event", "value"] == "sick"
    reliability = summary.tables["Measurement error"].loc["a", "reliability"]
    assert reliability == pytest.approx(1 - 0.15 / data["a"].var())
    last = results.plot_diagnostics(fig=Figure()).axes[-1]
    assert last.texts[0].get_text() == str(results.influence().d2.idxmax())


@pytest.mark.parametrize("method", ["naive", "stefanski", "quasi"])
def test_separation_names_the_column(method):
    data = glm_sample("binomial", 300)
    with pytest.raises(FitError, match=r"No finite estimate.*separation.*'z'"):
        fit("binomial", method, data.assign(y=data["z"] > 0.2))
    for family in ("binomial", "poisson"):
        empty = data.assign(y=data["y"] * (data["site"] != "r"))
        with pytest.raises(FitError, match=r"No finite estimate.*lies in 'site\[T.r\]':"):
            fit(family, method, empty, FORMULA + " + site")


def test_a_deletion_that_separates_is_nan():
    data = pd.DataFrame({"x": np.arange(10.0), "y": [0, 0, 1, 0, 0, 1, 1, 1, 1, 1]})
    with pytest.warns(DeletionWarning, match=r"Deleting 2 leaves .*separation"):
        d1 = fit("binomial", data=data, formula="y ~ me(x, var=0.1)").influence().d1
    assert d1.index[d1.isna()].tolist() == [2]


@pytest.mark.parametrize(
    ("family", "method"), [("binomial", "quasi"), ("poisson", "corrected_score")]
)
def test_divergence_is_an_error(family, method):
    with pytest.raises(FitError, match=f"'{method}' estimate diverged"):
        fit(family, method, formula="y ~ me(a, reliability=0.1)")


@pytest.mark.parametrize("method", METHODS)
def test_too_large_an_error_is_refused_with_the_limit(method):
    limit = glm_sample("poisson")["a"].var(ddof=0)
    with pytest.raises(ErrorVarianceError, match=f"below about {limit:.3g} for 'a'"):
        fit("poisson", method, formula="y ~ me(a, var=5)")


def test_gaussian_error_cannot_exceed_the_scatter():
    data = glm_sample("gaussian")
    limit = np.mean(smf.ols("a ~ y", data).fit().resid ** 2)
    assert fit("gaussian", "corrected_score", formula=f"y ~ me(a, var={0.99 * limit})").scale > 0
    with pytest.raises(ErrorVarianceError, match=f"below about {limit:.3g}"):
        fit("gaussian", "corrected_score", formula=f"y ~ me(a, var={1.01 * limit})")


def model(formula="y ~ me(a, var=0.1)", **options):
    return GLMMEModel.from_formula(formula, glm_sample("binomial"), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("b ~ a"), "not binary"),
        (lambda: model("b ~ a", family="binomial"), "must be 0 or 1"),
        (lambda: model("b ~ a", family=sm.families.Poisson), "must be zero or more"),
        (lambda: model(family=sm.families.NegativeBinomial(alpha=1)), "Unknown family"),
        (lambda: model(family=sm.families.Binomial(sm.families.links.Probit())), "not Probit"),
        (lambda: model("y ~ a + (1|site)"), "no random effects"),
        (lambda: model("y ~ me(a, var=0.1, by=site)"), "independent rows"),
        (lambda: model("y ~ me(a, var=0.1):I(1.0 * (z > 0))").fit("stein"), "term of its own"),
        (lambda: model().fit("stefansky"), "Did you mean 'stefanski'"),
        (lambda: model().fit("corrected_score"), "No corrected score"),
        (lambda: model().fit(maxiter=1), "maxiter=1"),
        (lambda: model().fit().local_influence("response"), "discrete"),
        (lambda: model().fit().local_influence("error_covariance"), "corrected_score"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(LmmediagError, match=message):
        call()


def test_many_refits_are_not_begun_unasked():
    results = fit("binomial", data=glm_sample("binomial", n=10_001))
    with pytest.raises(LmmediagError, match="d1 would take 10,001 refits"):
        results.influence().summary_frame("all")
    top = results.influence().cooks_distance[0].idxmax()
    change = results.params - results.refit(drop=top).params
    covariance = results.model.fit(cov_type="plug_in").cov_params()
    expected = change @ np.linalg.solve(covariance, change) / len(change)
    assert results.influence(by=[[top]]).d1.iloc[0] == pytest.approx(expected, rel=1e-5)
