"""Formulas, lags, labels, prediction and errors."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from lmmediag import datasets
from lmmediag.exceptions import (
    ConvergenceWarning,
    DataError,
    DeletionWarning,
    FitError,
    FormulaError,
    LmmediagError,
)
from lmmediag.simultaneous import SimultaneousModel
from tests.simultaneous.examples import EQUATIONS, IDENTITY, klein, simulated, uk

UK = datasets.load_uk_economy()
MARKET, MARKET_EQUATIONS = simulated(80)


@pytest.fixture(scope="module")
def fiml():
    return uk().fit()


def facts(results):
    return results.summary().tables[0]["value"]


@pytest.mark.parametrize(
    "times",
    [
        1900 + 5 * np.arange(26),
        np.arange(26.0),
        pd.period_range("1990Q1", periods=26, freq="Q"),
        pd.period_range("1990-01", periods=26, freq="M").to_timestamp(how="end"),
        pd.date_range("2020-03-01", periods=26, freq="7D", tz="Europe/London"),
    ],
    ids=["five-yearly", "floats", "periods", "month ends", "weeks"],
)
def test_time_orders_shuffled_rows(fiml, times):
    assert_allclose(uk(UK.set_axis(times)).fit().params, fiml.params)
    shuffled = UK.assign(t=times).sample(frac=1, random_state=0).set_axis(["same"] * 26)
    results = uk(shuffled, time="t").fit()
    assert_allclose(results.params, fiml.params)
    assert_allclose(np.sort(results.influence().d2), np.sort(fiml.influence().d2), rtol=1e-6)


def test_a_gap_or_a_missing_value_removes_the_rows_that_need_it(fiml):
    expected = fiml.refit(drop=[1970, 1971]).params
    gap = uk(UK.drop(1970), time="year").fit()
    data = UK.astype("Float64")
    data.loc[1970, "consumption"] = pd.NA
    before = data.copy()
    missing = uk(data).fit()
    assert_allclose([gap.params, missing.params], [expected, expected])
    assert facts(gap)["Dropped for lags"] == facts(missing)["Dropped for missing values"] == 2
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(DataError, match="'consumption' is missing in row 1970"):
        uk(data, missing="raise")
    assert uk(missing="raise", subset=UK.index >= 1960).fit().nobs == 22


def test_spellings_of_one_identity(fiml):
    data = UK.assign(rest=UK["government_expenditure"] / 2 - 7)
    identity = "national_income ~ consumption - (-investment - 14) + 4 * rest / 2"
    assert_allclose(uk(data, identities=[identity]).fit().params, fiml.params)


def test_transformed_variables_factors_and_own_functions():
    def double(x):
        return 2 * x

    season = pd.Categorical(np.tile(["w", "sp", "su", "a"], 20))
    data = MARKET.assign(
        **{"Q": np.exp(MARKET["q"]), "season": season, "unit cost": MARKET["cost"]}
    )
    written = SimultaneousModel.from_formula(
        ["log(Q) ~ p + income + lag(log(Q))", "p ~ log(Q) + double(`unit cost`) + lag(season)"],
        data,
    ).fit()
    plain = SimultaneousModel.from_formula(
        [MARKET_EQUATIONS[0], "p ~ q + cost + before"], data.assign(before=data["season"].shift())
    ).fit()
    assert_allclose(written.tvalues, plain.tvalues)
    assert_allclose(written.influence().d3, plain.influence().d3, rtol=1e-5)
    assert written.wald_test_terms().table.loc["p_lag(season)", "df_constraint"] == 3
    assert_allclose(pickle.loads(pickle.dumps(written)).predict(data)[1:], plain.fittedvalues)


def test_prediction(fiml):
    assert_allclose(fiml.fittedvalues + fiml.resid, UK.loc[1957:, ["consumption", "investment"]])
    future = UK.loc[1980:].astype(float)
    future.loc[1981, ["consumption", "investment", "national_income"]] = np.nan
    forecast = fiml.predict(future, kind="reduced")
    assert forecast.loc[1980].isna().all()
    assert_allclose(forecast.loc[1981], fiml.predict(kind="reduced").loc[1981])
    assert fiml.predict(future).loc[1981].isna().tolist() == [True, False]
    multiplier = fiml.reduced_form.loc["government_expenditure", "national_income"]
    assert multiplier == pytest.approx(1 / (1 - fiml.params["consumption_national_income"]))


def test_hypotheses_name_coefficients_across_equations(fiml):
    test = fiml.t_test("consumption_lag(consumption) = investment_lag(national_income)")
    assert_allclose(test.effect, fiml.params.iloc[1] - fiml.params.iloc[4])


def test_a_deletion_that_loses_a_coefficient_is_nan_with_one_warning():
    data = UK.assign(strike=UK.index == 1974)
    results = uk(data, [EQUATIONS[0], EQUATIONS[1] + " + strike"]).fit()
    influence = results.influence()
    with pytest.warns(DeletionWarning, match="Deleting 1974") as caught:
        frame = influence.summary_frame(["d1", "dfbetas"])
    assert len(caught) == 1
    assert frame.index[frame.isna().any(axis=1)].tolist() == [1974]
    with pytest.raises(DataError, match=r"'investment'.*strike"):
        results.refit(drop=1974)
    with pytest.warns(DeletionWarning, match="1974"):
        assert np.isnan(results.influence().d3[1974])


def test_groups_are_deleted_by_a_column():
    results = uk(UK.assign(decade=UK.index // 10 * 10)).fit(method="2sls")
    deleted = results.influence(by="decade").params_not_obsi
    assert_allclose(deleted.loc[1980], results.refit(drop=[1980, 1981]).params)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"equations": []}, FormulaError, "at least one"),
        ({"equations": [1]}, FormulaError, "must be text"),
        ({"equations": ["consumption ~ lag(consumtion)"]}, FormulaError, "Did you mean"),
        ({"equations": ["consumption ~ lag(investment, -1)"]}, FormulaError, r"Write lag\(x\)"),
        ({"equations": ["consumption ~ lag(investment, 30)"]}, DataError, "shorter lags"),
        ({"equations": ["consumption ~ me(investment, var=1)"]}, FormulaError, r"me\(\)"),
        ({"equations": ["consumption ~ log(national_income)"]}, FormulaError, "must be linear"),
        ({"equations": [EQUATIONS[0]] * 2}, FormulaError, "Name them in a mapping"),
        ({"equations": dict.fromkeys("ab", EQUATIONS[0])}, FormulaError, "Name in endog="),
        ({"endog": "minimum_lending_rate"}, FormulaError, "Add an equation"),
        ({"endog": "rate"}, FormulaError, "endog names 'rate'"),
        ({"identities": "national_income = consumption + investment"}, DataError, "fails in 25"),
        ({"identities": "national_income = consumption * investment"}, FormulaError, "times num"),
        ({"identities": "national_income = consumption +"}, FormulaError, "times numbers"),
        ({"identities": "national_income - consumption"}, FormulaError, "one variable, '='"),
        ({"identities": (), "equations": IDENTITY.replace("=", "~")}, DataError, "identities="),
        ({"data": UK.drop(1970)}, DataError, "even steps"),
        ({"data": UK[::-1]}, DataError, "even steps"),
        ({"data": UK.assign(t=1), "time": "t"}, DataError, "repeats a period"),
        ({"data": UK.assign(t=UK.index / 4), "time": "t"}, DataError, "whole numbers"),
        ({"data": UK.head(7)}, DataError, "Too few rows"),
        ({"data": UK.assign(minimum_lending_rate=5)}, DataError, "'investment'.*constant"),
        ({"data": UK.replace(9.5, np.inf)}, DataError, "'minimum_lending_rate' is infinite"),
        ({"data": UK.astype({"consumption": str})}, DataError, "stored as text"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        uk(**arguments).fit()


@pytest.mark.parametrize(
    ("equations", "condition"),
    [
        (["q ~ p + income + cost", "p ~ q + cost"], "order"),
        # cost moves nothing but r, which the first two equations leave out.
        (["q ~ p + income", "p ~ q + income", "r ~ q + cost"], "rank"),
    ],
)
def test_an_unidentified_equation_is_explained(equations, condition):
    model = SimultaneousModel.from_formula(equations, MARKET.assign(r=np.sin(np.arange(80))))
    assert model.identification().loc["q", "status"] == f"fails the {condition} condition"
    for method in ("2sls", "fiml"):
        with pytest.raises(FitError, match=f"'q' is not identified.*the {condition} condition"):
            model.fit(method=method)
    assert "OLS is biased" in str(model.fit(method="ols").summary())


def test_responses_that_add_up_have_no_likelihood():
    model = SimultaneousModel.from_formula(["q ~ cost", "r ~ cost"], MARKET.eval("r = 1 - q"))
    with pytest.raises(FitError, match="as an identity"):
        model.fit()


def test_a_fit_cut_short_warns_and_is_not_diagnosed():
    with pytest.warns(ConvergenceWarning):
        results = klein().fit(maxiter=2)
    with pytest.raises(FitError, match="did not converge"):
        results.influence()


def test_diagnostics_that_do_not_apply_say_why(fiml):
    two_stage = uk().fit(method="2sls")
    mixed_up = uk(equations=["consumption ~ log(lag(consumption)) + national_income", EQUATIONS[1]])
    for call, message in [
        (lambda: two_stage.influence().d3, "method='fiml'"),
        (two_stage.local_influence, "method='fiml'"),
        (lambda: mixed_up.fit().influence(deletion="missing"), "term of its own"),
        (lambda: fiml.influence(by=[[1960, 1961]]).summary_frame("d4"), "one period at a time"),
        (lambda: fiml.local_influence("endogenous"), "Pass variable="),
        (lambda: fiml.local_influence("predetermined", variable="consumption"), "Unknown"),
        (fiml.envelope, "no simulated envelopes"),
    ]:
        with pytest.raises(LmmediagError, match=message):
            call()
    assert "d3" not in two_stage.influence().summary_frame("all")


def test_the_sheet_and_the_summary_point_to_1980(fiml):
    sheet = fiml.plot_diagnostics(n_labels=1, fig=Figure())
    assert [text.get_text() for text in sheet.axes[-1].texts] == ["1980"]
    assert fiml.influence().summary().tables[1].index[0] == 1980


def test_memory_is_linear_in_the_rows_and_workers_change_nothing():
    n = 10_000
    data, equations = simulated(n)
    tracemalloc.start()
    try:
        results = SimultaneousModel.from_formula(equations, data).fit()
        distances = results.influence().d2
        results.local_influence()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5000 * n  # one n × n matrix would be 80,000 bytes a row
    assert (np.abs(results.params - [0, -1, 1, 0.5, 0, 1, 1]) < 4 * results.bse).all()
    with parallel_config("threading"):
        pd.testing.assert_series_equal(results.influence(n_jobs=2).d2, distances)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": UK.assign(minimum_lending_rate=np.nan)}, "value of 'minimum_lending_rate'"),
        ({"subset": [1956]}, "No row in subset"),
        ({"data": UK.head(1)}, "shorter lags"),
    ],
)
def test_losing_every_row_is_put_down_to_its_cause(arguments, message):
    with pytest.raises(DataError, match=message):
        uk(**arguments)


@pytest.mark.parametrize("kind", ["structural", "reduced"])
def test_predicting_no_rows_gives_an_empty_table(fiml, kind):
    expected = fiml.predict(UK, kind=kind).head(0)
    pd.testing.assert_frame_equal(fiml.predict(UK.head(0), kind=kind), expected)
