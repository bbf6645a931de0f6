import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from lmmediag.exceptions import LmmediagError
from tests.diagnostics.toy import ToyResults, regression

TERMS = {"Intercept": [0], "g": slice(1, 3), "a": [3], "a:b": [4]}
HYPOTHESES = [
    "a = 1",
    "a:b = a, g[T.y] = 0.5",
    ["a = 0", "2 * a:b = 1"],
    [0, 0, 0, 1, -1],
    np.eye(5)[1:3],
    (np.eye(5)[3:], [1, 0]),
]


@pytest.fixture(scope="module", params=[True, False], ids=["t", "normal"])
def pair(request):
    y, x = regression()
    data = x.assign(y=y, g=list("xyzx") * 10)
    ols = smf.ols("y ~ g + a + a:b", data).fit(use_t=request.param)
    exog = pd.DataFrame(ols.model.exog, columns=ols.params.index)
    return ToyResults(y, exog, use_t=request.param, terms=TERMS), ols


def test_coefficients(pair):
    ours, ols = pair
    for name in ("bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(ols, name), rtol=1e-9)
    pd.testing.assert_frame_equal(ours.conf_int(0.1), ols.conf_int(0.1), rtol=1e-9)
    pd.testing.assert_frame_equal(ours.cov_params(), ols.cov_params(), rtol=1e-9)


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_restrictions(pair, hypothesis):
    ours, ols = pair
    pd.testing.assert_frame_equal(
        ours.t_test(hypothesis).summary_frame(), ols.t_test(hypothesis).summary_frame()
    )
    for mine, theirs in [
        (ours.wald_test(hypothesis), ols.wald_test(hypothesis, scalar=True)),
        (ours.f_test(hypothesis), ols.f_test(hypothesis)),
    ]:
        assert (mine.distribution, mine.df_denom) == (theirs.distribution, theirs.df_denom)
        assert_allclose([mine.statistic, mine.pvalue], [theirs.statistic, theirs.pvalue])
        assert "test" in str(mine)


@pytest.mark.parametrize("options", [{}, {"skip_single": True, "combine_terms": ["a"]}])
def test_terms(pair, options):
    ours, ols = pair
    mine, theirs = ours.wald_test_terms(**options), ols.wald_test_terms(scalar=True, **options)
    assert mine.table.index.tolist() == theirs.table.index.tolist()
    assert mine.summary_frame().columns.tolist() == theirs.summary_frame().columns.tolist()
    assert_allclose(mine.table, theirs.table.to_numpy(dtype=float))


def test_each_contrast_has_its_own_degrees_of_freedom():
    results = ToyResults(*regression())
    results._contrast_df = lambda contrasts: 3.0 + np.abs(contrasts).sum(axis=0) @ [0, 10, 20]
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), [3, 13, 23]))
    assert_allclose(results.t_test(np.eye(3)).conf_int(), results.conf_int())
    assert results.f_test("a = 0, b = 0").df_denom == 33


def test_scale_and_redundancy_do_not_change_a_joint_test():
    y, x = regression()
    expected = ToyResults(y, x).f_test("a = 0, b = 0")
    scaled = ToyResults(y, x * [1, 1e-9, 1e9])
    for hypothesis in ("a = 0, b = 0", "a + b = 0, a - b = 0", "a = 0, b = 0, a = 0.1 * b"):
        test = scaled.f_test(hypothesis)
        assert (test.fvalue, test.df_num) == (pytest.approx(expected.fvalue), 2)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [("c = 0", "Intercept, a, b"), ([1, 0], "a column for each"), ("a = 0, a = 1", "contradict")],
)
def test_bad_hypothesis(hypothesis, message):
    with pytest.raises(LmmediagError, match=message):
        ToyResults(*regression()).wald_test(hypothesis)


def test_import_is_light():
    heavy = "{'statsmodels', 'matplotlib', 'joblib', 'patsy', 'scipy.stats'}"
    code = f"import sys, lmmediag.base.results; assert not {heavy} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
