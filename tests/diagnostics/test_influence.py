import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

from lmmediag.diagnostics.influence import warn_undefined_deletions
from lmmediag.exceptions import DeletionWarning, LmmediagError
from tests.diagnostics.toy import ToyResults, regression


@pytest.fixture(scope="module")
def influence():
    return ToyResults(*regression()).get_influence()


def test_default_frame_has_the_layout_of_ols(influence):
    expected = sm.OLS(*regression()).fit().get_influence().summary_frame()
    pd.testing.assert_frame_equal(influence.summary_frame(), expected)


def test_chosen_columns_with_repeated_labels():
    y, x = regression()
    x.index = ["same"] * len(x)
    influence = ToyResults(y, x).influence()
    frame = influence.summary_frame(["cov_ratio", "dfb_a"])
    assert frame.columns.tolist() == ["cov_ratio", "dfb_a"]
    assert frame["dfb_a"].tolist() == influence.dfbetas["a"].tolist()
    assert influence.summary_frame("all").shape == (40, 10)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cook_distance", "Did you mean 'cooks_distance'"),
        ("dfb_c", "dfb_a"),
        ("dfbetas", "Name one"),
    ],
)
def test_bad_measure(influence, name, message):
    with pytest.raises(LmmediagError, match=message):
        influence.plot_index(name)


def test_signed_measures_are_labelled_and_cut_on_both_sides(influence):
    ax = Figure().subplots()
    assert influence.plot_index("student_resid", threshold=2, ax=ax) is ax.figure
    top = influence.resid_studentized_external.abs().nlargest(5).index
    assert [text.get_text() for text in ax.texts] == top.tolist()
    assert {line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"} == {-2, 2}


def test_influence_plot_labels_the_largest_distance(influence):
    ax = Figure().subplots()
    influence.plot_influence(n_labels=1, ax=ax)
    assert ax.texts[0].get_text() == influence.cooks_distance[0].idxmax()


def test_one_warning_names_the_cases_and_the_callers_line():
    warn_undefined_deletions(pd.Index([]), "never shown")
    with pytest.warns(DeletionWarning, match="any one of 3, 7 .*: leverage is 1") as caught:
        warn_undefined_deletions(pd.Index([3, 7]), "leverage is 1")
    assert [warning.filename for warning in caught] == [__file__]
