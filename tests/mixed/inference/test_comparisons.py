"""Refits, the naive fit, and the sensitivity to the error variance."""

import numpy as np
import pytest
from numpy.linalg import det, inv
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel, datasets
from lmmediag.exceptions import ErrorVarianceError
from tests.mixed import cases

DATA = cases.table()


def fit(fixed, data=DATA, random="(w|g)", me_cov=None, **options):
    return MixedMEModel.from_formula(f"y ~ {fixed} + {random}", data, me_cov=me_cov).fit(**options)


def estimates(results):
    return np.array([*results.params, *results.vcomp, results.scale])


@pytest.mark.parametrize("error", ["exact", "by_category", "shared_product", "correlated"])
@pytest.mark.parametrize("design", ["deep", "crossed"])
def test_refit_is_the_fit_of_the_other_rows_with_the_same_options(design, error):
    options = {"reml": True, "cov_type": "information", "ddf": "satterthwaite", "method": "newton"}
    rows = [3, *DATA.index[DATA["g"] == 4]]
    found = cases.model(design, error).fit(**options).refit(drop=rows)
    expected = cases.model(design, error, DATA.drop(rows)).fit(**options)
    assert found.method == "newton" and 4 not in found.ranef()["g"].index
    assert found.resid.index.equals(expected.resid.index)
    assert_allclose(estimates(found), estimates(expected), rtol=1e-7)
    assert_allclose(found.pvalues, expected.pvalues, rtol=1e-5)
    assert_allclose(found.influence("site").cooks_beta, expected.influence("site").cooks_beta, 1e-6)


def test_refit_holds_an_error_variance_that_came_from_the_data():
    found = fit("me(x, reliability=0.9)").refit(range(30)).refit(40)
    expected = fit("me(x)", DATA.drop([*range(30), 40]), me_cov={"x": 0.1 * DATA["x"].var()})
    assert_allclose(estimates(found), estimates(expected), rtol=1e-7)


def test_compare_deleted():
    results = cases.fitted("tangled", "constant")
    table, whole = (
        results.compare_deleted([4, [9, 15]]),
        cases.dense(results, "tangled", "constant"),
    )
    assert list(table.columns.unique(0)) == ["full", "without 4", "without 9, 15"]
    refit = results.refit([9, 15])
    reduced = whole.at(cases.dense(refit, "tangled", "constant").theta).without([9, 15])

    def column(fit, dense):
        random = (dense.U.T @ dense.U + inv(dense.Gamma)) / dense.scale
        return np.append(estimates(fit), [det(dense.A / dense.scale), det(random)])

    before, after = column(results, whole), column(refit, reduced)
    assert_allclose(table["full", "estimate"], before, rtol=1e-7)
    found = table["without 9, 15"]
    assert_allclose(found["estimate"], after, rtol=1e-7)
    assert_allclose(found["t"].dropna(), refit.tvalues)
    assert_allclose(found["% change"], 100 * np.abs(after / before - 1), rtol=1e-5)


def test_compare_deleted_by_a_column():
    results = cases.fitted("one", "constant")
    found = results.compare_deleted("top")["without 2", "estimate"]
    assert_allclose(found[:-2], estimates(results.refit(DATA.index[DATA["top"] == 2])))


@pytest.mark.parametrize(
    ("corrected", "naive"),
    [("me(x, sd=se) * w", "x * w"), ("me(level, var=0.05, by=g) + w", "level + w")],
)
def test_compare_naive(corrected, naive):
    corrected, naive = fit(corrected, reml=True), fit(naive, reml=True)
    table = corrected.compare_naive()
    assert list(table.index[-3:]) == ["var(g)", "var(w|g)", "var(Residual)"]
    for name, results in (("naive", naive), ("corrected", corrected)):
        assert_allclose(table[name], estimates(results), rtol=1e-7)
        assert_allclose(table[f"{name}_se"].dropna(), results.bse, rtol=1e-7)
    change = (table["corrected"] - table["naive"]) / table["naive"].abs()
    assert_allclose(table["% change"], 100 * change)


def assert_rows_are_the_fit(rows, results, alpha=0.05):
    assert list(rows["term"]) == list(results.params.index)
    expected = np.column_stack(
        [results.params, results.bse, results.conf_int(alpha), results.pvalues]
    )
    assert_allclose(rows[["estimate", "std_err", "lower", "upper", "pvalue"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("stated", "restated"),
    [
        ("me(x, var=0.1) * w", "me(x, var={}) * w"),
        ("me(x, var=0) + w", "me(x, var={}) + w"),
        ("me(x, sd=se) + w", "me(x, var={} * se**2 / mean(se**2)) + w"),
        ("me(level, var=0.1, by=g) + w", "me(level, var={}, by=g) + w"),
    ],
)
def test_sensitivity_is_the_fit_at_each_variance(stated, restated):
    table = fit(stated).me_sensitivity([0.0, 0.05], alpha=0.2).summary_frame()
    assert list(table["error_variance"].unique()) == [0.0, 0.05]
    for variance, rows in table.groupby("error_variance"):
        assert_rows_are_the_fit(rows, fit(restated.format(variance)), 0.2)


def test_sensitivity_to_one_of_two_errors_holds_the_other_and_their_correlation():
    results = fit("me(x) + me(z)", me_cov=cases.ME_COV)
    rows = results.me_sensitivity([0.2], covariate="z").summary_frame()
    restated = cases.ME_COV * np.outer([1, 2], [1, 2])
    assert_rows_are_the_fit(rows, fit("me(x) + me(z)", me_cov=restated))
    assert_allclose(rows["reliability"], 1 - 0.2 / DATA["z"].var())
    with pytest.raises(LmmediagError, match="covariate= with one of x, z"):
        results.me_sensitivity()
    with pytest.raises(LmmediagError, match=r"me\(x, var=0\)"):
        fit("x").me_sensitivity()


def test_sensitivity_runs_from_zero_to_where_the_fit_breaks_down():
    found = cases.boston().me_sensitivity(n_points=6)
    path = found.summary_frame().query("term == 'NOXSQ'")
    assert (found.covariate, found.stated, len(path)) == ("NOXSQ", 0.5, 6)
    assert path["error_variance"].min() == 0
    assert 0.9 * found.limit < path["error_variance"].max() < found.limit
    assert path["estimate"].is_monotonic_decreasing and path["std_err"].is_monotonic_increasing
    assert "Limit" in repr(found)

    def at(variance):
        data = datasets.load_boston()
        return MixedMEModel.from_formula(cases.BOSTON, data, me_cov={"NOXSQ": variance}).fit()

    assert at(found.limit).converged
    with pytest.raises(ErrorVarianceError):
        at(1.01 * found.limit)
    beyond = cases.boston().me_sensitivity([8, 10]).summary_frame()
    assert (beyond["estimate"].isna() == (beyond["error_variance"] == 10)).all()
