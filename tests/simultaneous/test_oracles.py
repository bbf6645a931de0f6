"""Each formula against a likelihood written out by hand, real refits, or statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, eigh

from lmmediag import datasets
from lmmediag.simultaneous import SimultaneousModel
from tests.simultaneous.examples import (
    DATA,
    VARIABLES,
    klein,
    kmenta,
    maximize,
    simulated,
    uk,
    uk_coefficients,
    uk_loglike,
    uk_values,
)

VALUES = uk_values()
MARKET = pd.read_csv(DATA / "systemfit" / "Kmenta.csv")
METHODS = ["ols", "2sls", "fiml"]


@pytest.fixture(scope="module")
def fiml():
    return uk().fit()


def directions(results):
    return np.linalg.cholesky(results.cov_params()).T


def test_fiml_maximizes_the_likelihood(fiml):
    start = uk().fit(method="2sls").params.to_numpy()
    theta = maximize(lambda t: uk_loglike(t, VALUES), start, directions(fiml))
    assert_allclose(fiml.params, theta, rtol=1e-8)
    assert fiml.llf == pytest.approx(uk_loglike(theta, VALUES) - 25 * np.log(2 * np.pi))


def test_fiml_is_liml_where_the_other_equation_is_exactly_identified():
    def unexplained(columns):
        fits = [smf.ols(f"{name} ~ {columns}", MARKET).fit().resid for name in ("consump", "price")]
        return np.array(fits) @ np.array(fits).T

    weights = eigh(unexplained("income"), unexplained("income + farmPrice + trend"))[1][:, 0]
    assert kmenta().fit().params["demand_price"] == pytest.approx(-weights[1] / weights[0])


def test_covariance_and_leverage_from_their_kronecker_forms(fiml):
    stacked = uk_coefficients(fiml.params)
    solved = np.hstack([-VALUES[:, 3:] @ stacked[3:] @ np.linalg.inv(stacked[:3]), VALUES[:, 3:]])
    z, zh = (block_diag(v[:, [3, 4, 2]], v[:, [3, 5, 6]]) for v in (VALUES, solved))
    w = np.kron(np.linalg.inv(fiml.sigma), np.eye(25))
    assert_allclose(fiml.cov_params(), np.linalg.inv(zh.T @ w @ zh), rtol=1e-7)
    hat = np.diag(z @ np.linalg.solve(zh.T @ w @ z, zh.T @ w))
    assert_allclose(fiml.influence().hat_matrix_diag, hat.reshape(2, 25).T, rtol=1e-7)
    assert_allclose(fiml.predict(kind="reduced"), solved[:, :3])


def test_two_stage_covariance_across_equations():
    results = uk().fit(method="2sls")
    projection = VALUES[:, 3:] @ np.linalg.pinv(VALUES[:, 3:])
    maps = block_diag(*(np.linalg.pinv(projection @ VALUES[:, c]) for c in ([3, 4, 2], [3, 5, 6])))
    expected = maps @ np.kron(results.resid.T @ results.resid / 22, np.eye(25)) @ maps.T
    assert_allclose(results.cov_params(), expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("system", [uk, klein])
def test_deleting_rows_periods_and_sets_equals_refitting(system, method):
    results = system().fit(method=method)
    labels, weight = results.resid.index, np.linalg.inv(results.cov_params())
    a, b, last = labels[3], labels[11], labels[-1]

    def distance(dropped):
        change = results.params - results.refit(drop=dropped).params
        return change @ weight @ change / len(change)

    influence, sets = results.influence(), results.influence(by=[[a, b]])
    assert_allclose(influence.params_not_obsi.loc[a], results.refit(drop=a).params, rtol=1e-7)
    assert_allclose(influence.d1[[a, last]], [distance(a), distance(last)], rtol=1e-6)
    assert_allclose(influence.d2[[a, last]], [distance([a, a + 1]), distance(last)], rtol=1e-6)
    assert_allclose(sets.d1, distance([a, b]), rtol=1e-6)
    assert_allclose(sets.d2, distance([a, a + 1, b, b + 1]), rtol=1e-6)


def test_a_period_is_traced_through_longer_lags_and_gaps():
    data, _ = simulated(60)
    data = data.drop(32).rename_axis("t")
    equations = ["q ~ p + income + lag(q, 2)", "p ~ q + cost + lag(lag(cost), 2)"]
    results = SimultaneousModel.from_formula(equations, data, time="t").fit()
    deleted = results.influence(deletion="period").params_not_obsi
    assert_allclose(deleted.loc[10], results.refit(drop=[10, 12, 13]).params, atol=1e-8)
    assert_allclose(deleted.loc[30], results.refit(drop=[30, 33]).params, atol=1e-8)


@pytest.mark.parametrize("year", [1962, 1980])
@pytest.mark.parametrize("keep_identities", [False, True])
def test_missing_values_are_estimated_jointly(fiml, year, keep_identities):
    free = np.array([[1, 0, 1], [0, 1, 1]]) if keep_identities else np.eye(3)
    row = year - 1957

    def loglike(unknowns):
        values, move = VALUES.astype(complex), unknowns[6:] @ free
        values[row, :3] += move
        values[row + 1, [4, 5]] += move[[0, 2]]
        return uk_loglike(unknowns[:6], values)

    start = np.append(fiml.params, np.zeros(len(free)))
    theta = maximize(loglike, start, block_diag(directions(fiml), 1000 * np.eye(len(free))))[:6]
    influence = fiml.influence(deletion="missing", keep_identities=keep_identities)
    change = fiml.params - theta
    assert_allclose(influence.dfbetas.loc[year], change / fiml.bse, atol=1e-6)
    d3 = change @ np.linalg.solve(fiml.cov_params(), change) / 6
    d4 = 2 * (uk_loglike(fiml.params, VALUES) - uk_loglike(theta, VALUES)) / 6
    assert_allclose([influence.d3[year], influence.d4[year]], [d3, d4], rtol=1e-5)


def test_a_missing_period_takes_few_newton_steps(fiml, monkeypatch):
    """It would take dozens if the information did not allow for the missing values."""
    expected = fiml.influence().d3
    monkeypatch.setattr("lmmediag.simultaneous.deletion._REFIT_STEPS", 10)
    assert_allclose(fiml.influence().d3, expected)


def test_without_lags_a_missing_period_is_a_deleted_row():
    influence = kmenta().fit().influence()
    assert_allclose(influence.d3, influence.d1, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_influence_function_is_the_derivative_by_weight(method):
    """Among k copies of the data, one more or fewer of a row changes its weight by 1/k."""
    k = 200
    copies = pd.concat([MARKET] * k + [MARKET.iloc[[4]]], ignore_index=True)
    more = kmenta(copies).fit(method=method)
    fewer = more.refit(drop=[4, len(copies) - 1])
    expected = (more.params - fewer.params) * k / 2
    ours = kmenta().fit(method=method).influence().influence_function.loc[4]
    assert_allclose(ours, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("scheme", "variable", "params"),
    [
        ("case_weight", None, "all"),
        ("case_weight", None, "investment"),
        ("endogenous", "national_income", "all"),
        ("predetermined", "lag(consumption)", "all"),
        ("structure", None, "all"),
        ("structure_endogenous", None, "all"),
        ("structure_predetermined", None, "all"),
    ],
)
def test_curvature_is_that_of_the_likelihood_displacement(fiml, scheme, variable, params):
    local = fiml.local_influence(scheme, variable=variable, params=params)
    sigma, theta, units = fiml.sigma.to_numpy(), fiml.params.to_numpy(), directions(fiml)
    h = 0.003 / np.sqrt(local.cmax)

    def perturbed(w):
        values, weights, moved = VALUES.copy(), np.ones(25), np.zeros((8, 3))
        if scheme == "case_weight":
            weights += w.to_numpy()
        elif variable is not None:
            column = pd.Series(VALUES[:, VARIABLES.index(variable)], w.index)
            column = column - fiml.predict(kind="reduced").get(variable, 0.0)
            values[:, VARIABLES.index(variable)] += column.std() * w.to_numpy()
        else:
            for (equation, name), size in w.items():
                row, g = VARIABLES.index(name), VARIABLES.index(equation.split()[0])
                moved[row, g] = size if row < 3 else -size
        return maximize(lambda t: uk_loglike(t, values, weights, sigma, moved), theta, units)

    def displacement(moved):
        if params == "investment":
            others = block_diag(
                np.linalg.cholesky(fiml.cov_params().iloc[:3, :3]).T, np.zeros((0, 3))
            )
            moved = maximize(lambda t: uk_loglike(t, VALUES, sigma=sigma), moved, others)
        return 2 * (uk_loglike(theta, VALUES, sigma=sigma) - uk_loglike(moved, VALUES, sigma=sigma))

    total = sum(displacement(perturbed(sign * h * local.dmax)) for sign in (1, -1))
    assert total / h**2 == pytest.approx(local.cmax, rel=2e-3)


def test_one_equation_has_the_influence_of_ols():
    formula = "consump ~ C(trend > 10) + income"
    ours = SimultaneousModel.from_formula(formula, MARKET).fit(method="ols").influence()
    theirs = smf.ols(formula, MARKET).fit().get_influence()
    assert_allclose(ours.cooks_distance, theirs.cooks_distance, rtol=1e-8)
    assert_allclose(ours.hat_matrix_diag["consump"], theirs.hat_matrix_diag)
    assert_allclose(ours.resid_studentized["consump"], theirs.resid_studentized_internal)
    assert_allclose(ours.dfbeta, theirs.dfbeta, atol=1e-9)


def test_first_stage_f_is_the_partial_f_test():
    first_stage = smf.ols("price ~ income + farmPrice + trend", MARKET).fit()
    expected = [first_stage.f_test(test).fvalue for test in ("farmPrice, trend", "income")]
    table = kmenta().identification()
    assert_allclose(table["first_stage_f"], expected)
    assert table["status"].tolist() == ["overidentified", "exactly identified"]


def test_units_origins_and_row_order_do_not_matter(fiml):
    data = datasets.load_uk_economy().sample(frac=1, random_state=0).astype(float)
    data["investment"] *= 1e-11
    data["consumption"] *= 1e3
    data["minimum_lending_rate"] += 1e7
    identity = "national_income = consumption / 1000 + 1e11 * investment + government_expenditure"
    other = uk(data, identities=identity, time="year").fit()
    assert_allclose(
        other.tvalues.iloc[[0, 1, 2, 4, 5]], fiml.tvalues.iloc[[0, 1, 2, 4, 5]], rtol=1e-6
    )
    names = ["d1", "d2", "d3", "d4", "leverage", "standard_resid"]
    for keep in (False, True):
        ours, theirs = (
            r.influence(keep_identities=keep).summary_frame(names) for r in (other, fiml)
        )
        assert_allclose(ours.sort_index(), theirs, atol=1e-5)
    ours, theirs = (r.local_influence(params="consumption").total for r in (other, fiml))
    assert_allclose(ours.sort_index(), theirs, rtol=1e-5)
