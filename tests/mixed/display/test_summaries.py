"""What the summaries say, and whom the flags mark."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import f, norm

from lmmediag import MixedMEModel
from tests.mixed import cases


def words(summary):
    return " ".join(str(summary).split())


@cache
def clean(n=4000):
    rng = np.random.default_rng(0)
    true, g = rng.normal(size=n), np.arange(n) // 20
    y = true + rng.normal(size=n // 20)[g] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": true + rng.normal(0, 0.4, n), "g": g})


def fit(data):
    return MixedMEModel.from_formula("y ~ me(x, sd=0.4) + (1|g)", data).fit()


@cache
def planted():
    """Case 10 is an outlier at the centre of x, and case 50 pulls the slope from far out."""
    data = clean(400).copy()
    data.loc[10, ["x", "y"]] = 0.0, 14.0
    data.loc[50, ["x", "y"]] = 12.0, -6.0
    return fit(data)


def test_the_summary_holds_the_estimates():
    results = cases.fitted("deep", "constant")
    summary = results.summary(alpha=0.1)
    z = results.params / results.bse
    margin = norm.ppf(0.95) * results.bse
    columns = [results.params, results.bse, z, 2 * norm.sf(z.abs())]
    expected = np.column_stack([*columns, results.params - margin, results.params + margin])
    assert_allclose(summary.tables["Fixed effects"], expected, rtol=1e-9)
    variances = summary.tables["Variances"]
    assert list(variances.index) == ["top", "g", "w|g", "g:sub", "Residual"]
    assert list(variances["groups"][:3]) == [6, 16, 16]
    assert_allclose(variances["variance"], [*np.diag(results.cov_re), results.scale])
    correlation = results.cov_re.loc["g", "w|g"] / results.vcomp[["g", "w|g"]].prod() ** 0.5
    assert float(variances.loc["w|g", "corr"]) == pytest.approx(correlation, abs=5e-4)
    assert "top has only 6 groups" in words(summary)
    assert "has only" not in words(results.model.fit(ddf="satterthwaite").summary())


DATA = cases.table()
READINGS = DATA[["x1", "x2", "x3"]]


@pytest.mark.parametrize(
    ("error", "variance", "values", "origin"),
    [
        ("constant", 0.1, DATA["x"], "var=0.1"),
        ("correlated", 0.1, DATA["x"], "me_cov"),
        ("by_row", np.mean(DATA["se"] ** 2), DATA["x"], "sd=se"),
        ("reliability", 0.1 * DATA["x"].var(), DATA["x"], "reliability=0.9"),
        ("shared", 0.05, DATA.groupby("g")["level"].first(), "var=0.05"),
        (
            "replicates",
            np.mean(cases.pooled_variance(DATA)[0] / READINGS.count(axis=1)),
            READINGS.mean(axis=1),
            f"replicates ({cases.pooled_variance(DATA)[1]} df)",
        ),
    ],
)
def test_the_summary_gives_each_error_its_reliability_and_origin(error, variance, values, origin):
    row = cases.fitted("one", error).summary().tables["Measurement error"].iloc[0]
    assert row["variance"] == pytest.approx(variance)
    assert row["reliability"] == pytest.approx(1 - variance / values.var())
    assert row["from"] == origin


def test_the_names_of_mixedlm_hold_its_values():
    from statsmodels.formula.api import mixedlm

    data = clean(400)
    ours = MixedMEModel.from_formula("y ~ x + (1|g)", data).fit()
    theirs = mixedlm("y ~ x", data, groups="g").fit(reml=False, method="bfgs", gtol=1e-8)
    for name in ("fe_params", "scale", "cov_re", "fittedvalues", "resid", "llf", "aic", "bic"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name)
    assert_allclose(ours.bse_fe, theirs.bse_fe, rtol=1e-3)  # theirs allows for the variances
    assert list(ours.random_effects) == list(theirs.random_effects)
    pd.testing.assert_series_equal(ours.random_effects[7], theirs.random_effects[7], rtol=1e-5)


def test_random_effects_of_several_factors_are_keyed_by_factor_and_level():
    results = cases.fitted("tangled", "constant")
    assert len(results.random_effects) == sum(map(len, results.ranef().values()))
    assert list(results.random_effects["h", 2].index) == ["h", "w|h"]
    assert_allclose(results.random_effects["h", 2], results.ranef()["h"].loc[2])


def test_wald_tests_use_the_sandwich():
    results = cases.fitted("crossed", "by_category")
    table = results.wald_test_terms().table
    assert set(table.index) == {"Intercept", "x", "f", "w", "x:f"}
    names = ["x:f[T.b]", "x:f[T.c]"]
    dense = cases.dense(results, "crossed", "by_category")
    at = results.params.index.get_indexer(names)
    chi2 = dense.beta[at] @ np.linalg.solve(dense.sandwich[np.ix_(at, at)], dense.beta[at])
    assert_allclose(table.loc["x:f"], [chi2, np.exp(-chi2 / 2), 2], rtol=1e-7)
    expected = (results.params["x"] - 1) / results.bse["x"]
    assert_allclose(results.t_test("x = 1").tvalue, expected)


@pytest.mark.parametrize("alpha", [0.05, 1e-30])
def test_flags_are_the_papers_cut_offs(alpha):
    influence = planted().influence()
    expected = {
        "cooks_beta": influence.cooks_beta > 2 * f.isf(0.1, 2, 398),
        "welsch_beta": influence.welsch_beta > 3 * np.sqrt(2),
        "outlier": planted().outlier_test()["bonf(p)"] < alpha,
    }
    pd.testing.assert_frame_equal(influence.flags(alpha), pd.DataFrame(expected))
    assert list(planted().influence("g").flags()) == ["cooks_beta", "outlier"]


def test_the_ranking_says_who_is_unusual_and_on_what():
    influence = planted().influence()
    summary = influence.summary()
    table = summary.tables["Unusual"]
    assert list(table.index[:2]) == [50, 10]
    starred = table["unusual on"].str.findall(r"(\w[\w ]*)\*")
    assert starred[starred.str.len() > 0].to_dict() == {
        50: ["fixed effects", "outlier"],
        10: ["outlier"],
    }
    assert "random effects" in table.loc[10, "unusual on"]
    assert "Past a cut-off: 2 " in words(summary)
    measures = table.drop(columns="unusual on")
    assert_allclose(measures, influence.summary_frame(list(measures)).loc[table.index])
    assert list(influence.summary(top=1).tables["Unusual"].index) == [50]


def test_clean_cases_beyond_welschs_cut_off_get_no_star():
    influence = fit(clean()).influence()
    assert influence.flags()["welsch_beta"].any()
    summary = influence.summary()
    assert "Past a cut-off: 0 " in words(summary)
    assert not summary.tables["Unusual"]["unusual on"].str.contains(r"\*").any()


def test_an_outlying_group_is_found():
    data = clean(400).copy()
    data.loc[data["g"] == 4, "y"] += 3.0 * (-1) ** np.arange(20)
    results = fit(data)
    assert list(results.outlier_test(by="g", cutoff=0.05).index) == [4]
    table = results.influence("g").summary().tables["Unusual"]
    assert table.index[0] == 4 and "outlier*" in table.loc[4, "unusual on"]


def test_every_chosen_set_is_listed():
    table = cases.boston().influence([[1], [9, 15], [9, 16]]).summary().tables["Unusual"]
    assert set(table.index) == {"1", "9, 15", "9, 16"}


def test_the_press_statistic_sums_the_squared_press_residuals():
    influence = cases.fitted("crossed", "constant").influence("h")
    assert influence.ess_press == pytest.approx((influence.resid_press**2).sum())
    assert sorted(influence.resid_press.index.get_level_values(1)) == list(range(110))
