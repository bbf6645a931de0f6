import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

from lmmediag.exceptions import LmmediagError
from lmmediag.output import plots

PLOTS = {
    "index": plots.index_plot,
    "scatter": lambda values, **options: plots.scatter_plot(values, values, **options),
    "bubble": lambda values, **options: plots.bubble_plot(values, values, values, **options),
    "qq": plots.qq_plot,
}


def axes():
    return FigureCanvasAgg(Figure(figsize=(6, 4), layout="constrained")).figure.subplots()


@pytest.mark.parametrize("name", PLOTS)
def test_labels_of_a_tight_cluster_are_apart_and_literal(name):
    values = np.r_[np.nan, np.linspace(-1, 1, 200), 9 + np.arange(6) / 1000]
    labels = [rf"$\bad{i}$" for i in range(len(values))]  # would not parse as mathematics
    ax = axes()
    figure = PLOTS[name](pd.Series(values, labels, name=r"$\bad$"), n_labels=6, ax=ax)
    assert figure is ax.figure
    figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == labels[:-7:-1]
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.get_points())


@pytest.mark.parametrize("name", PLOTS)
def test_all_missing_draws_no_labels(name):
    ax = axes()
    PLOTS[name](pd.Series([np.nan] * 3), ax=ax).canvas.draw()
    assert not ax.texts


def test_index_plot_uses_case_numbers_where_it_can():
    for index, expected in (([3, 7, 8], [3, 7, 8]), ([8, 3, 3], [1, 2, 3])):
        ax = axes()
        plots.index_plot(pd.Series([1.0, 2, 3], index), ax=ax)
        assert ax.lines[0].get_xdata().tolist() == expected
    with pytest.raises(LmmediagError, match="n_labels"):
        plots.index_plot(pd.Series([1.0]), n_labels=-1, ax=axes())


def test_qq_plot_agrees_with_scipy():
    values, ax = np.random.default_rng(0).normal(size=200), axes()
    plots.qq_plot(pd.Series(values), ax=ax)
    # SciPy's plotting positions are Filliben's, and ours are Blom's.
    np.testing.assert_allclose(ax.lines[0].get_data(), stats.probplot(values)[0], atol=0.04)


def test_band_plot_spans_its_limits():
    curve, ax = pd.Series([1.0, 2.0], index=[0.0, 0.5]), axes()
    plots.band_plot(curve, curve - 1, curve + 3, ax=ax)
    assert ax.dataLim.intervaly.tolist() == [0, 5]


def test_a_crowd_makes_a_small_vector_file():
    values, file = pd.Series(np.random.default_rng(0).exponential(size=100_000)), io.BytesIO()
    plots.index_plot(values, ax=axes()).savefig(file, format="svg")
    assert file.tell() < 500_000
