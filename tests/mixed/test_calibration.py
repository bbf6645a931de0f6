"""Regression calibration, against its definition in dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from lmmediag import LmmediagError, MixedMEModel, MixedMEResults, compare
from lmmediag.exceptions import ErrorStructureWarning, ErrorVarianceError
from tests.mixed.trial import trial


def sample(seed=0, n=120):
    rng = np.random.default_rng(seed)
    data = trial(n, seed)
    shared = rng.normal(size=(3, 14))[:, data.g]
    data["z1"] += shared[0]
    data["x"] += 0.6 * shared[0] + 0.8 * shared[1]
    data["y"] += shared[0]
    return data


def calibrated(formula, data=None, weights=None, **options):
    data = sample() if data is None else data
    return MixedMEModel.from_formula(formula, data, weights=weights).fit_calibrated(**options)


def same(labels):
    return 1.0 * np.equal.outer(*[np.asarray(labels)] * 2)


def best_predictor(readings, exact, parts, noise):
    """X − NΣ⁻¹(X − mean), with Σ = noise + Σ kron(FF', part) fitted by REML."""
    count = len(readings) // len(parts[0])
    exact = np.kron(np.eye(count), exact)

    def solved(point):
        factors = np.tril(point.reshape(len(parts), count, count))
        inverse = np.linalg.inv(noise + sum(np.kron(f @ f.T, v) for f, v in zip(factors, parts)))
        corner = exact.T @ inverse @ exact
        left = inverse @ (readings - exact @ np.linalg.solve(corner, exact.T @ inverse @ readings))
        return readings @ left + np.linalg.slogdet(corner)[1] - np.linalg.slogdet(inverse)[1], left

    start = np.tile(0.7 * np.eye(count).ravel(), len(parts))
    point = minimize(lambda p: solved(p)[0], start, method="BFGS", jac="3-point", tol=1e-7).x
    return readings - noise @ solved(point)[1]


def predicted(results, *names):
    exog = pd.DataFrame(results._record.design.exog, columns=results.params.index)
    return np.concatenate([exog[name] for name in names])


@pytest.mark.parametrize(
    ("term", "noise"),
    [
        ("me(z1, var=0.16)", lambda d: 0.16 * np.eye(len(d))),
        ("me(z1, sd=se)", lambda d: np.diag(d.se**2)),
        ("me(z1, var=0.3, by=g)", lambda d: 0.3 * same(d.g)),
    ],
)
@pytest.mark.parametrize("factors", [["g"], ["g", "h"], ["site", "g"]])
def test_the_covariate_is_its_best_linear_predictor(term, noise, factors):
    data = sample()
    results = calibrated(f"y ~ {term} + " + " + ".join(f"(1|{f})" for f in factors))
    parts = [np.eye(120), *(same(data[name]) for name in factors)]
    expected = best_predictor(data.z1.to_numpy(), np.ones((120, 1)), parts, noise(data))
    assert_allclose(predicted(results, "z1"), expected, atol=2e-5)
    plain = MixedMEModel.from_formula(
        results.model.formula.replace(term, "z1"), data.assign(z1=expected)
    )
    assert_allclose(results.params, plain.fit().params, atol=1e-4)


def test_correlated_covariates_are_predicted_together():
    data, cov = sample(n=70), pd.DataFrame([[0.16, 0.05], [0.05, 0.2]], *[["z1", "x"]] * 2)
    model = MixedMEModel.from_formula("y ~ me(z1) + me(x) + (1|g)", data, me_cov=cov)
    parts, noise = [np.eye(70), same(data.g)], np.kron(cov, np.eye(70))
    expected = best_predictor(np.r_[data.z1, data.x], np.ones((70, 1)), parts, noise)
    assert_allclose(predicted(model.fit_calibrated(), "z1", "x"), expected, atol=2e-5)


def test_a_covariate_read_once_for_a_group_is_shrunk_between_groups():
    data = sample()
    means = data.groupby("g").zg.first()
    expected = means - 0.2 / means.var() * (means - means.mean())
    results = calibrated("y ~ me(zg, var=0.2, by=g) + (1|g)")
    assert_allclose(predicted(results, "zg"), expected[data.g], atol=1e-6)


def test_one_equation_matches_the_closed_form_and_its_delta_method():
    data = sample(n=150)
    results = calibrated("y ~ me(z1, var=0.4)", data, reml=True)
    naive = MixedMEModel.from_formula("y ~ z1", data).fit(reml=True)
    reliability = 1 - 0.4 / data.z1.var()
    slope = naive.params["z1"] / reliability
    first = slope**2 * (1 / reliability - 1) ** 2 * 2 / 149
    assert results.params["z1"] == pytest.approx(slope)
    assert results.bse["z1"] ** 2 == pytest.approx(
        (naive.bse["z1"] / reliability) ** 2 + first, 5e-3
    )
    assert results.scale == pytest.approx(naive.scale - slope**2 * 0.4 * reliability)
    # A reliability makes the same correction in every sample, so the first stage adds nothing.
    stated = calibrated(f"y ~ me(z1, reliability={reliability})", data, reml=True)
    assert stated.bse["z1"] == pytest.approx(naive.bse["z1"] / reliability, 5e-3)


def test_a_random_slope_takes_the_calibrated_values():
    model = MixedMEModel.from_formula("y ~ me(x, var=0.2) + (me(x)|g)", sample())
    with pytest.raises(LmmediagError, match="fit_calibrated"):
        model.fit()
    results = model.fit_calibrated()
    plain = MixedMEModel.from_formula("y ~ x + (x|g)", sample().assign(x=predicted(results, "x")))
    assert results.llf == pytest.approx(plain.fit().llf)
    assert results.scale < plain.fit().scale
    assert_allclose(results.refit(101).params, calibrated(model.formula, sample().drop(101)).params)


def test_without_error_it_is_the_ordinary_fit():
    for formula in ("y ~ x + (1|g)", "y ~ me(x, var=0) + (me(x)|g)"):
        model = MixedMEModel.from_formula(formula, sample())
        assert_allclose(model.fit_calibrated().variance_table(), model.fit().variance_table())
        assert_allclose(model.fit_calibrated().bse, model.fit().bse)


def test_row_order_and_units_do_not_matter():
    formula = "y ~ b * me(z1, sd=se) + me(x, reliability=0.9) + (1|g) + (1|h)"
    data = sample()
    other = data.assign(z1=1e3 * data.z1, se=1e3 * data.se, y=data.y / 50).sample(
        120, random_state=0
    )
    first, second = calibrated(formula, data, "w"), calibrated(formula, other, "w")
    assert_allclose(first.tvalues, second.tvalues, rtol=1e-4)
    assert_allclose(first.vcomp, 2500 * second.vcomp, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster"}, {"ddf": "satterthwaite"}])
def test_every_verb_works(options, tmp_path):
    formula = "y ~ a + me(replicates(z1, z2)) + (me(z1)|g)"
    data = sample().eval("z2 = z1 + 0.5 * (z2 - z2.mean())")
    results = calibrated(formula, data, "w", **options)
    results.save(tmp_path / "fit")
    for copy in (MixedMEResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
    assert "calibrated ML" in str(results.summary())
    naive = MixedMEModel.from_formula("y ~ a + z1 + (z1|g)", data.eval("z1=(z1+z2)/2"), weights="w")
    assert_allclose(results.compare_naive()["naive"][:4], naive.fit().params, rtol=1e-5)
    path = results.me_sensitivity([0.0, 0.1]).summary_frame().query("term == 'z1'")["estimate"]
    assert path.iloc[0] == pytest.approx(naive.fit().params["z1"]) and path.iloc[1] > path.iloc[0]
    table = results.variance_table()
    assert_allclose(table["estimate"][:3], [*results.vcomp, results.scale])
    assert (table["lower"] <= table["estimate"]).iloc[:3].all()
    assert_allclose(results.predict(), results.fittedvalues)
    assert results.get_prediction(data[:3]).summary_frame().notna().all(axis=None)
    assert 0 < results.rsquared_marginal < results.rsquared_conditional < 1
    small = results.update(". ~ . - a")
    assert compare(small, results)["pvalue"].iloc[1] == pytest.approx(
        results.anova()["pvalue"]["a"], rel=1e-3
    )
    fewer = results.update(". ~ . - (me(z1)|g) + (1|g)")
    assert "likelihood ratio" in compare(fewer, results)["test"].iloc[1]
    assert results.influence("g").summary_frame("all").shape[0] == 14
    assert len(results.outlier_test(stepwise=True)) == len(results.simulate(seed=0)) == 120
    assert len(results.envelope(n_sim=19, seed=0).summary_frame()) == 120
    assert "held" in str(results.local_influence().summary())
    if not options:
        results.report(tmp_path / "report.html")
        assert "could not be worked out" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("method", ["parametric", "groups"])
def test_the_bootstrap_calibrates_again_and_agrees_with_the_two_stages(method):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(60), 4)
    true = rng.normal(size=60)[g] + 0.6 * rng.normal(size=240)
    y = 2 * true + 0.5 * rng.normal(size=60)[g] + 0.3 * rng.normal(size=240)
    data = pd.DataFrame({"y": y, "x": true + 0.7 * rng.normal(size=240), "g": g})
    formula = "y ~ me(x, sd=0.7) + (1|g)"
    results, second = calibrated(formula, data), calibrated(formula, data, cov_type="information")
    assert results.bse["x"] > 1.2 * second.bse["x"]
    spread = results.bootstrap(120, method=method, seed=0).bse["x"]
    assert spread == pytest.approx(results.bse["x"], rel=0.25)


def test_the_summary_gives_the_reliability_that_the_fit_rests_on():
    data = sample()
    results = MixedMEModel.from_formula("y ~ me(z1, var=0.3) + x + (1|g)", data).fit()
    inverse = np.linalg.inv(np.eye(120) + results.vcomp["g"] / results.scale * same(data.g))
    left = 1 / np.linalg.inv(results.model.exog.T @ inverse @ results.model.exog)[1, 1]
    table = results.summary().tables["Measurement error"].loc["z1"]
    assert table["reliability in fit"] == pytest.approx(1 - 0.3 * inverse.trace() / left)
    assert table["reliability"] == pytest.approx(1 - 0.3 / data.z1.var())


def test_too_much_error():
    model = MixedMEModel.from_formula("y ~ me(z1, var=2.5) + (1|g)", sample(n=600))
    with pytest.raises(ErrorVarianceError, match=r"fit_calibrated\(\)"):
        model.fit()
    with pytest.warns(ErrorStructureWarning, match="vary clearly less"):
        model.fit_calibrated()
    with pytest.raises(ErrorVarianceError, match="accounts for all the variation"):
        calibrated("y ~ me(z1, var=50) + (1|g)")
