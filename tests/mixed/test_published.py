"""The papers' examples: Boston, the aerosol filters, the metallic oxide and Grubbs's rounds."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import f

from lmmediag import MixedMEModel, datasets
from tests.mixed import cases, oracle

PUBLISHED = Path(__file__).parents[2] / "data" / "published"
BOSTON = pd.read_csv(PUBLISHED / "boston_estimates.csv", index_col="term")
COEFFICIENTS, VARIANCES = BOSTON.iloc[:9], BOSTON.iloc[9:]
RATIOS = pd.read_csv(PUBLISHED / "variance_ratios.csv", dtype={"deleted": str}).fillna("")
TABLE_5_4 = pd.read_csv(PUBLISHED / "zewotir_galpin_table_5_4.csv", index_col=["measure", "case"])


def top(measure, count):
    return list(measure.abs().nlargest(count).index)


@cache
def boston_tables():
    return cases.boston(cov_type="information").compare_deleted([9, [9, 15], [9, 16], 36])


@cache
def boston_liu():
    return cases.boston().model.fit_liu(0.9995, standardize=False)


@cache
def aerosol():
    formula = "penetration ~ C(aerosol) + C(manufacturer) + (1|manufacturer:filter)"
    return MixedMEModel.from_formula(formula, datasets.load_aerosol()).fit()


@cache
def oxide():
    formula = "metal ~ C(type) + (1|type:lot) + (1|type:lot:sample) + (1|type:lot:sample:chemist)"
    return MixedMEModel.from_formula(formula, datasets.load_metallic_oxide()).fit()


def printed_ratios(data, deleted=""):
    return RATIOS["ratio"][(RATIOS["data"] == data) & (RATIOS["deleted"] == deleted)].to_numpy()


def test_boston_full_model():
    results = cases.boston(cov_type="information")
    assert list(results.params.index) == list(COEFFICIENTS.index)
    assert ((results.params - COEFFICIENTS["full_5_digits"]).abs() < 0.04 * results.bse).all()
    found = [*results.params[["Intercept", "NOXSQ"]], results.scale, results.vcomp["district"]]
    # No error variance gives the papers' last digits; these are the figures for 0.5.
    assert_allclose(found, [9.06039, -0.01026, 0.02861, 0.04747], atol=5e-6, rtol=0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("full", "full"),
        ("without 9", "without_9"),
        ("without 9, 15", "without_9_15"),
        ("without 9, 16", "without_9_16"),
    ],
)
def test_boston_tables_1_and_2(ours, theirs):
    table = boston_tables()[ours]
    fixed = table.loc[COEFFICIENTS.index]
    assert (np.sign(fixed["estimate"]) == np.sign(COEFFICIENTS[theirs])).all()
    assert_allclose(fixed["t"], COEFFICIENTS[f"{theirs}_t"], atol=0.15, rtol=0)
    # The variances are printed to two digits, and ten times too small.
    variances = table.loc[["var(district)", "var(Residual)"], "estimate"]
    assert_allclose(variances, 10 * VARIANCES[theirs], rtol=0.05)


def test_boston_table_3():
    rows = ["det(information, fixed)", "det(information, random)"]
    found = boston_tables().loc[rows].xs("estimate", axis=1, level=1)[["full", "without 36"]]
    assert_allclose(found, [[5.88e31, 1.12e32], [4.19e36, 1.37e37]], rtol=4e-3)
    # A determinant of order 15 magnifies the 0.6% by which the variances differ from the paper's.
    printed = pd.read_csv(PUBLISHED / "boston_information.csv", index_col=0)
    assert_allclose(found, printed, rtol=0.1)


def test_boston_rankings():
    influence = cases.boston().influence(method="approx")
    assert top(influence.score_test, 1) == [36]
    assert influence.score_test[36] == pytest.approx(11.535, abs=5e-4)
    assert top(influence.cooks_beta, 2) == [9, 15]
    assert_allclose(influence.cooks_beta[[9, 15]], [5.769, 1.248], atol=5e-4, rtol=0)
    assert top(influence.cooks_ranef, 3) == [9, 16, 36]
    assert top(influence.cfir2_beta - 9, 1) == top(influence.cfir2_ranef - 15, 1) == [36]
    assert top(influence.cooks_conditional, 4) == [9, 15, 17, 16]


def test_boston_case_36_is_not_significant_once_calibrated():
    first = cases.boston().outlier_test(order=True).iloc[0]
    assert first.name == 36
    assert first["student_resid"] == pytest.approx(3.415, abs=5e-4)
    assert first["bonf(p)"] == pytest.approx(0.11, abs=5e-3)


def test_boston_liu_column():
    shift = boston_liu().params - cases.boston().params
    printed = COEFFICIENTS["liu_5_digits"] - COEFFICIENTS["full_5_digits"]
    assert_allclose(shift, printed, atol=2e-4, rtol=0)


def test_boston_liu_rankings():
    influence = boston_liu().influence(method="approx")
    assert top(influence.score_test, 1) == [36]
    assert top(influence.cooks_beta, 1) == [9]
    assert top(influence.cooks_ranef, 3) == [9, 16, 36]
    assert top(influence.cooks_conditional, 4) == [9, 15, 17, 16]


def test_boston_liu_rule_and_the_cost_of_penalizing_the_intercept():
    model = cases.boston().model
    assert model.fit_liu(standardize=False).d == pytest.approx(0.9978, abs=5e-5)
    assert model.fit_liu(0.5, standardize=False).vcomp["district"] == pytest.approx(17.7, abs=0.05)
    assert model.fit_liu(0.5).vcomp["district"] < 0.1


def test_boston_condition_number():
    results = cases.boston()
    X, U = results.model.exog, oracle.indicators(datasets.load_boston()["district"])
    C = np.linalg.inv(np.eye(132) + results.vcomp["district"] / results.scale * U @ U.T)
    corrected = X.T @ C @ X - np.trace(C) * np.diag([0] * 8 + [0.5])
    assert results.condition_number == pytest.approx(np.linalg.cond(corrected) ** 0.5, rel=1e-8)
    # Borhani et al. print 611.647 for a matrix without the correction, which gives 615 here.
    assert np.linalg.cond(X.T @ C @ X) ** 0.5 == pytest.approx(615, abs=0.5)
    assert results.condition_number == pytest.approx(611.647, rel=0.02)


def test_aerosol_table_5_2():
    results = aerosol()
    assert_allclose(results.vcomp / results.scale, printed_ratios("aerosol"), atol=5e-9, rtol=0)
    deleted = results.influence(method="refit").gamma_not_obsi
    for case in (33, 31, 14):
        assert_allclose(deleted.loc[case], printed_ratios("aerosol", str(case)), atol=3e-5, rtol=0)


def test_aerosol_rankings():
    influence = aerosol().influence(method="approx")
    assert top(influence.cooks_gamma, 3) == [33, 31, 14]
    others = ["cooks_beta", "cook_weisberg", "andrews_pregibon", "cooks_ranef_prior"]
    for measure in influence.summary_frame([*others, "likelihood_distance"]).items():
        assert top(measure[1], 2) == [14, 13], measure[0]
    assert top(influence.cfir1_beta - 1, 2) == [14, 13]


def test_oxide_table_5_5():
    results = oxide()
    full = printed_ratios("metallic_oxide")
    assert_allclose(results.vcomp / results.scale, full, atol=5e-5, rtol=0)
    deleted = results.influence([191, 192], "refit").gamma_not_obsi
    printed = [printed_ratios("metallic_oxide", case) for case in ("2-6-2-2-1", "2-6-2-2-2")]
    assert_allclose(deleted, printed, atol=3e-3, rtol=0)


def as_in_table_5_4(measure):
    """Zewotir and Galpin count three fixed effects where the rank is two, and omit CW's F term."""
    results = oxide()
    influence, n = results.influence(method="approx"), results.nobs
    extra = influence.scale_not_obsi / results.scale
    f_term = np.log(f.ppf(0.95, 2, n - 3) / f.ppf(0.95, 2, n - 2))
    return {
        "CD_beta": influence.cooks_beta / 3,
        "abs_CR_minus_1": (influence.cfir1_beta * extra - 1).abs(),
        "abs_CW": (influence.cook_weisberg - f_term + np.log(extra) / 2).abs(),
        "AP": influence.andrews_pregibon,
        "CD_u": influence.cooks_ranef_prior,
        "LD": influence.likelihood_distance,
    }[measure]


