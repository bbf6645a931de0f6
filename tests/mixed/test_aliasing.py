"""Empty cells, nested fixed factors, lost levels, and factors that are both fixed and random."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import GLMMEModel, LinearMEModel, MixedMEModel, MixedMEResults
from lmmediag.exceptions import DataError
from tests.mixed import cases

FULL = cases.table().assign(arm=lambda d: np.where(d.g % 2, "trt", "ctl"))
FULL["cell"] = FULL.arm + FULL.f


def fit(formula, data, collinear="raise", **options):
    return MixedMEModel.from_formula(formula, data, collinear=collinear).fit(**options)


@pytest.mark.parametrize("empty", ["trtc", "trta", "ctla"])
@pytest.mark.parametrize("right", ["x + {}", "me(x, sd=se) * ({})"])
def test_an_empty_cell_gives_the_fit_of_the_cells_that_occur(empty, right, tmp_path):
    data = FULL[FULL.cell != empty]
    results, by_cell = (fit(f"y ~ {right.format(t)} + (1|g)", data) for t in ("arm * f", "cell"))
    assert_allclose([results.llf, results.aic], [by_cell.llf, by_cell.aic])
    assert_allclose(results.influence().cooks_beta, by_cell.influence().cooks_beta, rtol=1e-5)
    assert "Dropped as aliased, so not estimated: 'arm[T.trt]:f[T.c]'" in results.summary().notes[0]
    results.save(tmp_path / "fit")
    for each in (results, MixedMEResults.load(tmp_path / "fit")):
        predicted = each.predict(FULL, allow_new_levels=True)
        assert (predicted.isna() == (FULL.cell == empty)).all()
        assert_allclose(predicted.dropna(), by_cell.fittedvalues, atol=1e-6)
        assert len(each.tidy(effects="fixed")) == len(by_cell.params)


def test_only_estimable_contrasts_have_a_value():
    data = FULL[FULL.cell != "trta"]
    results, by_cell = fit("y ~ arm * f + (1|g)", data), fit("y ~ 0 + cell + (1|g)", data)
    tests = results.t_test("arm[T.trt], arm[T.trt]:f[T.c], arm[T.trt] + arm[T.trt]:f[T.c]")
    wanted = by_cell.t_test("cell[trtc] - cell[ctlc]")
    assert_allclose(tests.effect, [np.nan, np.nan, wanted.effect[0]])
    assert_allclose(tests.sd, [np.nan, np.nan, wanted.sd[0]], rtol=1e-6)
    assert_allclose(results.t_test([0, 1, 0, 0, 0, 1]).effect, wanted.effect)
    assert_allclose(results.t_test(np.eye(5)).tvalue, results.tvalues)
    assert np.isnan(results.wald_test("f[T.b], arm[T.trt]").pvalue)
    assert results.influence().cooks_contrast("arm[T.trt]").isna().all()
    assert results.wald_test_terms().table.loc["arm:f", "df_constraint"] == 1


@pytest.mark.parametrize("right", ["arm / cell", "arm + cell", "cell + arm", "ordered(f) + cell"])
def test_nested_fixed_factors(right):
    results = fit(f"y ~ {right} + (1|g)", FULL)
    assert_allclose(results.llf, fit("y ~ cell + (1|g)", FULL).llf)
    assert_allclose(results.predict(FULL), results.fittedvalues)


@pytest.mark.parametrize("extra", ["I(x - 2 * w)", "toupper", "C(g) + level"])
def test_other_collinearity_is_dropped_only_on_request(extra):
    data, formula = FULL.assign(toupper=FULL.f.str.upper()), f"y ~ x + w + f + {extra} + (1|h)"
    with pytest.raises(DataError, match="collinear='drop'"):
        fit(formula, data)
    without = fit(formula.replace(f" + {extra.split(' + ')[-1]}", ""), data)
    pd.testing.assert_series_equal(fit(formula, data, "drop").params, without.params)


def test_a_prediction_off_the_collinear_plane_is_nan():
    data = FULL.assign(total=FULL.x + FULL.w)
    results = fit("y ~ x + w + total + (1|g)", data, "drop")
    new = pd.DataFrame({"x": 1e3, "w": 0.1, "total": [1000.1, 1000.2]})
    assert results.predict(new, random=False).isna().tolist() == [False, True]
    with pytest.raises(DataError, match=r"me\(total\) is collinear"):
        fit("y ~ x + w + me(total, sd=0.1) + (1|g)", data, "drop")


FAMILIES = {
    "mixed": lambda d: fit("y ~ me(x, var=0.05) * f + (1|g)", d),
    "arrays": lambda d: MixedMEModel(d.y, pd.get_dummies(d[["x", "f"]]), d.g).fit(),
    "glm": lambda d: GLMMEModel.from_formula("I(y > 5) ~ f + me(x, var=0.05)", d).fit(),
    "linear": lambda d: LinearMEModel.from_formula(
        "y ~ f + x", d, error_ratio={"y": 9, "x": 1}
    ).fit(),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_refit_that_loses_a_level_is_the_fit_to_the_other_rows(family, level):
    refit = FAMILIES[family](FULL).refit(drop=FULL.index[FULL.f == level])
    fresh = FAMILIES[family](FULL[FULL.f != level])
    pd.testing.assert_series_equal(refit.params, fresh.params, rtol=1e-5)
    assert "Dropped as aliased" in str(refit.summary())
    if family != "arrays":
        rows = FULL[FULL.g.isin(FULL.g[FULL.f != level])]
        assert (refit.predict(rows).isna() == (rows.f == level)).all()


def test_compare_deleted_leaves_out_coefficients_that_changed_their_meaning():
    table = fit("y ~ x + f + (1|g)", FULL).compare_deleted("f").xs("estimate", axis=1, level=1)
    assert table["without a"].iloc[:4].isna().tolist() == [True, False, True, True]
    assert table["without c"].iloc[:4].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("x", ["x", "me(x, var=0.1)"])
@pytest.mark.parametrize(
    ("fixed", "random", "same", "held"),
    [
        ("C(h)", "(1|h) + (1|g)", "(1|g)", "h"),
        ("C(g)", "(w|g)", "(0 + w|g)", "g"),
        ("C(g):w", "(w|g)", "(1|g)", "w|g"),
    ],
)
def test_a_factor_both_fixed_and_random(x, fixed, random, same, held, tmp_path):
    data = FULL[FULL.g < 15]
    results, simpler = (fit(f"y ~ {x} + {fixed} + {r}", data, reml=True) for r in (random, same))
    assert_allclose([results.llf, *results.bse], [simpler.llf, *simpler.bse], rtol=1e-6)
    assert f"already span the random effects {held}," in results.summary().notes[0]
    table = results.variance_table()
    assert table.loc[held].tolist() == pytest.approx([0, np.nan, np.nan, np.nan], nan_ok=True)
    assert_allclose(table.loc["Residual"], simpler.variance_table().loc["Residual"], rtol=1e-4)
    assert results.bootstrap(5, seed=0).vcomp[held].max() < 1e-12
    results.save(tmp_path / "fit")
    assert_allclose(MixedMEResults.load(tmp_path / "fit").llf, results.llf)
