"""A loaded fit answers as the one that was saved."""

import pickle
from enum import Enum

import numpy as np
import pandas as pd
import patsy
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from scipy.special import expit  # noqa: F401  (a formula calls it)

from lmmediag import LmmediagWarning, MixedMEModel, MixedMEResults
from lmmediag.exceptions import ConvergenceWarning, DataError, FormulaError
from tests.storage.samples import awkward_columns, fit, sample, with_awkward_columns

CLOSE = {"rtol": 1e-7, "atol": 1e-8}  # the solver stops within 1e-9 of the stored ratios
NEW = sample(seed=4).iloc[::5].assign(w=lambda frame: frame.w.clip(1.5, 4.5))


@pytest.fixture
def reload(tmp_path):
    def through_a_file(results, **options):
        results.save(tmp_path / "fit")
        return MixedMEResults.load(tmp_path / "fit", **options)

    return through_a_file


def assert_same(loaded, results, new=NEW, **options):
    assert str(loaded.summary()) == str(results.summary())
    assert_series_equal(loaded.params, results.params, **CLOSE)
    assert_series_equal(loaded.resid, results.resid, **CLOSE)
    assert_frame_equal(loaded.tidy(), results.tidy(), **CLOSE)
    assert_frame_equal(loaded._record.design.data, results._record.design.data, check_exact=True)
    assert_frame_equal(loaded.outlier_test(), results.outlier_test(), **CLOSE)
    tables = (one.influence().summary_frame() for one in (loaded, results))
    assert_frame_equal(*tables, **CLOSE)
    for factor, table in results.ranef().items():
        assert_frame_equal(loaded.ranef()[factor], table, **CLOSE)
    drop = [results.resid.index[7]]
    assert_series_equal(loaded.refit(drop).params, results.refit(drop).params, **CLOSE)
    if new is not None:
        assert_series_equal(*(one.predict(new, **options) for one in (loaded, results)), **CLOSE)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w",
        "y ~ 0 + (1|g)",
        "y ~ w + me(x, var=0.04) + (w|g)",
        "y ~ w * me(x, sd=se) + (w||g)",
        "y ~ me(x, reliability=0.9) + me(z, var=0.01, by=g) + (1|g) + (1|h)",
        "y ~ me(replicates(x, x2, x3), name='m') * arm + offset(w) + (1|g/half)",
        "y ~ x3 + relevel(arm, 'hi') + C(h, contr.sum) + (0 + half|g)",
        "log(y + 50) ~ poly(w, 2) + scale(x) + I(se - mean(se)) + (scale(w)|g)",
        "y ~ bs(w, df=4) + ns(x, 2) + cr(z, df=3) + (1|g)",
        "y ~ np.log(w) + expit(x) + patsy.center(se) + (1|g)",
        "y ~ . - x2 - x3 + (1|g)",
    ],
)
def test_formulas(reload, formula):
    results = MixedMEModel.from_formula(formula, sample()).fit()
    assert_same(reload(results), results)


@pytest.mark.parametrize(
    "how",
    [
        lambda model: model.fit(reml=True, ddf="satterthwaite", cov_type="information"),
        lambda model: model.fit(method="newton", maxiter=np.int64(50), tol=1e-8),
        lambda model: model.fit_liu(),
        lambda model: model.fit_ridge(2.0, standardize=False, reml=True),
    ],
)
def test_options_subset_and_errors_in_attrs(reload, how):
    data = sample()
    data.attrs["me_cov"] = pd.DataFrame([[0.04, 0.01], [0.01, 0.03]], ["x", "w"], ["x", "w"])
    results = how(MixedMEModel.from_formula("y ~ me(w) + me(x) + (1|g)", data, subset=data.h > 0))
    loaded = reload(results)
    assert_same(loaded, results)
    assert (loaded.d, loaded.alpha, loaded.method) == (results.d, results.alpha, results.method)