@pytest.mark.parametrize("measure", ["CD_beta", "abs_CR_minus_1", "abs_CW", "AP", "CD_u", "LD"])
def test_oxide_table_5_4(measure):
    found, printed = as_in_table_5_4(measure), TABLE_5_4.loc[measure, "value"].copy()
    if measure == "CD_u":  # the printed column repeats its third value and so slips by a row
        printed.iloc[3:] = [1.09124, 0.96417]
    assert top(found, 5) == list(printed.index)
    assert_allclose(found[printed.index], printed, atol=1e-5, rtol=0)


def test_oxide_cooks_gamma_has_the_printed_top_case():
    found = oxide().influence(method="approx").cooks_gamma
    assert top(found, 1) == [TABLE_5_4.loc["CD_gamma"].index[0]]
    assert set(top(found, 5)) == set(TABLE_5_4.loc["CD_gamma"].index)
    assert found.max() == pytest.approx(0.434, abs=5e-4)  # printed as 0.469


def test_the_profiled_step_finds_most_of_the_change_in_the_oxide_ratios():
    results = oxide()
    full = (results.vcomp / results.scale).to_numpy()
    approx, exact, refit = (
        results.influence([191], method).gamma_not_obsi.to_numpy() - full
        for method in ("approx", "exact", "refit")
    )
    assert (approx / refit < 0.5).all()
    assert (exact / refit > 0.8).all()


def test_grubbs_table():
    formula = "I(fotobalk - counter) ~ I((fotobalk + counter) / 2)"
    results = MixedMEModel.from_formula(formula, datasets.load_grubbs()).fit()
    assert_allclose(results.params, [-37.51896, 0.04656], atol=5e-6, rtol=0)
    measures = ["dfbetas", "dffits", "cov_ratio", "cooks_distance", "hat_matrix_diag"]
    printed = pd.read_csv(PUBLISHED / "grubbs_influence.csv", index_col="case")
    assert_allclose(results.influence().summary_frame(measures), printed, atol=5e-3, rtol=0)
