"""Chapters 3 and 5 of the thesis. The columns that do not reproduce are tested by refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmediag import datasets
from lmmediag.eiv import GLMMEModel, LinearMEModel
from tests.eiv.samples import HEALTH, published

pytestmark = pytest.mark.filterwarnings("ignore:The default method removes")

TERMS = ["intercept", "weight", "resting_pulse", "strength", "quarter_mile_time"]


def health_club(**changes):
    data = datasets.load_health_club()
    return LinearMEModel.from_formula(HEALTH, data, error_ratio=dict.fromkeys(data, 1) | changes)


def dropped(text):
    return [] if text == "none" else [int(case) for case in str(text).split()]


@pytest.fixture(scope="module")
def diabetes():
    formula = "diabetes ~ me(fasting_glucose, var=0.01)"
    return GLMMEModel.from_formula(formula, datasets.load_diabetes())


@pytest.mark.parametrize("row", [row for _, row in published("3_1").iterrows()])
def test_table_3_1(row):
    is_ls = row["method"] == "LS"
    model = health_club(**dict.fromkeys(TERMS[1:], 0)) if is_ls else health_club()
    results = model.fit(cov_type="information" if is_ls else "sandwich")
    results = results.refit(drop=dropped(row["deleted"]))
    assert_allclose(results.params, row[TERMS].astype(float), atol=0.0051)
    assert results.deviance == pytest.approx(row["deviance"], abs=0.51 if is_ls else 0.0051)
    assert results.df_resid == row["df"]
    if is_ls or row["deleted"] == "none":
        # Two were rounded twice: 0.2948 is printed as 0.30, and 0.2446 as 0.25.
        assert_allclose(results.bse, row[[f"se_{t}" for t in TERMS]].astype(float), atol=0.0055)


def test_table_3_2():
    table, influence = published("3_2").set_index("case"), health_club().fit().influence()
    # All round to the printed figure except these, which are one off in its last digit.
    for values, column, off in [
        (influence.leverage, "leverage", [13]),
        (influence.resid_studentized, "studentized_residual", [22, 27]),
    ]:
        gaps = (values - table[column]).abs()
        assert gaps.index[gaps > 0.005].tolist() == off
        assert gaps.max() < 0.01
    assert_allclose(influence.influence_function, table.filter(like="IF_"), atol=0.01)
    assert_allclose(influence.d2, table["D2"], atol=0.001)
    assert_allclose(influence.d3, table["D3"], atol=0.001)
    assert influence.d1.nlargest(4).index.tolist() == table["D1"].nlargest(4).index.tolist()
    assert_allclose(influence.d1[[23, 28, 8, 30]], [0.631, 0.477, 0.134, 0.119], atol=0.0005)


def test_the_figures_that_the_docs_give_in_place_of_printed_ones(diabetes):
    results = health_club().fit()
    assert_allclose(results.refit(drop=23).bse, [137.95, 0.77, 1.84, 0.56, 1.58], atol=0.005)
    cmax = [results.local_influence("covariate", covariate=name).cmax for name in TERMS[1:]]
    assert_allclose(cmax, [12.957, 5.116, 6.059, 12.638], atol=0.0005)
    direction = [-0.021, 0.127, 0.016, -0.013, -0.629, -0.096, 0.398, -0.013, 0.022, 0.647]
    assert_allclose(results.local_influence("error_covariance").dmax, direction, atol=0.001)
    logistic = diabetes.fit()
    assert_allclose(logistic.params, [-1.9747, 0.4146], atol=5e-5)
    assert logistic.influence().d1[47] == pytest.approx(0.691, abs=0.0005)


@pytest.mark.parametrize(("column", "ratio"), [("original", 1), ("revised", 0.5)])
def test_table_3_4(column, ratio):
    table, results = published("3_4").set_index("term"), health_club(quarter_mile_time=ratio).fit()
    assert_allclose(results.params, table.loc[TERMS, column], atol=0.00051)
    assert_allclose(results.bse, table.loc[TERMS, f"{column}_se"], atol=0.001)
    assert results.deviance == pytest.approx(table.loc["deviance", column], abs=0.005)
    assert np.sqrt(results.scale * 30 / 29) == pytest.approx(table.loc["sigma", column], abs=0.005)


def test_covariate_curvatures_with_a_variance_of_25():
    data = datasets.load_health_club()
    results = LinearMEModel.from_formula(HEALTH, data, me_cov=dict.fromkeys(data, 25)).fit()
    cmax = [results.local_influence("covariate", covariate=name).cmax for name in TERMS[1:]]
    assert_allclose(cmax, [12.26, 4.84, 5.73, 11.95], atol=0.01)


@pytest.mark.parametrize("row", [row for _, row in published("5_5").iterrows()])
def test_table_5_5(diabetes, row):
    is_naive = row["method"] == "naive"
    results = diabetes.fit("naive") if is_naive else diabetes.fit(cov_type="plug_in")
    results = results.refit(drop=dropped(row["deleted"]))
    # The corrected estimates seem to have been rounded twice, with variances times n/(n-1).
    printed = row[["intercept", "fasting_glucose"]].astype(float)
    assert_allclose(results.params, printed, atol=0.005 if is_naive else 0.0055)
    factor = 1 if is_naive else np.sqrt(results.nobs / (results.nobs - 1))
    assert_allclose(results.bse * factor, row.filter(like="se_").astype(float), atol=0.005)
    assert results.deviance == pytest.approx(row["deviance"], abs=0.005)
    assert results.df_resid == row["df"]


def test_table_5_6(diabetes):
    table, results = published("5_6").set_index("case"), diabetes.fit()
    influence = results.influence()
    assert_allclose(influence.resid_studentized, table["studentized_residual"], atol=0.006)
    assert_allclose(influence.d2, table["D2"], atol=0.0006)
    assert_allclose(influence.d3, table["D3"], atol=0.0005)
    assert_allclose(influence.d1.drop(47), table["D1"].drop(47), atol=0.0005)
    local = results.local_influence("case_weight").local_distance
    assert_allclose(local, table["local_distance_case_weight"], atol=0.0005)
    assert results.envelope("d2", n_sim=39, seed=0).flagged().tolist() == [47]


@pytest.mark.parametrize("method", ["naive", "stefanski", "stein", "quasi", "em"])
def test_table_5_3_at_error_variance_one_half(method):
    rng, slopes, runs = np.random.default_rng(0), [], 30
    for _ in range(runs):
        x = rng.normal(size=600)
        exog = np.column_stack([np.ones(600), x + rng.normal(0, np.sqrt(0.5), 600)])
        model = GLMMEModel(rng.logistic(size=600) < x, exog, me_cov=[0, 0.5])
        slopes.append(model.fit(method).params["x1"])
    table = published("5_3").replace("quasi_likelihood", "quasi")
    row = table.set_index(["error_variance", "estimator"]).loc[0.5, method]
    monte_carlo = row["slope_sd"] * np.sqrt(1 / runs + 1 / 100)
    assert np.mean(slopes) - 1 == pytest.approx(row["slope_bias"], abs=3 * monte_carlo)