@pytest.mark.parametrize("kind", ["frame", "numpy", "patsy"])
def test_models_from_arrays(reload, kind):
    data = sample()
    make = {
        "frame": lambda rows: rows[["w", "x"]],
        "numpy": lambda rows: rows[["w", "x"]].to_numpy(),
        "patsy": lambda rows: patsy.dmatrix("w + x + arm", rows.astype({"arm": object})),
    }[kind]
    y = data.y.mask(data.index == 5).to_numpy()
    results = MixedMEModel(y, make(data), data[["g", "h"]], me_cov={1: 0.04}, missing="drop").fit()
    assert_same(reload(results), results, make(NEW), groups=NEW[["g", "h"]])


def test_loading_neither_fits_nor_runs_the_formula(reload, monkeypatch):
    with pytest.warns(ConvergenceWarning):
        results = fit("y ~ log(w) + (w|g)", maxiter=1)
    monkeypatch.delattr("lmmediag.mixed.core.estimate.solve_problem")
    monkeypatch.delattr("lmmediag.formula.syntax.expression.Expression.run")
    loaded = reload(results)
    assert not loaded.converged
    assert_frame_equal(loaded.cov_re, results.cov_re, rtol=1e-12)


@pytest.mark.parametrize(("spread", "tol"), [(1, 0.1), (1e3, 1e-9)])
def test_loose_or_extreme_fit_loads_without_a_warning(reload, spread, tol):
    data = sample().assign(y=lambda frame: frame.y + spread * frame.z)
    results = fit("y ~ w + me(x, var=0.04) + (w|g)", data, tol=tol)
    assert ((reload(results).params - results.params).abs() <= 10 * tol * results.bse + 1e-5).all()


def test_singular_slope_far_from_zero_stays_singular(reload):
    data = sample().assign(t=lambda frame: frame.x + 1e7)
    results = fit("y ~ w + (t|h)", data)
    loaded = reload(results)
    assert results.is_singular and loaded.is_singular
    assert_series_equal(loaded.resid, results.resid, rtol=1e-6)


def test_refit_keeps_the_bases_of_the_first_rows(reload):
    results = fit("y ~ poly(w, 2) + scale(x) + ns(se, 2) + (1|g)")
    smaller = results.refit(range(2, 9)).refit([30]).model.fit(reml=True)
    assert_same(reload(smaller), smaller)
    assert_same(reload(reload(pickle.loads(pickle.dumps(smaller)))), smaller)
    assert_same(reload(reload(results).refit([1, 2])), results.refit([1, 2]))


def test_callers_values_are_stored_and_win_over_later_ones(reload):
    data = sample()[["y", "w", "se", "g", "h"]]
    scope = {
        "power": np.float32(1.5),
        "knots": np.array([2.0, 3.0]),
        "score": {0: 1.0, 1: 4.0, 2: 2.0, 3: 0.0, 4: 9.0},
        "table": pd.Series([3.0, 1, 4, 1, 5]),
        "extra": np.sin(np.arange(len(data))),
    }
    formula = "y ~ .:I(w^power) + bs(w, knots=knots) + h.map(score) + h.map(table) + extra + (1|g)"
    build = "Model.from_formula(formula, data).fit()"
    results = eval(build, {**scope, "Model": MixedMEModel, "formula": formula, "data": data})
    assert_same(reload(results, namespace={"power": 7}), results, NEW.assign(extra=0.5))


def test_callers_function_is_needed_only_for_new_rows(reload, tmp_path):
    def bend(x):
        return np.sqrt(x)

    results = MixedMEModel.from_formula("y ~ bend(w) + arm + (1|g)", sample()).fit()
    without = reload(reload(results))
    assert_same(without, results, None)
    with pytest.raises(FormulaError, match=r"needs your own 'bend'.*namespace=\{'bend': bend\}"):
        without.predict(NEW)
    assert_same(MixedMEResults.load(tmp_path / "fit"), results)
    assert_same(reload(without, namespace={"bend": bend}), results)
    with pytest.raises(FormulaError, match=r"no longer gives the saved 'bend\(w\)'"):
        MixedMEResults.load(tmp_path / "fit", namespace={"bend": np.log}).predict(NEW)
    with pytest.raises(FormulaError, match="fails on the rows of the fit"):
        MixedMEResults.load(tmp_path / "fit", namespace={"bend": 3}).predict(NEW)


