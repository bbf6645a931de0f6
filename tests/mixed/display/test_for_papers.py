"""Figures and tables for a paper, ours and those of statsmodels and maketables."""

import subprocess
import sys

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from lmmediag import MixedMEModel
from tests.mixed.trial import fitted, trial

FORMULA = "y ~ a + b * me(z1, sd=0.4) + x + (x|g)"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def least_squares():
    ours = fitted("y ~ a + x", reml=True, ddf="satterthwaite")
    return ours, smf.ols("y ~ a + x", trial()).fit()


def test_the_effect_plot_has_the_corrected_line_its_band_and_the_naive_line():
    res, naive = fitted(FORMULA), fitted(FORMULA.replace("me(z1, sd=0.4)", "z1"))
    (ax,) = res.plot_effect("z1", by="b").axes
    for line, fit, level in zip(ax.lines, [res, naive] * 2, "ffmm", strict=True):
        means = fit.marginal_means("z1", at={"z1": line.get_xdata(), "b": level}).summary_frame()
        assert_allclose(line.get_ydata(), means["mean"], atol=1e-7)
    table = res.marginal_means("z1", at={"z1": ax.lines[0].get_xdata(), "b": "f"}).summary_frame()
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [table["lower"].min(), table["upper"].max()])
    assert [text.get_text() for text in ax.get_legend().texts] == ["f", "m", "ignoring the error"]


def test_plots_of_levels_show_their_table_and_keep_labels_as_text():
    res = MixedMEModel.from_formula(FORMULA, trial().replace({"lo": "$\\lo$", "f": "_$\\f$"})).fit()
    means = res.marginal_means("a", by="b")
    for figure in (means.plot(), res.plot_effect("a", by="b")):
        figure.canvas.draw()
        bars = np.vstack([each.get_segments() for each in figure.axes[0].collections])[:, :, 1]
        assert_allclose(bars, means.summary_frame()[["lower", "upper"]])
        assert figure.axes[0].get_legend().texts[0].get_text() == "_$\\f$"


def test_the_caterpillar_ranks_the_groups():
    res = fitted(FORMULA)
    (ax,), slopes = res.plot_ranef("x|g").axes, res.ranef()["g"]["x"].sort_values()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, slopes.index))
    errors = np.sqrt([res.random_effects_cov[level].loc["x|g", "x|g"] for level in slopes.index])
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, 1, 0], slopes + 1.959964 * errors, 1e-5
    )


def test_maketables_sets_models_side_by_side_with_their_variances():
    small, big = fitted("y ~ x + (1|g)"), fitted(FORMULA)
    table = maketables.ETable([small, big]).df.droplevel(0)
    assert f"{big.params['z1']:.3f}" in table.loc["z1"].iloc[1]
    assert_allclose(
        table.loc["var(g)"].astype(float), [small.vcomp["g"], big.vcomp["g"]], atol=1e-3
    )
    assert float(table.loc["cov(g, x|g)"].iloc[1]) == pytest.approx(big.cov_re.iloc[0, 1], abs=1e-3)
    asked = maketables.ETable([big], model_stats=["icc", "aic"]).df.iloc[-2:, 0]
    assert_allclose(asked.str.replace(",", "").astype(float), [big.icc, big.aic], atol=1e-3)


def test_maketables_shows_variances_when_it_is_imported_after_the_fit():
    code = (
        "import lmmediag as l; data = l.datasets.load_boston();"
        "res = l.MixedMEModel.from_formula('y ~ RM + (1|district)', data).fit();"
        "from maketables import ETable; print(list(ETable([res]).df.index))"
    )
    assert "var(district)" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_summary_col():
    big = fitted(FORMULA)
    text = str(
        summary_col([fitted("y ~ x + (1|g)"), big], info_dict={"ICC": lambda fit: f"{fit.icc:.3f}"})
    )
    assert all(part in text for part in (f"({big.bse['z1']:.4f})", f"{big.icc:.3f}"))


@pytest.mark.parametrize("formula", ["y ~ a + x", "y ~ 0 + a + x", "y ~ 0 + x"])
def test_df_model(formula):
    assert fitted(formula, "w").df_model == smf.ols(formula, trial()).fit().df_model


def test_pairwise_tests_and_the_table_of_cases_are_those_of_ols():
    ours, theirs = least_squares()
    tables = (fit.t_test_pairwise("a", ["hs", "fdr_bh"]).result_frame for fit in (ours, theirs))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    own, other = ours.get_influence(), theirs.get_influence()
    assert_allclose(own.resid, other.resid)
    cells = [np.array(each.summary_table().data[2:], float) for each in (own, other)]
    assert_allclose(cells[0][:, 1:], cells[1][:, 1:], atol=1.1e-3)
    assert cells[0][0, 0] == 101


@pytest.mark.parametrize(
    "plot",
    [
        sm.graphics.influence_plot,
        lambda fit: sm.graphics.influence_plot(fit, external=False, criterion="dffits"),
        sm.graphics.plot_leverage_resid2,
        lambda fit: sm.graphics.plot_ccpr(fit, "x"),
    ],
)
def test_statsmodels_draws_our_fit_as_it_draws_its_own(plot):
    def drawn(fit):
        (ax,) = plot(fit).axes
        points = ax.collections[0].get_offsets() if ax.collections else ax.lines[0].get_xydata()
        return np.asarray(points), [text.get_text() for text in ax.texts]

    ours, theirs = map(drawn, least_squares())
    assert_allclose(ours[0], theirs[0], atol=1e-8)
    assert ours[1] == theirs[1]
    assert np.isfinite(drawn(fitted(FORMULA, "w"))[0]).all()
