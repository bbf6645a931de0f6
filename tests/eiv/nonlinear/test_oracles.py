"""Each formula against a dense fit, finite differences, or a model that it must reduce to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from lmmediag import datasets
from lmmediag.eiv import LinearMEModel
from lmmediag.eiv.nonlinear.model import NonlinearMEModel
from tests.eiv.nonlinear.examples import RATIO, SURFACE, TRUTH, dense_fit, surface, surface_data

DATA = surface_data()
N, P = len(DATA), 3


def fit(data=DATA, ratio=RATIO, **options):
    model = NonlinearMEModel.from_formula(SURFACE, data, start=TRUTH, error_ratio=ratio)
    return model.fit(**options)


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.fixture(scope="module")
def dense():
    return dense_fit(DATA)


def test_fit_and_covariance(results, dense):
    assert_allclose(results.params, dense.x[:P], rtol=1e-9)
    assert_allclose(results.predicted_exog, dense.x[P:].reshape(-1, 2), atol=1e-9)
    assert results.ssr == pytest.approx(2 * dense.cost, rel=1e-10)
    expected = 2 * dense.cost / (N - P) * np.linalg.inv(dense.jac.T @ dense.jac)[:P, :P]
    assert_allclose(results.cov_params(), expected, rtol=1e-8)


def test_influence_function(results, dense):
    scores = -(dense.jac * dense.fun[:, None]).reshape(N, 3, -1).sum(axis=1)
    expected = (scores @ np.linalg.inv(dense.jac.T @ dense.jac))[:, :P]
    assert_allclose(results.influence().influence_function, expected, atol=1e-8)


@pytest.mark.parametrize("rows", [[4], [0, 7, 9]])
def test_deletion_distances(results, dense, rows):
    deleted = dense_fit(DATA.drop(rows))
    beta, x = deleted.x[:P], dense.x[P:].reshape(-1, 2)
    change, s2 = dense.x[:P] - beta, results.scale
    moved = surface(beta, *x.T, DATA["w"]) - surface(dense.x, *x.T, DATA["w"])
    expected = [
        2 * (dense_fit(DATA, beta=beta).cost - dense.cost) / (P * s2),
        change @ np.linalg.solve(results.cov_params(), change) / P,
        moved @ moved / (P * (results.resid @ results.resid) / (N - P)),
    ]
    influence = results.influence(by=[rows], method="refit")
    assert_allclose(influence.summary_frame(["d1", "d2", "d3"]).iloc[0], expected, rtol=1e-7)
    assert_allclose(influence.dfbeta.iloc[0], change, atol=1e-9)
    assert_allclose(influence.sigma2_not_obsi, 2 * deleted.cost / (N - len(rows) - P))
    assert_allclose(results.refit(drop=rows).params, beta, rtol=1e-9)


def perturbed(scheme, w):
    if scheme == "case_weight":
        return dense_fit(DATA, weights=1 + w)
    if scheme == "error_covariance":
        upper = np.zeros((3, 3))
        upper[np.triu_indices(3)] = w
        return dense_fit(DATA, RATIO + upper + upper.T)
    column = "y" if scheme == "response" else "x2"
    return dense_fit(DATA.assign(**{column: DATA[column] + w}))


@pytest.mark.parametrize("scheme", ["case_weight", "response", "covariate", "error_covariance"])
def test_curvature_is_that_of_the_likelihood_displacement(results, dense, scheme):
    local = results.local_influence(scheme, covariate="x2" if scheme == "covariate" else None)
    h = 1e-3
    betas = [perturbed(scheme, sign * h * local.dmax.to_numpy()).x[:P] for sign in (1, -1)]
    displacement = sum(2 * (dense_fit(DATA, beta=beta).cost - dense.cost) for beta in betas)
    assert displacement / results.scale / h**2 == pytest.approx(local.cmax, rel=1e-3)


def test_sandwich_sums_the_squared_derivatives_by_case_weight():
    steps = 1e-4 * np.eye(N)
    slopes = np.array(
        [dense_fit(DATA, weights=1 + w).x[:P] - dense_fit(DATA, weights=1 - w).x[:P] for w in steps]
    )
    expected = slopes.T @ slopes / 2e-4**2 * N / (N - P)
    assert_allclose(fit(cov_type="sandwich").cov_params(), expected, rtol=1e-5)


def test_with_exact_covariates_it_is_least_squares_and_leverage_is_a_derivative():
    results = fit(ratio={"y": 4})
    beta, covariance = curve_fit(
        lambda x, *b: surface(b, *x), DATA[["x1", "x2", "w"]].T.values, DATA["y"], [2, 0.5, -0.7]
    )
    assert_allclose(results.params, beta, rtol=1e-6)
    assert_allclose(results.cov_params(), covariance, rtol=1e-4)
    for row in (0, 5):
        nudge = 1e-4 * (DATA.index == row)
        up, down = (fit(DATA.assign(y=DATA["y"] + w), {"y": 4}) for w in (nudge, -nudge))
        rate = (up.fittedvalues[row] - down.fittedvalues[row]) / 2e-4
        assert results.influence().jacobian_leverage[row] == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("method", ["approx", "refit"])
def test_an_exact_line_has_the_influence_of_ols(method):
    start = {"Intercept": 0, "slope": 0}
    model = NonlinearMEModel.from_formula(
        "y ~ Intercept + slope * x1", DATA, start=start, error_ratio={"y": 1}
    )
    expected = smf.ols("y ~ x1", DATA).fit().get_influence().summary_frame()
    assert_allclose(model.fit().influence(method=method).summary_frame(), expected, atol=1e-8)


def test_one_step_deletion_of_sets_is_exact_for_a_line():
    results = NonlinearMEModel.from_formula(
        "y ~ a + b * x1", DATA, start={"a": 0, "b": 0}, error_ratio={"y": 1}
    ).fit()
    one_step, refit = (results.influence([[1, 2], [3, 8, 9]], m) for m in ("approx", "refit"))
    assert_allclose(one_step.summary_frame(), refit.summary_frame(), atol=1e-8)


@pytest.mark.parametrize("how", ["error_ratio", "me_cov"])
def test_a_line_with_errors_is_deming_regression(how):
    data, errors = datasets.load_health_club(), {how: {"mile_time": 900, "quarter_mile_time": 9}}
    linear = LinearMEModel.from_formula("mile_time ~ quarter_mile_time", data, **errors).fit()
    curve = NonlinearMEModel.from_formula(
        "mile_time ~ a + b * quarter_mile_time", data, start={"a": 0, "b": 1}, **errors
    ).fit(cov_type="sandwich")
    assert_allclose(curve.params, linear.params, rtol=1e-8)
    assert_allclose(curve.bse, linear.bse, rtol=1e-6)
    names = ["hat_diag", "standard_resid", "cooks_d"]
    ours, theirs = (r.influence().summary_frame(names) for r in (curve, linear))
    assert_allclose(ours, theirs, atol=1e-7)


def test_units_and_row_order_do_not_matter(results):
    units = pd.Series({"y": 1e7, "x1": 1e-7, "x2": 1e3, "w": 1e7})
    data = (DATA * units).sample(frac=1, random_state=1)
    factors = np.array([1e7, 1e7, 1e8])
    start = dict(zip(TRUTH, 1.2 * factors * list(TRUTH.values())))
    ratio = 1e-9 * RATIO * np.outer(units[:3], units[:3])
    other = NonlinearMEModel.from_formula(SURFACE, data, start=start, error_ratio=ratio).fit()
    assert_allclose(other.params / factors, results.params, rtol=1e-8)
    names = ["d1", "d2", "d3", "jacobian_leverage", "student_resid"]
    ours, theirs = (r.influence().summary_frame(names).sort_index() for r in (other, results))
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("curve", "shifted", "start"),
    [
        ("a / (1 + exp((b - t) / c))", "a / (1 + exp((b - (t - 2000)) / c))", [8, 1995, 6]),
        ("a + b * t + c * t^2", "a + b * (t - 2000) + c * (t - 2000)^2", [0, 0, 0]),
    ],
)
def test_years_need_no_centring(curve, shifted, start):
    rng = np.random.default_rng(5)
    t = np.linspace(1980, 2020, 60)
    data = pd.DataFrame({"y": 10 / (1 + np.exp((2005 - t) / 7)), "t": t})
    data += 0.2 * rng.standard_normal((60, 2))
    raw = NonlinearMEModel.from_formula(f"y ~ {curve}", data, start=dict(zip("abc", start))).fit()
    centred = NonlinearMEModel.from_formula(
        f"y ~ {shifted}", data, start={"a": 8, "b": 1, "c": 6 if start[2] else 0}
    ).fit()
    assert_allclose(raw.fittedvalues, centred.fittedvalues, atol=1e-6)
    assert_allclose(raw.local_influence().total, centred.local_influence().total, rtol=1e-5)