@pytest.mark.parametrize("term", ["offset(own(w)) + (1|g)", "(own(w)|g)", "(1|own(h))"])
def test_changed_function_is_noticed_outside_the_fixed_columns(reload, term):
    def own(x):
        return x % 4

    results = MixedMEModel.from_formula(f"y ~ x + {term}", sample()).fit()
    with pytest.raises(FormulaError, match="no longer gives"):
        reload(results, namespace={"own": lambda x: x % 3}).predict(NEW)


def test_function_of_the_response_is_not_needed(reload):
    def own(y):
        return y / 2

    results = MixedMEModel.from_formula("own(y) ~ w + (1|g)", sample()).fit()
    assert_same(reload(results), results)


def test_term_that_depends_on_other_rows_still_refuses_new_ones(reload):
    with pytest.raises(FormulaError, match="depends on the other rows"):
        reload(fit("y ~ w.rank() + (1|g)")).predict(NEW)


def test_every_kind_of_column(reload):
    results = fit("y ~ w + ordered + (1|paris)", with_awkward_columns(sample()))
    loaded = reload(results)
    assert_same(loaded, results, results._record.design.data)
    for name, column in results._record.design.data.items():
        assert list(map(type, loaded._record.design.data[name])) == list(map(type, column)), name
    assert_series_equal(*(one.influence("h").cooks_beta for one in (loaded, results)), **CLOSE)


INDEXES = {
    "repeats": pd.Index(list("abcdef") * 12, name=("a", 1)),
    "steps": pd.RangeIndex(500, -4, -7),
    "days": pd.date_range("2020-01-01", periods=72, tz="Asia/Tokyo"),
    "multi": pd.MultiIndex.from_product([list("zyx"), [1.5, np.nan], range(12)], names=[*"ab", 0]),
    **{
        name: pd.Index(column, dtype=column.dtype, tupleize_cols=False).repeat(24)
        for name, column in awkward_columns().items()
        if name in ("Int16", "ordered", "years", "interval", "mixed", "tuples", "arrow int")
    },
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_every_kind_of_index(reload, index):
    loaded = reload(fit("y ~ w + (1|g)", sample().set_axis(index)))
    assert_index_equal(loaded.resid.index, index, exact=True)


def test_column_names_that_repeat_or_are_not_text(reload):
    data = sample()[["y", "w", "g", "x", "x2", "z"]].set_axis(["y", 7, "g", "a", "a", 1.5], axis=1)
    results = fit("y ~ `7` + (1|g)", data)
    assert_same(reload(results), results, data)


def test_unstorable_column_is_left_out_unless_it_is_used(reload, tmp_path):
    Side = Enum("Side", "left right")
    data = sample().assign(side=lambda frame: frame.half.map({True: Side.left, False: Side.right}))
    with pytest.warns(LmmediagWarning, match=r"left out: 'side' \(values of type Side\)"):
        loaded = reload(fit("y ~ w + (1|g)", data))
    assert list(loaded._record.design.data) == list(sample())
    before = (tmp_path / "fit").read_bytes()
    with pytest.raises(DataError, match="the column 'side' holds values of type Side"):
        fit("y ~ w + (1|g:side)", data).save(tmp_path / "fit")
    with pytest.raises(DataError, match="index holds values of type Side"):
        fit("y ~ w + (1|g)", data.set_index("side")).save(tmp_path / "fit")
    assert (tmp_path / "fit").read_bytes() == before
