import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from lmmediag.diagnostics.outliers import outlier_table
from lmmediag.exceptions import LmmediagError
from tests.diagnostics.toy import regression


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "sidak", "order": True},
        {"method": "fdr_bh", "cutoff": 0.5},
        {"method": "holm", "labels": list(range(100, 140)), "order": True, "cutoff": 0.9},
    ],
)
def test_equals_ols(options):
    y, x = regression()
    y.iloc[5] += 6
    ols = sm.OLS(y, x).fit()
    plain = ols.outlier_test()
    ours = outlier_table(plain["student_resid"], plain["unadj_p"], **options)
    pd.testing.assert_frame_equal(ours, ols.outlier_test(**options))


@pytest.mark.parametrize("method", ["bonf", "holm"])
def test_nan_is_not_a_test(method):
    statistic = pd.Series([np.nan, 3.0, 1.0], index=["a", "a", "b"])
    table = outlier_table(statistic, [np.nan, 0.01, 0.4], method=method, order=True)
    assert table.iloc[0, -1] == pytest.approx(0.02)
    assert table.iloc[-1].isna().all()


def test_bad_options():
    statistic = pd.Series(np.ones(60_000))
    for options, message in [
        ({"method": "bonferoni"}, "Did you mean 'bonferroni'"),
        ({"method": "hommel"}, "simes-hochberg"),
        ({"labels": ["a"]}, "one label for each"),
        ({"alpha": 5}, "alpha"),
    ]:
        with pytest.raises(LmmediagError, match=message):
            outlier_table(statistic, statistic / 2, **options)
