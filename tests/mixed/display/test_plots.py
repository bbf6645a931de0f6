import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from lmmediag import LmmediagError, MixedMEModel, datasets

# Every label here is a mathtext error, so drawing fails if one is read as mathematics.
ROW, GROUP, FACTOR, COVARIATE = r"$\tract{}$", r"$\in{}_$", "$_g_$", "$_x_$"

PLOTS = {
    "index": lambda res, **options: res.influence().plot_index(**options),
    "dfbetas": lambda res, **options: res.influence().plot_index(f"dfb_{COVARIATE}", **options),
    "groups": lambda res, **options: res.influence(FACTOR).plot_index(**options),
    "influence": lambda res, **options: res.influence().plot_influence(**options),
    "leverage": lambda res, **options: res.influence().plot_leverage_resid2(**options),
    "residuals": lambda res, **options: res.plot_residuals(**options),
    "qq": lambda res, **options: res.plot_qq(**options),
    "ranef": lambda res, **options: res.plot_ranef_qq(**options),
    "sensitivity": lambda res, **options: res.me_sensitivity([0, 1]).plot(**options),
    "envelope": lambda res, **options: res.envelope(n_sim=3, seed=0).plot(**options),
    "local": lambda res, **options: res.local_influence().plot(**options),
}


@pytest.fixture(scope="module")
def res():
    data = datasets.load_boston().rename(index=ROW.format, columns={"NOXSQ": COVARIATE})
    data[FACTOR] = data["district"].map(GROUP.format)
    formula = f"y ~ RM + AGE + DIS + B + LSTAT + CRIM + CHAS + me(`{COVARIATE}`, var=0.5)"
    return MixedMEModel.from_formula(f"{formula} + (1|`{FACTOR}`)", data).fit()


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure()).figure.subplots()


def simulated(n_groups, size, error_sd):
    rng = np.random.default_rng(0)
    g, true = np.repeat(np.arange(n_groups), size), rng.normal(size=n_groups * size)
    y = rng.normal(2 * true + rng.normal(size=n_groups)[g])
    return pd.DataFrame({"g": g, "x": rng.normal(true, error_sd), "y": y})


def points(ax):
    return next(line for line in ax.lines if line.get_marker() == "o").get_data()


def labels(ax):
    return [text.get_text() for text in ax.texts]


def dashed(ax):
    return [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"]


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes_with_dollar_signs_as_text(res, ax, name):
    open_figures = plt.get_fignums()
    figure = PLOTS[name](res, ax=ax)
    figure.canvas.draw()
    assert figure is ax.figure and ax.lines
    assert plt.get_fignums() == open_figures


def test_without_axes_pyplot_gets_a_new_figure(res):
    open_figures = plt.get_fignums()
    figure = res.plot_qq()
    assert plt.get_fignums() == [*open_figures, figure.number]
    plt.close(figure)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("index", [ROW.format(9), ROW.format(15)]),
        ("influence", [ROW.format(9), ROW.format(15)]),
        ("envelope", [ROW.format(9), ROW.format(15)]),
        ("leverage", [ROW.format(36), ROW.format(9)]),
        ("residuals", [ROW.format(36), ROW.format(9)]),
        ("qq", [ROW.format(36), ROW.format(9)]),
        ("local", [ROW.format(9), ROW.format(36)]),
        ("groups", [GROUP.format("Back Bay"), GROUP.format("Roxbury")]),
        ("ranef", [GROUP.format("Beacon Hill"), GROUP.format("South Boston")]),
    ],
)
def test_top_cases_carry_the_callers_labels(res, ax, name, expected):
    PLOTS[name](res, n_labels=2, ax=ax)
    assert labels(ax) == expected


@pytest.mark.parametrize("by", [None, FACTOR])
@pytest.mark.parametrize("measure", ["cooks_ranef", "cfir2_beta", "dfb_AGE"])
def test_index_plot_draws_the_measure_and_labels_its_own_points(res, ax, by, measure):
    values = res.influence(by).summary_frame(measure)[measure]
    res.influence(by).plot_index(measure, ax=ax)
    np.testing.assert_array_equal(points(ax), [np.arange(1, len(values) + 1), values])
    assert [text.xy[1] for text in ax.texts] == values[labels(ax)].tolist()


