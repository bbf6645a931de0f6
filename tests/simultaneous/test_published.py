"""Chapter 2 of the thesis, and R's systemfit."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag.diagnostics.curvature import curvature_root
from lmmediag.simultaneous import SimultaneousModel, perturbation
from tests.simultaneous.examples import DATA, VARIABLES, klein, kmenta, uk

SYSTEMFIT = json.loads((DATA / "systemfit" / "reference.json").read_text())


def printed(number):
    return pd.read_csv(DATA / "published" / f"thesis_table_2_{number}.csv", index_col=0)


@pytest.fixture(scope="module")
def fiml():
    return uk().fit()


@pytest.mark.parametrize(("method", "column"), [("ols", "ols"), ("2sls", "tsls")])
def test_table_2_1_least_squares(method, column):
    results, table = uk().fit(method=method), printed(1)[:6]
    assert_allclose(results.params, table[column], atol=0.0006)
    assert_allclose(results.bse, table[f"{column}_se"], atol=0.0006)


def test_table_2_1_fiml(fiml):
    table, slopes = printed(1)[:6], [1, 2, 4]
    assert_allclose(fiml.params.iloc[slopes], table["fiml"].iloc[slopes], atol=0.001)
    assert_allclose(fiml.params.iloc[[0, 3, 5]], [1745.447, -5417.458, -476.222], atol=0.0005)
    assert_allclose(fiml.bse, table["fiml_se"], rtol=0.02)


def test_table_2_1_likelihoods_differ_by_a_constant():
    ours = np.array([-uk().fit(method=method).llf for method in ("ols", "2sls", "fiml")])
    assert_allclose(ours, [423.002, 422.342, 422.154], atol=0.0005)
    theirs = printed(1).loc["negative_log_likelihood", ["ols", "tsls", "fiml"]]
    assert_allclose(theirs - ours, 22.954, atol=0.0011)


def test_table_2_2(fiml):
    influence, table = fiml.influence(), printed(2)
    assert influence.d1.index.equals(table.index)
    assert_allclose(influence.resid_studentized, table.filter(like="studentized"), atol=0.002)
    assert_allclose(influence.leverage, table.filter(like="leverage"), atol=0.001)
    assert_allclose(influence.d1, table["D1"], atol=0.004)
    assert_allclose(influence.d2.loc[:1980], table["D2"].loc[:1980], atol=0.012)


def test_missing_data_distances_differ_but_name_the_same_year(fiml):
    free, bound = fiml.influence(), fiml.influence(keep_identities=True)
    assert free.d3.idxmax() == free.d4.idxmax() == printed(2)["D3"].idxmax() == 1980
    assert_allclose([free.d3[1980], bound.d3[1980]], [1.525, 0.023], atol=0.0005)


@pytest.mark.parametrize(
    ("column", "scheme", "variable"),
    [
        ("minimum_lending_rate", "predetermined", "minimum_lending_rate"),
        ("lagged_consumption", "predetermined", "lag(consumption)"),
        ("lagged_national_income", "predetermined", "lag(national_income)"),
        ("case_weight", "case_weight", None),
    ],
)
def test_table_2_4_unique_directions(fiml, column, scheme, variable):
    ours, theirs = fiml.local_influence(scheme, variable=variable).dmax, printed(4)[column]
    assert_allclose(ours * np.sign(ours @ theirs), theirs, atol=0.01)


@pytest.mark.parametrize(("position", "multiplicity"), [(0, 2), (1, 3), (2, 2)])
def test_table_2_4_repeated_eigenvalues(fiml, position, multiplicity):
    local = fiml.local_influence("endogenous", variable=VARIABLES[position])
    assert local.multiplicity == multiplicity
    fit, theirs = fiml._fit, printed(4)[VARIABLES[position]].to_numpy()
    root = curvature_root(
        perturbation.column(fit, position), perturbation.information(fit), range(6)
    )
    assert 2 * np.sum((theirs @ root) ** 2) / (theirs @ theirs) > 0.9997 * local.cmax


@pytest.mark.parametrize("method", ["ols", "2sls"])
@pytest.mark.parametrize("system", [uk, kmenta, klein])
def test_systemfit(system, method):
    results, expected = system().fit(method=method), SYSTEMFIT[system.__name__][method]
    assert_allclose(results.params, expected["coef"], rtol=1e-7)
    assert_allclose(results.bse, expected["se"], rtol=1e-7)
    assert_allclose(results.pvalues, expected["p"], rtol=1e-5, atol=1e-15)  # R takes 1 - cdf
    assert_allclose(results.resid, expected["resid"], rtol=1e-6, atol=1e-7)


def test_with_no_endogenous_regressor_fiml_is_iterated_sur():
    equations = ["consump ~ income + trend", "price ~ income + farmPrice"]
    data = pd.read_csv(DATA / "systemfit" / "Kmenta.csv")
    results, expected = (
        SimultaneousModel.from_formula(equations, data).fit(),
        SYSTEMFIT["sur"]["fiml"],
    )
    assert_allclose(results.params, expected["coef"], rtol=1e-8)
    assert_allclose(results.bse, expected["se"], rtol=1e-8)
    assert results.llf == pytest.approx(expected["logLik"], abs=1e-8)
