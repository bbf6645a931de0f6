"""With no error and no random term, everything is statsmodels' OLS."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import ols

from lmmediag import MixedMEModel
from tests.mixed import cases

MEMBERS = [
    "cooks_distance",
    "cov_ratio",
    "det_cov_params_not_obsi",
    "dfbeta",
    "dfbetas",
    "dffits",
    "dffits_internal",
    "ess_press",
    "hat_diag_factor",
    "hat_matrix_diag",
    "influence",
    "params_not_obsi",
    "resid_press",
    "resid_std",
    "resid_studentized",
    "resid_studentized_external",
    "resid_studentized_internal",
    "resid_var",
    "sigma2_not_obsi",
]


@cache
def both(reml=False):
    data = cases.table().iloc[:45].rename(index="row {}".format)
    data.loc["row 7", "y"] += 30
    formula = "y ~ f + x + w"
    return MixedMEModel.from_formula(formula, data).fit(reml=reml), ols(formula, data).fit()


@cache
def reference():
    return both()[1].get_influence()


def test_reml_is_least_squares_and_ml_has_its_likelihood():
    ours, theirs = both(reml=True)
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=1e-9)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-9)
    pd.testing.assert_series_equal(ours.resid, theirs.resid, rtol=1e-9)
    assert ours.scale == pytest.approx(theirs.scale, rel=1e-9)
    assert both()[0].llf == pytest.approx(theirs.llf, rel=1e-9)
    assert ours.vcomp.empty and ours.ranef() == {} and not ours.is_singular


def test_satterthwaite_gives_the_exact_t_and_f_tests():
    theirs = both()[1]
    ours = both()[0].model.fit(reml=True, ddf="satterthwaite")
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-6)
    assert ours.f_test("x = 1, w = 0").pvalue == pytest.approx(theirs.f_test("x = 1, w = 0").pvalue)
    expected = theirs.wald_test_terms(scalar=True).table
    pd.testing.assert_frame_equal(ours.wald_test_terms().table, expected, check_dtype=False)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("method", ["exact", "approx", "refit"])
def test_every_member_of_olsinfluence(method, reml):
    influence = both(reml)[0].get_influence(method=method)
    for name in MEMBERS:
        found, expected = getattr(influence, name), getattr(reference(), name)
        assert isinstance(found, tuple) == isinstance(expected, tuple), name
        for ours, theirs in (
            zip(found, expected) if isinstance(found, tuple) else [(found, expected)]
        ):
            assert np.shape(ours) == np.shape(theirs), name
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("sigma", [None, 2.5])
def test_studentizing_with_a_given_sigma(sigma):
    found = both()[0].influence().get_resid_studentized_external(sigma)
    assert_allclose(found, reference().get_resid_studentized_external(sigma), rtol=1e-9)


def test_summary_frame():
    found = both()[0].influence().summary_frame()
    pd.testing.assert_frame_equal(found, reference().summary_frame(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "sidak"},
        {"method": "holm", "order": True},
        {"method": "fdr_bh", "alpha": 0.1},
        {"cutoff": 0.05},
        {"labels": list(range(100, 145)), "order": True},
    ],
)
def test_outlier_test(options):
    found, expected = (results.outlier_test(**options) for results in both())
    assert len(found)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-14)
