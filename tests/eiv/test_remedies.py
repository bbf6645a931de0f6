"""Errors that differ by row, the choice of a GLM's estimator, and the bias of a bent curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from lmmediag import GLMMEModel, LinearMEModel, LmmediagError, LmmediagWarning, NonlinearMEModel

# Pearson's points with York's (1966) weights.
YORK = pd.DataFrame(
    {
        "x": [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4],
        "y": [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5],
        "vx": 1 / np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]),
        "vy": 1 / np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]),
    }
)


def assay(n=80):
    rng = np.random.default_rng(0)
    true = np.exp(rng.normal(3, 1, n))
    x, y = true * (1 + 0.08 * rng.normal(size=(2, n)))
    return pd.DataFrame({"x": x, "y": 1.1 * y})


def test_errors_by_row_minimize_the_weighted_distances():
    def distances(line):
        return np.sum(
            (YORK.y - line[0] - line[1] * YORK.x) ** 2 / (YORK.vy + line[1] ** 2 * YORK.vx)
        )

    best = minimize(distances, [5.5, -0.5], method="Nelder-Mead", tol=1e-12)
    for formula, errors in (
        ("y ~ x", {"x": "vx", "y": "vy"}),
        ("y ~ me(x, var=vx)", {"y": YORK.vy[::-1]}),
    ):
        results = LinearMEModel.from_formula(formula, YORK, me_cov=errors).fit()
        assert_allclose(results.params, best.x, rtol=1e-6)
        assert results.summary().tables[0].loc["Lack of fit, chi-squared"].item() == pytest.approx(
            best.fun
        )
    again = LinearMEModel.from_formula("y ~ x", YORK.drop(4), me_cov={"x": "vx", "y": "vy"}).fit()
    assert_allclose(results.refit(drop=4).params, again.params)
    assert_allclose(results.influence().params_not_obsi.loc[4], again.params)


@pytest.mark.parametrize(("proportional", "tolerance"), [(False, 1e-8), (True, 0.03)])
def test_the_jackknife_against_refits(proportional, tolerance):
    options = {"error_ratio": {"x": 1, "y": 1}, "proportional": proportional}
    results = LinearMEModel.from_formula("y ~ x", assay(), **options).fit(cov_type="jackknife")
    each = pd.DataFrame([results.refit(drop=row).params for row in range(80)])
    assert_allclose(results.bse, each.std() * 79 / np.sqrt(80), rtol=tolerance)
    assert ("proportional=True" in str(results.summary())) != proportional


def test_proportional_errors_are_those_of_the_fitted_true_values():
    data, options = assay(), {"error_ratio": {"x": 1, "y": 2}, "proportional": True}
    results = LinearMEModel.from_formula("y ~ x", data, **options).fit()
    true = results.predicted_exog
    ratio = {"x": true["x"] ** 2, "y": 2 * (true @ results.params) ** 2}
    stated = LinearMEModel.from_formula("y ~ x", data, error_ratio=ratio).fit()
    assert_allclose(results.params, stated.params, rtol=1e-5)
    scaled = LinearMEModel.from_formula("y ~ x", data.assign(x=1000 * data.x), **options).fit()
    assert_allclose(scaled.tvalues, results.tvalues, rtol=1e-5)
    assert not (results.outlier_test()["bonf(p)"] < 0.05).any()
    assert len(results.envelope(n_sim=19, seed=0, method="approx").summary_frame()) == 80
    for scheme in ("case_weight", "response", "covariate"):
        assert np.isfinite(results.local_influence(scheme).dmax).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"me_cov": {"x": "vx", "y": 1}, "proportional": True}, "Leave out variances by row"),
        ({"me_cov": {"x": 0.01, "y": 0.01}, "proportional": True}, "'x' to be above zero"),
        ({"me_cov": {"x": YORK.vx.where(YORK.x != 0.9), "y": 1}}, "'x' in every row"),
    ],
)
def test_bad_errors_by_row(options, message):
    with pytest.raises(LmmediagError, match=message):
        LinearMEModel.from_formula("y ~ x", YORK, **options)


@pytest.mark.parametrize(
    ("family", "best"), [("binomial", "quasi"), ("poisson", "corrected_score")]
)
def test_the_default_glm_warns_only_where_its_bias_matters(family, best):
    rng = np.random.default_rng(0)
    true, error = rng.normal(size=(2, 1500))
    y = rng.poisson(np.exp(true / 2)) if family == "poisson" else rng.logistic(size=1500) < true
    small, large = (
        GLMMEModel.from_formula(
            "y ~ me(x)", {"y": y, "x": true + sd * error}, family=family, me_cov={"x": sd**2}
        )
        for sd in (0.2, 0.7)
    )
    assert not small.fit().summary().notes
    with pytest.warns(LmmediagWarning, match="method='auto'"):
        large.fit()
    assert large.fit("auto").method == best
    assert_allclose(large.fit("auto").params, large.fit(best).params)


def test_the_correction_of_a_parabola_is_known_in_closed_form():
    rng = np.random.default_rng(0)
    true = rng.uniform(-1, 1, 400)
    data = {"x": true + 0.12 * rng.normal(size=400), "y": true**2 + 0.2 * rng.normal(size=400)}
    errors = {"y": 0.04, "x": 0.0144}
    model = NonlinearMEModel.from_formula(
        "y ~ a + b * x^2", data, start={"a": 0, "b": 1}, me_cov=errors
    )
    with pytest.warns(LmmediagWarning, match="bias_correction=True"):
        plain = model.fit()
    x, b = plain.predicted_exog["x"], plain.params["b"]
    v, slopes = 0.04 + (2 * b * x) ** 2 * 0.0144, np.column_stack([x**0, x**2])
    weighted = slopes.T / v.to_numpy()
    step = np.linalg.solve(weighted @ slopes, weighted @ (b * 0.04 * 0.0144 / v))
    results = model.fit(bias_correction=True)
    assert_allclose(results.params, plain.params + step, rtol=1e-5)
    deleted = results.influence([[3]], "refit").params_not_obsi.iloc[0]
    assert_allclose(deleted, results.refit(drop=3).params, rtol=1e-5)
