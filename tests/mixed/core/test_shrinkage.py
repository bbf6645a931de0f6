"""Liu and ridge fits, and the measures of collinearity."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel
from tests.mixed import cases, oracle
from tests.mixed.core.test_dense_deletion import SETS, check, groups

PAIRS = [("none", "constant"), ("one", "exact"), ("slope", "by_row"), ("crossed", "shared_product")]
# kind, d or alpha, standardize
PENALTIES = [("liu", 0.3, True), ("liu", 0.8, False), ("ridge", 4.0, True), ("ridge", 0.2, False)]
every_pair = pytest.mark.parametrize(("design", "error"), PAIRS)
every_penalty = pytest.mark.parametrize("penalty", PENALTIES, ids=str)


@cache
def shrunk(design, error, penalty, reml=False):
    kind, value, standardize = penalty
    fit = getattr(cases.model(design, error), f"fit_{kind}")
    return fit(value, standardize=standardize, reml=reml)


def dense_twin(design, error, penalty, reml=False):
    kind, value, standardize = penalty
    dense = cases.dense(shrunk(design, error, penalty, reml), design, error)
    matrix = np.diag(dense.X.var(axis=0, ddof=1)) if standardize else np.eye(dense.p)
    if kind == "liu":
        return replace(dense, penalty=matrix, d=value)
    return replace(dense, penalty=value * matrix)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("design", "error"), PAIRS[2:])
def test_no_shrinkage_is_the_ordinary_fit(design, error, standardize):
    plain = cases.fitted(design, error)
    liu, ridge = (shrunk(design, error, (*p, standardize)) for p in [("liu", 1), ("ridge", 0)])
    assert (liu.d, liu.alpha, ridge.d, ridge.alpha) == (1, None, None, 0)
    for results in (liu, ridge):
        for name in ("params", "bse", "cov_re", "scale", "llf"):
            assert_allclose(getattr(results, name), getattr(plain, name), rtol=1e-7)
    # Liu's diagnostics put A + I in A's place whatever d is, so only the estimates' changes agree.
    assert_allclose(liu.influence().dfbeta, plain.influence().dfbeta, atol=1e-7)
    tables = [each.influence().summary_frame("all") for each in (ridge, plain)]
    assert_allclose(*tables, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("reml", [False, True])
@every_penalty
@every_pair
def test_estimates_and_covariance(design, error, penalty, reml):
    results, dense = shrunk(design, error, penalty, reml), dense_twin(design, error, penalty, reml)
    assert results.converged
    oracle.assert_stationary(dense, 1e-8)
    assert_allclose(results.params, dense.beta, rtol=1e-8)
    assert not np.allclose(results.params, cases.fitted(design, error, reml).params, rtol=1e-3)
    assert results.scale == pytest.approx(dense.scale, rel=1e-8)
    assert_allclose(results.resid, dense.v, atol=1e-8)
    shrinkage = inv(dense.Ap) @ (dense.A + dense.d * dense.penalty)
    assert_allclose(results.cov_params(), shrinkage @ dense.sandwich @ shrinkage.T, rtol=1e-7)


@pytest.mark.parametrize("method", ["exact", "approx"])
@pytest.mark.parametrize(
    ("pair", "penalty"), list(zip(PAIRS + PAIRS[::-1], PENALTIES * 2)), ids=str
)
def test_closed_form_deletion(pair, penalty, method):
    results, dense = shrunk(*pair, penalty), dense_twin(*pair, penalty)
    check(results.influence(method=method), dense, {57: [57]})
    check(results.influence("g", method), dense, groups("g", [7]))
    check(results.influence(SETS[1:4], method), dense, dict(enumerate(SETS[1:4])))


@pytest.mark.parametrize(("pair", "penalty"), list(zip(PAIRS, PENALTIES[::-1])), ids=str)
def test_deletion_by_refitting(pair, penalty):
    results, dense = shrunk(*pair, penalty), dense_twin(*pair, penalty)
    sets = dict(enumerate(SETS[:3]))
    thetas = {}
    for position, rows in sets.items():
        near = dense.at(cases.dense(results.refit(rows), *pair).theta).without(rows)
        thetas[position] = oracle.maximize(near).theta
    check(results.influence(SETS[:3], "refit"), dense, sets, thetas, tolerance=1e-7)


@every_penalty
def test_refit_is_the_same_fit_of_the_other_rows(penalty):
    kind, value, standardize = penalty
    model = cases.model("one", "by_row", cases.table().drop([9, 15]))
    expected = getattr(model, f"fit_{kind}")(value, standardize=standardize)
    assert_allclose(shrunk("one", "by_row", penalty).refit([9, 15]).tvalues, expected.tvalues)


@pytest.mark.parametrize("strong", [False, True])  # Liu's rule is negative for weak effects
@pytest.mark.parametrize("standardize", [False, True])
def test_default_constants(standardize, strong):
    data = cases.table().assign(y=lambda d: d["y"] + 10 * strong * (1 + d["w"]))
    plain = cases.model("one", "by_row", data).fit()
    dense = replace(cases.dense(plain, "one", "by_row"), y=data["y"].to_numpy())
    A, beta = dense.A, dense.beta
    if standardize:
        spread = dense.X.std(axis=0, ddof=1)[1:]
        A, beta = inv(inv(A)[1:, 1:] * np.outer(spread, spread)), beta[1:] * spread
    values, vectors = np.linalg.eigh(A)
    gain = np.sum(1 / (values * (values + 1))) / np.sum((beta @ vectors / (values + 1)) ** 2)
    liu = plain.model.fit_liu(standardize=standardize)
    assert liu.d == pytest.approx(max(1 - dense.scale * gain, 0), rel=1e-8)
    assert (liu.d > 0) == strong
    ridge = plain.model.fit_ridge(standardize=standardize)
    assert ridge.alpha == pytest.approx(len(beta) * dense.scale / (beta @ beta), rel=1e-8)
    assert (liu.refit(3).d, ridge.refit(3).alpha) == (liu.d, ridge.alpha)


@pytest.mark.parametrize("kind", ["liu", "ridge"])
def test_the_standardized_penalty_ignores_units_and_origins(kind):
    data = cases.table().assign(w=lambda d: 1e7 * (d["w"] + 2000), y=lambda d: 1e-3 * d["y"] + 50)
    found = getattr(cases.model("one", "by_row", data), f"fit_{kind}")()
    expected = shrunk("one", "by_row", (kind, None, True))
    assert_allclose(found.tvalues[1:], expected.tvalues[1:], rtol=1e-7)
    assert_allclose(found.resid * 1e3, expected.resid, atol=1e-7)


def test_a_shrunken_fit_has_the_other_verbs():
    results = shrunk("slope", "by_row", PENALTIES[2])
    assert "Ridge alpha (standardized)" in str(results.summary())
    assert "bias that shrinkage brings" in str(results.summary())
    assert results.envelope("score_test", n_sim=3, seed=0).n_failed == 0
    naive = MixedMEModel.from_formula("y ~ x + w + (w|g)", cases.table()).fit_ridge(4.0)
    assert_allclose(results.compare_naive()["naive"][:3], naive.params, rtol=1e-7)
    for verb in (results.variance_table, results.local_influence):
        with pytest.raises(LmmediagError, match="does not maximize the likelihood"):
            verb()


def test_an_intercept_alone_cannot_be_shrunk():
    with pytest.raises(LmmediagError, match="no coefficient to shrink"):
        MixedMEModel.from_formula("y ~ 1 + (1|g)", cases.table()).fit_liu()


@every_pair
def test_collinearity_is_measured_on_the_corrected_information(design, error):
    results = cases.fitted(design, error)
    A = cases.dense(results, design, error).A
    assert results.condition_number == pytest.approx(np.linalg.cond(A) ** 0.5, rel=1e-8)
    centred = inv(inv(A)[1:, 1:])
    assert_allclose(results.vif, np.diag(centred) * np.diag(inv(centred)), rtol=1e-8)
    assert list(results.vif.index) == results.model.exog_names[1:]
    assert "collinearity" not in str(results.summary())


def test_severe_collinearity_is_noted_with_statsmodels_vif():
    from statsmodels.stats.outliers_influence import variance_inflation_factor

    model = MixedMEModel.from_formula("y ~ x + I(x + z / 20) + w", cases.table())
    results = model.fit()
    expected = [variance_inflation_factor(np.array(model.exog), j) for j in (1, 2, 3)]
    assert_allclose(results.vif, expected, rtol=1e-9)
    note = f"Severe collinearity: {results.vif.idxmax()} has a variance inflation factor of"
    assert f"{note} {max(expected):.3g}" in " ".join(str(results.summary()).split())
    assert (model.fit_ridge().bse[1:3] < results.bse[1:3]).all()
