"""Input as people have it, errors, and the verbs that every family shares."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from lmmediag import datasets
from lmmediag.eiv.nonlinear.model import NonlinearMEModel
from lmmediag.exceptions import (
    ConvergenceWarning,
    DataError,
    DeletionWarning,
    FitError,
    FormulaError,
    LmmediagError,
)
from tests.eiv.nonlinear.examples import (
    RATIO,
    START,
    SURFACE,
    TRUTH,
    ULTRASONIC,
    surface,
    surface_data,
)

pytestmark = pytest.mark.filterwarnings("ignore:The curve bends")

DATA = datasets.load_ultrasonic().set_axis(["y", "x"], axis=1)
CURVE = "y ~ b1 + b2 * (exp(b3 * x) - 1)^2"


def build(formula=CURVE, data=DATA, start=START, **options):
    return NonlinearMEModel.from_formula(formula, data, start=start, **options)


def test_a_callable_gives_the_formula_fit_and_survives_pickling(ultrasonic):
    model = NonlinearMEModel(
        DATA["y"],
        DATA["x"],
        lambda x, b: b[0] + b[1] * np.expm1(b[2] * x) ** 2,
        start=[1, -9, -0.1],
    )
    results = pickle.loads(pickle.dumps(model.fit()))
    assert list(results.params.index) == ["b0", "b1", "b2"]
    assert_allclose(results.params, ultrasonic.params, rtol=1e-8)
    assert_allclose(results.predict([5.0, 7.0]), ultrasonic.fittedvalues[[3, 4]])


def test_a_callable_of_several_covariates_may_work_in_place():
    data = surface_data()

    def func(x, beta):
        values = surface(beta, *x)
        x[:] = beta[:] = 0
        return values

    model = NonlinearMEModel(data["y"], data[["x1", "x2", "w"]], func, start=TRUTH, me_cov=RATIO)
    expected = build(SURFACE, data, TRUTH, me_cov=RATIO).fit()
    assert_allclose(model.fit().bse, expected.bse)
    assert expected.scale == 1


def test_own_functions_odd_names_and_a_transformed_response(ultrasonic):
    def bend(rate, x):
        return np.expm1(rate * x) ** 2

    data = pd.DataFrame({"v.half": DATA["y"] / 2, "gas (%)": DATA["x"]})
    formula, start = "2 * v.half ~ c + T * bend(k, `gas (%)`)", {"c": 1260, "T": -50, "k": -0.1}
    results = NonlinearMEModel.from_formula(formula, data, start=start).fit()
    assert_allclose(results.params, ultrasonic.params, rtol=1e-8)
    restored = pickle.loads(pickle.dumps(results))
    assert_allclose(restored.predict({"gas (%)": 5}), ultrasonic.fittedvalues[3])


def test_missing_rows_labels_and_dtypes(ultrasonic):
    gaps = pd.DataFrame({"y": [None, 1250], "x": [3, None]})
    data = pd.concat([gaps, DATA]).astype({"y": "Float64", "x": "float64[pyarrow]"})
    data.index = pd.MultiIndex.from_arrays([list("aabbccddeeffgg"), [0] * 14])
    before = data.copy()
    results = build(data=data).fit()
    assert_allclose(results.params, ultrasonic.params)
    assert results.influence().summary_frame().index.equals(data.index[2:])
    assert results.summary().tables[0].loc["Dropped for missing values", "value"] == 2
    assert results.predict(data).isna().tolist() == [False, True] + [False] * 12
    assert results.refit(drop=("c", 0)).nobs == 10
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(DataError, match="'y' is missing"):
        build(data=data, missing="raise")
    assert build(subset=DATA["x"] < 50).fit().nobs == 11


def test_a_label_can_switch_a_parameter_and_a_lone_row_cannot_be_deleted(ultrasonic):
    data = DATA.assign(core=["old"] * 11 + ["new"])
    results = build(f"{CURVE} + d * (core == 'new')", data, {**START, "d": 0}).fit()
    assert_allclose(results.params[:3], ultrasonic.refit(drop=12).params, rtol=1e-7)
    for method in ("approx", "refit"):
        with pytest.warns(DeletionWarning, match="Deleting 12"):
            distances = results.influence(method=method).cooks_distance[0]
        assert distances.isna().tolist() == [False] * 11 + [True]
    with pytest.raises(DataError, match="did not see: 'odd'"):
        results.predict({"x": 1, "core": "odd"})


def test_points_on_the_curve_are_fitted_but_not_diagnosed():
    data = pd.DataFrame({"x": np.arange(8.0), "y": 2 * np.exp(0.3 * np.arange(8))})
    results = build("y ~ a * exp(b * x)", data, {"a": 1, "b": 0.1}).fit()
    assert_allclose(results.params, [2, 0.3])
    with pytest.raises(FitError, match="every point"):
        results.influence()


def test_a_fit_cut_short_warns_and_is_not_diagnosed():
    with pytest.warns(ConvergenceWarning):
        results = build(start={"b1": 1000, "b2": -10, "b3": -0.01}).fit(maxiter=1)
    assert not results.converged
    assert "Do not rely" in str(results.summary())
    with pytest.raises(FitError, match="did not converge"):
        results.local_influence()


LINE = {"a": 1200, "b": 1}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"start": None}, LmmediagError, "start must name"),
        ({"start": {**START, "b3": np.nan}}, LmmediagError, "'b3' one finite number"),
        ({"start": {"b1": 1, "b2": 1}}, FormulaError, "'b3'.*add it to start"),
        ({"start": {**START, "b4": 1}}, FormulaError, "'b4', which the formula does not use"),
        ({"start": {**START, "x": 1}}, FormulaError, "both a parameter and a column"),
        ({"start": {**START, "b3": 50}}, DataError, "not finite in 8 rows"),
        ({"formula": "b1 + b2 * x"}, FormulaError, "one '~'"),
        ({"formula": "y ~ a + b * me(x)", "start": LINE}, FormulaError, "error_ratio"),
        ({"formula": "y ~ a + b * y", "start": LINE}, FormulaError, "other columns"),
        ({"formula": "y ~ a + b * (x - mean(x))", "start": LINE}, FormulaError, "other rows"),
        ({"formula": "y ~ a * b * x", "start": LINE}, FitError, "do not determine 'a', 'b'"),
        ({"formula": "y ~ a + b * sqrt(x)", "start": LINE}, FitError, "no derivative in 2 rows"),
        ({"data": DATA.head(3)}, DataError, "Too few rows"),
        ({"data": DATA.assign(y=1.0)}, DataError, "constant"),
        ({"data": DATA.assign(x=DATA["x"].astype(str))}, DataError, "stored as text"),
        ({"data": DATA.replace(100.0, np.inf)}, DataError, "'x' is infinite in row 12"),
        ({"error_ratio": {"x": 1}}, DataError, "response 'y' a positive variance"),
        ({"error_ratio": {"y": 1, "z": 1}}, DataError, "names 'z'"),
        ({"error_ratio": {"y": 1, "x": -1}}, DataError, "negative"),
        ({"me_cov": pd.DataFrame(1.0, [*"yx"], [*"yx"])}, DataError, "perfectly correlated"),
        ({"error_ratio": {"y": 1}, "me_cov": {"y": 1}}, LmmediagError, "not both"),
        ({"formula": SURFACE, "data": surface_data(), "start": TRUTH}, LmmediagError, "say which"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        build(**arguments).fit()


def test_an_error_inside_the_search_reaches_the_caller():
    def fussy(x, beta):
        if beta[1] < -0.3:
            raise ValueError("too steep")
        return beta[0] + beta[1] * x

    with pytest.raises(FormulaError, match="too steep"):
        NonlinearMEModel(DATA["y"], DATA["x"], fussy, start=[1e3, 1e3]).fit()


def test_refits_do_not_depend_on_the_workers():
    from joblib import parallel_config

    results = build(SURFACE, surface_data(20), TRUTH, error_ratio=RATIO).fit()
    with parallel_config("threading"):
        shared = results.influence(n_jobs=2).d1
    pd.testing.assert_series_equal(shared, results.influence().d1)


def test_an_envelope_flags_a_planted_outlier_alone():
    data = surface_data(40)
    data.loc[7, "y"] += 2
    envelope = (
        build(SURFACE, data, TRUTH, error_ratio=RATIO)
        .fit()
        .envelope("student_resid", n_sim=39, seed=0)
    )
    assert envelope.summary_frame().query("flagged").index.tolist() == [7]


def test_plots_label_the_cases():
    results = build(ULTRASONIC, datasets.load_ultrasonic()).fit()
    ax = Figure().subplots()
    results.plot_fit(n_labels=1, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["8"]
    sheet = results.plot_diagnostics(n_labels=1, fig=Figure())
    assert [text.get_text() for text in sheet.axes[3].texts] == ["12"]


def test_memory_is_linear_in_the_rows():
    n = 20_000
    data = surface_data(n, noise=0.01)
    build(SURFACE, data.head(50), TRUTH, error_ratio=RATIO).fit().influence().summary()
    tracemalloc.start()
    try:
        results = build(SURFACE, data, TRUTH, error_ratio=RATIO).fit()
        results.influence().summary_frame()
        results.local_influence("response")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3000 * n  # one n × n matrix would be 160,000 bytes a row
    assert_allclose(results.params, list(TRUTH.values()), atol=0.002)
    with pytest.raises(LmmediagError, match="20,000 refits"):
        results.influence().summary_frame("d1")


def test_a_constant_covariate_is_named():
    with pytest.raises(DataError, match="covariate 'x' is constant"):
        build(data=DATA.assign(x=1.0))


def test_a_structural_envelope_is_refused_before_simulating(ultrasonic):
    with pytest.raises(LmmediagError, match=r"^Unknown variant 'structural'.*functional"):
        ultrasonic.envelope(variant="structural")
