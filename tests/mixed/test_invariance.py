"""Row order, units, labels, dtypes and gaps change nothing but the bookkeeping."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel
from lmmediag.exceptions import DataError
from tests.mixed import cases

PAIRS = [
    ("one", "replicates"),
    ("slope", "by_category"),
    ("deep", "shared_product"),
    ("crossed", "correlated"),
    ("tangled", "shared_crossed"),
]
IN_RESPONSE_UNITS = ["mean_shift", "resid_press", "resid_press_marginal", "press"]


def by_row(results):
    """Everything that has a value for each row."""
    return [
        results.resid,
        results.fittedvalues,
        results.predict(random=False),
        results.residuals("marginal", "external"),
        results.influence().summary_frame("all"),
        results.influence().flags(),
        results.outlier_test(),
        results.local_influence().summary_frame(),
    ]


def assert_same_fit(found, expected, index, rows=slice(None)):
    for name in ("params", "bse", "cov_re", "scale", "llf"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, err_msg=name)
    for ours, theirs in zip(by_row(found), by_row(expected)):
        pd.testing.assert_index_equal(ours.index, index)
        assert_allclose(ours, theirs.iloc[rows], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("seed", "pair"), list(enumerate(PAIRS)))
def test_row_order(seed, pair):
    order = np.random.default_rng(seed).permutation(110)
    data = cases.table().iloc[order]
    found, expected = cases.model(*pair, data).fit(), cases.fitted(*pair)
    assert_same_fit(found, expected, data.index, order)
    groups = [each.influence("g").summary_frame("all") for each in (found, expected)]
    pd.testing.assert_frame_equal(*groups, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("design", ["one", "uncorrelated", "deep", "tangled"])
@pytest.mark.parametrize(("x", "w", "y"), [(1e7, 1e-7, 1), (1e-7, 1e7, 1e7), (1e7, 1e7, 1e-7)])
def test_units(x, w, y, design, reml):
    data = cases.table()
    data[["x", "se", "w", "y"]] *= [x, x, w, y]
    found = cases.model(design, "by_row", data).fit(reml=reml)
    expected = cases.fitted(design, "by_row", reml)
    assert found.converged and not found.is_singular
    assert_allclose(found.params * [1, x, w] / y, expected.params, rtol=1e-6)
    assert_allclose(found.tvalues, expected.tvalues, rtol=1e-6)
    assert_allclose(found.vif, expected.vif, rtol=1e-6)
    assert_allclose(found.bse_re / found.vcomp, expected.bse_re / expected.vcomp, rtol=1e-5)
    shift = (110 - 3 * reml) * np.log(y) + reml * np.log(x * w)
    assert found.llf + shift == pytest.approx(expected.llf, abs=1e-7)
    for measures in (
        lambda fit: fit.influence().summary_frame("all").drop(columns=IN_RESPONSE_UNITS),
        lambda fit: fit.local_influence("covariate", covariate="x", params="w").summary_frame(),
        lambda fit: fit.wald_test("x = 0, w = 0").statistic,
    ):
        assert_allclose(measures(found), measures(expected), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("origin", [2020, 1e7])
@pytest.mark.parametrize("design", ["one", "slope", "tangled"])
def test_origins_far_from_zero(design, origin):
    data = cases.table()
    data[["x", "w", "y"]] += origin
    found, expected = cases.model(design, "by_row", data).fit(), cases.fitted(design, "by_row")
    assert found.converged and not found.is_singular
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(found.tvalues[1:], expected.tvalues[1:], rtol=1e-6)
    assert_allclose(found.predict(data) - origin, expected.fittedvalues, atol=1e-5)
    assert_allclose(found.bse_re.iloc[-1], expected.bse_re.iloc[-1], rtol=1e-4)
    measures = ["cooks_beta", "cooks_ranef", "cooks_gamma", "student_resid", "dfb_w"]
    tables = [each.influence().summary_frame(measures) for each in (found, expected)]
    assert_allclose(*tables, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(110) % 7, name="visit"),
        pd.Index([f"id {i}" for i in range(110, 0, -1)]),
        pd.MultiIndex.from_arrays([np.arange(110) % 11, list("abcde") * 22], names=["k", "j"]),
        pd.date_range("2020-01-01", periods=110),
    ],
    ids=["duplicate", "string", "multi", "dates"],
)
def test_labels(index):
    found = cases.model("slope", "by_row", cases.table().set_axis(index)).fit()
    expected = cases.fitted("slope", "by_row")
    assert_same_fit(found, expected, index)
    label = index[12]
    rows = [i for i, each in enumerate(index) if each == label]
    assert_allclose(found.refit(label).params, expected.refit(rows).params, rtol=1e-9)
    tables = found.influence([[label]]), expected.influence([rows])
    assert_allclose(*(each.summary_frame("all") for each in tables), rtol=1e-9)
    assert len(tables[0].resid_press) == len(rows)
    assert found.compare_deleted([label]).shape == expected.compare_deleted([rows]).shape
    listed = [each.influence().summary().tables["Unusual"].index for each in (found, expected)]
    assert list(listed[0]) == list(index[listed[1]])
    pd.testing.assert_index_equal(found.envelope(n_sim=2, seed=0).pvalues.index, index)
    by_series = found.influence(pd.Series(cases.table()["h"].to_numpy(), index, name="h"))
    pd.testing.assert_series_equal(by_series.cooks_beta, expected.influence("h").cooks_beta)


def test_groups_to_delete_as_a_series_an_array_or_an_index_level():
    data, fitted = cases.table(), cases.fitted("one", "by_row")
    sites, expected = data["site"], fitted.influence("site").cooks_beta
    for by in (sites[::-1], sites.to_numpy(), list(sites), pd.Categorical(sites)):
        assert_allclose(fitted.influence(by).cooks_beta, expected)
    indexed = cases.model("one", "by_row", data.set_index(["site", "h"])).fit()
    pd.testing.assert_series_equal(indexed.influence("site").cooks_beta, expected)


DTYPES = {
    "text groups": lambda d: d.assign(g=d["g"].map("site {:02}".format).astype(object)),
    "float groups": lambda d: d.assign(g=d["g"] / 2),
    "unused levels": lambda d: d.assign(
        g=pd.Categorical(d["g"], range(-3, 40)), f=pd.Categorical(d["f"], list("0abzc"))
    ),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": lambda d: d.astype({"g": "uint8", "h": "int8"}),
}


@pytest.mark.parametrize("convert", DTYPES.values(), ids=DTYPES)
def test_dtypes(convert):
    formula = "y ~ me(x, sd=se) + f + high + h + (w|g)"
    plain = cases.table().assign(high=lambda d: d["z"] > 0)
    data = convert(plain)
    found, expected = (MixedMEModel.from_formula(formula, each).fit() for each in (data, plain))
    assert_same_fit(found, expected, data.index)
    assert list(found.params.index) == list(expected.params.index)
    assert list(found.ranef()["g"].index) == sorted(set(data["g"]))
    assert_allclose(found.predict(data), expected.fittedvalues, rtol=1e-6)
    assert_allclose(found.influence("site").cooks_beta, expected.influence("site").cooks_beta)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, DTYPES["nullable"], DTYPES["arrow"]])
def test_a_gap_in_any_used_column_drops_that_row_by_position(convert):
    complete = cases.table().set_axis(np.arange(110) // 2)
    data, gaps = convert(complete), {"y": 0, "x": 11, "se": 20, "f": 33, "w": 47, "g": 58, "h": 109}
    for column, row in {**gaps, "z": 70}.items():
        data[column] = data[column].mask(np.arange(110) == row)
    kept = complete.iloc[np.delete(np.arange(110), list(gaps.values()))]
    found, expected = (cases.model("crossed", "by_category", each).fit() for each in (data, kept))
    assert_same_fit(found, expected, kept.index)
    assert found.nobs == 103
    assert "Dropped as missing: 7 " in " ".join(str(found.summary()).split())
    tables = [each.influence("site").cooks_beta for each in (found, expected)]
    assert_allclose(*tables, rtol=1e-6)
    with pytest.raises(DataError, match="missing"):
        MixedMEModel.from_formula(found.model.formula, data, missing="raise")


def test_subset_by_mask_or_labels():
    data, formula = cases.table(), cases.formula("nested", "reliability")
    kept = data[data["h"] > 0]
    expected = MixedMEModel.from_formula(formula, kept).fit()
    for subset in (data["h"] > 0, kept.index):
        found = MixedMEModel.from_formula(formula, data, subset=subset).fit()
        assert_same_fit(found, expected, kept.index)


@pytest.mark.parametrize("kind", ["arrays", "pandas", "patsy"])
def test_arrays_give_the_formulas_fit(kind):
    data = cases.table()
    y, X = patsy.dmatrices("y ~ f + x + w", data)
    groups, me_cov = data[["g", "h"]], {"x": 0.1}
    if kind == "arrays":
        y, X, me_cov = np.ravel(y), np.asarray(X), np.diag([0, 0, 0, 0.1, 0])
    elif kind == "pandas":
        y, X = data["y"], pd.DataFrame(X, columns=X.design_info.column_names)
    found = MixedMEModel(y, X, groups, me_cov=me_cov).fit()
    expected = MixedMEModel.from_formula("y ~ f + me(x, var=0.1) + w + (1|g) + (1|h)", data).fit()
    order = np.argsort(expected.params.to_numpy())[np.argsort(np.argsort(found.params.to_numpy()))]
    assert_allclose(found.tvalues, expected.tvalues.iloc[order], rtol=1e-7)
    assert_allclose(found.predict(X, groups=groups), expected.fittedvalues, rtol=1e-7)
    assert_allclose(found.outlier_test(by="h"), expected.outlier_test(by="h"), rtol=1e-6)


def test_an_offset_is_taken_from_the_response():
    data = cases.table()
    found = MixedMEModel.from_formula("y ~ me(x, sd=se) + offset(2 * z) + (1|g)", data).fit()
    expected = MixedMEModel.from_formula("I(y - 2 * z) ~ me(x, sd=se) + (1|g)", data).fit()
    assert_allclose(found.tvalues, expected.tvalues, rtol=1e-9)
    assert_allclose(found.refit(3).tvalues, expected.refit(3).tvalues, rtol=1e-9)
    for values in (found.fittedvalues, found.predict(), found.predict(data)):
        assert_allclose(values, expected.fittedvalues + 2 * data["z"], atol=1e-9)


def test_the_callers_data_and_the_fit_do_not_touch_each_other():
    data, me_cov = cases.table(), cases.ME_COV.copy()
    model = MixedMEModel.from_formula(cases.formula("slope", "correlated"), data, me_cov=me_cov)
    results = model.fit()
    by_row(results), results.predict(data), results.refit(3), results.bootstrap(2, seed=0)
    pd.testing.assert_frame_equal(data, cases.table(), check_exact=True)
    pd.testing.assert_frame_equal(me_cov, cases.ME_COV, check_exact=True)

    data.loc[:, ["y", "x", "g", "site"]] = 0
    me_cov.iloc[:] = 0.0
    for table in (results.params, results.resid, results.cov_re, results.ranef()["g"]):
        table.iloc[:] = 0.0
    expected = cases.fitted("slope", "correlated")
    for each in (results, model.fit()):
        assert_same_fit(each, expected, data.index)
        assert_allclose(each.predict(cases.table()), expected.fittedvalues)
        assert_allclose(each.influence("site").cooks_beta, expected.influence("site").cooks_beta)


def test_editing_a_measure_does_not_reach_the_fit():
    results, expected = cases.model("one", "constant").fit(), cases.fitted("one", "constant")
    influence = results.influence()
    for name in influence._measure_names():
        value = getattr(influence, name)
        (value[0] if isinstance(value, tuple) else value).iloc[:] = 0.0
    assert_same_fit(results, expected, expected.resid.index)