def test_scatter_plots_draw_their_measures(res):
    influence, axes = res.influence(), Figure().subplots(4)
    leverage, squares = influence.hat_matrix_diag, res.resid**2
    influence.plot_influence(ax=axes[0])
    np.testing.assert_allclose(points(axes[0]), [leverage, influence.resid_studentized_external])
    influence.plot_leverage_resid2(ax=axes[1])
    np.testing.assert_allclose(points(axes[1]), [squares / squares.sum(), 1 - leverage])
    res.plot_qq("marginal", ax=axes[2])
    np.testing.assert_allclose(points(axes[2])[1], np.sort(res.residuals("marginal", "internal")))
    res.plot_ranef_qq(ax=axes[3])
    np.testing.assert_allclose(points(axes[3])[1], np.sort(res.ranef()[FACTOR]["Intercept"]))


def test_sensitivity_plot_draws_the_path_in_order(res, ax):
    sensitivity = res.me_sensitivity([2, 0, 1])
    sensitivity.plot("RM", ax=ax)
    path = sensitivity.summary_frame().query("term == 'RM'").sort_values("error_variance")
    np.testing.assert_allclose(ax.lines[0].get_data(), [[0, 1, 2], path["estimate"]])


@pytest.mark.parametrize("kind", ["conditional", "marginal"])
def test_without_error_residuals_are_drawn_against_the_fitted_values(ax, kind):
    fit = MixedMEModel.from_formula("y ~ x + (1|g)", simulated(10, 5, 0.0)).fit()
    fit.plot_residuals(kind, ax=ax)
    expected = fit.predict(random=kind == "conditional"), fit.residuals(kind, "internal")
    np.testing.assert_allclose(points(ax), expected)


@pytest.mark.parametrize("kind", ["conditional", "marginal"])
def test_measurement_error_does_not_tilt_the_residual_plot(ax, kind):
    fit = MixedMEModel.from_formula("y ~ me(x, sd=0.7) + (1|g)", simulated(100, 50, 0.7)).fit()
    fit.plot_residuals(kind, ax=ax)
    fitted, residuals = points(ax)
    assert np.corrcoef(fit.predict(random=kind == "conditional"), residuals)[0, 1] < -0.3
    assert abs(np.corrcoef(fitted, residuals)[0, 1]) < 0.05


def test_a_cutoff_is_drawn_unless_it_would_flatten_the_points(res):
    near, far = Figure().subplots(2)
    res.influence().plot_index("cooks_beta", threshold=8, ax=near)
    res.influence().plot_index("cooks_beta", threshold=800, ax=far)
    assert dashed(near) == [8] and near.get_ylim()[1] > 8
    assert not dashed(far) and far.get_ylim()[1] < 8
    assert "800" in labels(far)[0]


def test_ranef_plot_takes_a_slope_by_name(ax):
    data = simulated(20, 10, 0.0).eval("y = y + x * (g % 3)")
    fit = MixedMEModel.from_formula("y ~ x + (x|g)", data).fit()
    fit.plot_ranef_qq("x|g", ax=ax)
    np.testing.assert_allclose(points(ax)[1], np.sort(fit.ranef()["g"]["x"]))
    with pytest.raises(LmmediagError, match=r"x\|g"):
        fit.plot_ranef_qq("slope", ax=ax)


def test_sheet_has_six_plots_with_or_without_random_effects(res):
    linear = MixedMEModel.from_formula("y ~ me(x, sd=0.5)", simulated(10, 5, 0.5)).fit()
    for fit in (res, linear):
        figure = FigureCanvasAgg(Figure()).figure
        assert fit.plot_diagnostics(n_labels=2, fig=figure) is figure
        figure.canvas.draw()
        assert [len(labels(ax)) for ax in figure.axes] == [2] * 6
    with pytest.raises(LmmediagError, match="no random effects"):
        linear.plot_ranef_qq()
