"""The Hessian and the information against differences of the gradient, in every storage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel
from lmmediag.mixed.core.algebra import crossed, space, tiered
from lmmediag.mixed.core.uncertainty.information import Uncertainty
from tests.mixed import cases

TERMS = [
    "(w|g)",
    "(w||g)",
    "(1|top) + (w|g) + (1|g:sub)",
    "(1|g) + (w|h)",
    "(w + z|g) + (w|h) + (1|site)",
]
ERRORS = ["exact", "constant", "by_category", "shared_product"]


def fit_of(terms, error, reml):
    model = MixedMEModel.from_formula(f"y ~ {cases.ERRORS[error]} + {terms}", cases.table())
    return model.fit(reml=reml)._record.fit


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("terms", TERMS)
def test_the_hessian_is_the_derivative_of_the_gradient(terms, error, reml):
    fit = fit_of(terms, error, reml)
    criterion, components = fit.settings.criterion(fit.problem), fit.problem.components
    theta, moves = 0.8 * fit.theta + 0.2 * components.is_variance, 1e-5 * np.eye(components.size)
    after, before = (criterion.evaluate(theta + sign * moves).gradient for sign in (1, -1))
    expected = (after - before) / 2e-5
    found = criterion.evaluate(np.array([theta, theta]), curved=True).hessian[1]
    is_exact = criterion.has_exact_hessian or error == "exact"
    assert_allclose(found, expected, atol=(1e-6 if is_exact else 0.1) * np.abs(expected).max())


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("error", ERRORS[:3])
@pytest.mark.parametrize("terms", TERMS)
def test_the_information_is_the_derivative_of_the_score(terms, error, reml, storage):
    found = Uncertainty(fit_of(terms, error, reml), "information")
    differenced = Uncertainty(found.fit, "information")
    vars(differenced)["_curvature"] = None
    for name in ("information", "covariance_slopes"):
        expected = getattr(differenced, name)
        assert_allclose(getattr(found, name), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("terms", TERMS[3:])
def test_sparse_links_and_the_average_information_reach_the_same_fit(terms, error, monkeypatch):
    expected = fit_of(terms, error, True)
    monkeypatch.setattr(space, "PLAIN_LIMIT", 0)
    monkeypatch.setattr(crossed, "WHOLE_LIMIT", 0)
    monkeypatch.setattr(tiered, "_DENSE_SHARE", 1.0)
    found = fit_of(terms, error, True)
    assert_allclose(found.theta, expected.theta, rtol=1e-5, atol=1e-6)
    assert_allclose(found.state.deviance, expected.state.deviance, rtol=1e-10)
