"""The stepwise outlier test, fragility and the checks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from lmmediag import LinearMEModel, LmmediagError, MixedMEModel, datasets
from lmmediag.diagnostics.spread import shape
from tests.families import FAMILIES, table


def clean(seed=0, n=200, slope=1.0):
    rng, g = np.random.default_rng(seed), np.arange(n) % (n // 8)
    true, t = rng.normal(size=(2, n))
    y = slope * true + rng.normal(size=n // 8)[g] + 0.7 * rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": true + 0.3 * rng.normal(size=n), "t": t, "g": g})
    return data.set_axis(data.index + 1000)


def fit(data, formula="y ~ me(x, sd=0.3) + t + (1|g)", **options):
    return MixedMEModel.from_formula(formula, data).fit(**options)


def hiding():
    data = clean()
    data.loc[[1003, 1050, 1101], ["x", "y"]] = [25.0, 10.0]
    return data


def test_hidden_cases_are_each_tested_against_the_clean_rest():
    data, bad = hiding(), [1003, 1050, 1101]
    results = fit(data, "y ~ x + t")
    assert not (results.outlier_test()["bonf(p)"] < 0.05).any()
    found = results.outlier_test(stepwise=True)
    assert found.index[found["outlier"]].tolist() == bad
    rest = smf.ols("y ~ x + t", data.drop(bad[1:])).fit().outlier_test()
    assert_allclose(found.loc[1003][:2].astype(float), rest.loc[1003][:2])
    innocent = smf.ols("y ~ x + t", data.drop(bad)).fit().outlier_test()["student_resid"]
    assert_allclose(found["student_resid"].drop(bad), innocent)
    assert sorted(fit(data).outlier_test(cutoff=0.05, order=True, stepwise=True).index) == bad
    line = LinearMEModel.from_formula("y ~ x", data, error_ratio={"y": 16, "x": 1}).fit()
    assert line.outlier_test(stepwise=True).query("outlier").index.tolist() == bad


def test_hidden_groups():
    data = clean(n=400)
    data.loc[data.g.isin([2, 5, 9]), "y"] += 12
    results = fit(data)
    assert (results.outlier_test(by="g")["bonf(p)"] < 0.05).sum() < 3
    assert results.outlier_test(by="g", stepwise=True).query("outlier").index.tolist() == [2, 5, 9]
    with pytest.raises(LmmediagError, match="share no row"):
        results.outlier_test(by=[[1000, 1001], [1001, 1002]], stepwise=True)


def test_clean_data_keep_the_one_pass_table():
    results = fit(clean())
    found = results.outlier_test(stepwise=True)
    assert not found.pop("outlier").any()
    pd.testing.assert_frame_equal(found, results.outlier_test())


def test_case_9_overturns_boston():
    formula = "y ~ RM + AGE + DIS + B + LSTAT + CRIM + CHAS + me(NOXSQ) + (1|district)"
    found = fit(datasets.load_boston(), formula).fragility("NOXSQ")
    assert found.dropped.tolist() == [9] and found.results.pvalues["NOXSQ"] > 0.05
    assert "weak effect is fragile" in str(found.summary())
    assert found.plot().axes[0].get_xlabel() == "Cases removed"


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster"}])
def test_a_real_refit_confirms_the_set(by, options):
    data = clean(slope=0.2)
    results = fit(data, **options)
    for goal in ("significance", "sign"):
        found = results.fragility("x", goal, by)
        if found.dropped is None:
            assert (goal, by, found.results) == ("sign", "g", None)
            continue
        again = fit(data[~(data.g if by else data.index).isin(found.dropped)], **options)
        assert_allclose(found.results.bse, again.bse)
        assert again.pvalues["x"] > 0.05 if goal == "significance" else again.params["x"] < 0
        shuffled = fit(data.sample(frac=1, random_state=0), **options).fragility("x", goal, by)
        assert set(shuffled.dropped) == set(found.dropped)


def test_nothing_to_overturn_and_nothing_that_does():
    results = fit(clean(slope=5.0))
    assert results.fragility("t").dropped.empty
    assert results.fragility("x", "sign").dropped is None
    assert "No set was found" in str(results.fragility("x", "sign", by="g"))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_fragility(family):
    results = FAMILIES[family](table())
    name = results.pvalues[results.pvalues < 0.05].idxmax()
    found = results.fragility(name)
    assert found.dropped is None or results.refit(drop=list(found.dropped)).pvalues[name] > 0.05


def test_the_tests_of_shape_are_scipy_s():
    values = np.random.default_rng(3).standard_t(8, 150)
    for each in (values, np.exp(values / 6)):
        least = min(stats.skewtest(each)[1], stats.kurtosistest(each, alternative="greater")[1])
        assert shape(each).pvalue == pytest.approx(2 * least)


def verdicts(results):
    checks = results.check().tables["Checks"]
    return checks.index[checks["verdict"] == "attention"].tolist()


def test_each_fault_is_named_and_its_remedy_runs():
    data, rng = clean(n=800), np.random.default_rng(1)
    assert verdicts(fit(data)) == [] and fit(data).summary().notes == []
    sloped = data.assign(y=data.y + 0.5 * rng.normal(size=100)[data.g] * data.t)
    assert "random slopes" in verdicts(fit(sloped)) and "(t|g)" in str(fit(sloped).summary())
    assert "random slopes" not in verdicts(fit(sloped).update(". ~ . - (1|g) + (t|g)"))
    assert "random slopes" not in verdicts(fit(sloped, cov_type="cluster"))
    assert verdicts(fit(data[data.g < 9])) == ["number of groups"]
    assert verdicts(fit(data[data.g < 9], reml=True, ddf="satterthwaite")) == []


def test_flags_that_tails_or_variances_explain():
    data, rng = clean(n=800), np.random.default_rng(1)
    heavy = fit(data.assign(y=data.y + rng.standard_t(3, 800)))
    assert "the tails may explain" in " ".join(heavy.check().notes)
    uneven = fit(data.assign(y=data.y + np.exp(0.55 * data.t) * rng.normal(size=800)))
    assert "change with t explains" in " ".join(uneven.check().notes)
    data.loc[1005, "y"] += 8
    assert "explain" not in " ".join(fit(data).check().notes)


def test_the_report_opens_with_what_was_found(tmp_path):
    def opening(data):
        fit(data).report(tmp_path / "report.html")
        return (tmp_path / "report.html").read_text("utf-8").split("</h2>")[1]

    said = opening(clean())
    assert "Nothing was flagged" in said and "ends the significance of x" in said
    assert "flags 3 cases" in opening(hiding())
