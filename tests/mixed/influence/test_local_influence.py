"""Curvatures against second differences of the likelihood displacement, from dense refits."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel
from tests.mixed import cases

DATA = cases.table()


def loglik(dense, point):
    """At β, σ² and the free entries of σ²Γ."""
    beta, scale, variances = np.split(point, [dense.p, dense.p + 1])
    return dense.at(variances / scale).loglik(beta, scale[0])


def score(dense, point):
    beta, (scale,), variances = np.split(point, [dense.p, dense.p + 1])
    at = dense.at(variances / scale)
    by_ratio = at.score(beta, scale)
    by_scale = (at.quadratic(beta) / scale - at.n) / (2 * scale) - by_ratio @ at.theta / scale
    by_beta = (at.X.T @ at.C @ at.y - at.A @ beta) / scale
    return np.concatenate([by_beta, [by_scale], by_ratio / scale])


class Displacement:
    """Cook's likelihood displacement for one fit."""

    def __init__(self, design, error):
        self.results, self.error = cases.fitted(design, error), error
        self.dense = dense = cases.dense(self.results, design, error)
        self.point = np.concatenate([dense.beta, [dense.scale], dense.scale * dense.theta])
        moves = 1e-6 * np.eye(len(self.point))
        here = score(dense, self.point)
        self.slopes = np.array([score(dense, self.point + move) - here for move in moves]) / 1e-6

    def solve(self, equations, start, free):
        """A root in the free parameters. The slopes steer the search but do not move the root."""
        point = start.copy()
        for _ in range(50 if len(free) else 0):
            step = np.linalg.solve(self.slopes[np.ix_(free, free)], equations(point)[free])
            point[free] -= step
            if np.abs(step).max() < 1e-10:
                return point
        assert not len(free), "the refit did not converge"
        return point

    def positions(self, params):
        everything, p = np.arange(len(self.point)), self.dense.p
        if isinstance(params, list):
            return self.results.params.index.get_indexer(params)
        return {"all": everything, "fixed": everything[:p], "variance": everything[p:]}[params]

    def curvatures(self, perturbed_score, direction, subsets, step=2e-3):
        everything, top = np.arange(len(self.point)), loglik(self.dense, self.point)
        falls = np.zeros(len(subsets))
        for w in (step * direction, -step * direction):
            refit = self.solve(perturbed_score(w), self.point, everything)
            for k, params in enumerate(subsets):
                others = np.setdiff1d(everything, self.positions(params))
                profiled = self.solve(lambda point: score(self.dense, point), refit, others)
                falls[k] += 2 * (top - loglik(self.dense, profiled))
        return falls / step**2

    def perturbed(self, scheme, covariate=None, by=None):
        """A function from w to the perturbed model's score."""
        dense, names = self.dense, self.results.model.exog_names
        if scheme == "group_weight":
            rests = [dense.without(rows) for rows in DATA.groupby(by).indices.values()]
            return lambda w: (
                lambda point: (
                    (1 + w.sum()) * score(dense, point)
                    - sum(size * score(rest, point) for size, rest in zip(w, rests) if size)
                )
            )
        sources = cases.error_sources(self.error, DATA)[0]

        def changes(w):
            if scheme == "case_weight":
                return {"weights": 1 + w}
            if scheme == "response":
                return {"y": dense.y + w * dense.v.std(ddof=1)}
            if scheme == "error_covariance":
                added = np.zeros((len(sources), len(sources)))
                added[np.triu_indices(len(sources))] = w / 10
                more = cases.error_tensor(sources, added + added.T, names, dense.n)
                return {"errors": dense.errors + more}
            X, loadings = dense.X.copy(), next((s for s, _ in sources if covariate in s), None)
            for name, loading in (loadings or {covariate: 1}).items():
                X[:, names.index(name)] += w * loading * DATA[covariate].std()
            return {"X": X}

        def perturbed_score(w):
            changed = replace(dense, **changes(w))
            return lambda point: score(changed, point)

        return perturbed_score


displacement = cache(Displacement)


def check(design, error, scheme, **options):
    truth = displacement(design, error)
    perturbed = truth.perturbed(scheme, **options)
    subsets = ["all", "fixed", "variance", ["x", "w"]]
    found = [truth.results.local_influence(scheme, params=each, **options) for each in subsets]
    unit = 100 if scheme == "error_covariance" else 1
    for params, local in zip(subsets[::3], found[::3]):
        expected = unit * truth.curvatures(perturbed, local.dmax.to_numpy(), [params])
        assert_allclose(local.cmax, expected, rtol=1e-3)
        assert local.total.max() <= local.cmax * (1 + 1e-9)
    element = np.argmax(found[0].total)
    expected = unit * truth.curvatures(perturbed, np.eye(len(found[0].total))[element], subsets)
    assert_allclose([local.total.iloc[element] for local in found], expected, rtol=1e-3)
    for params, local in zip(subsets, found):
        assert_allclose(local.local_distance, local.total / (2 * len(truth.positions(params))))
    assert_allclose(found[0].total_fixed, found[1].total)
    assert_allclose(found[0].total_variance, found[2].total)


@pytest.mark.parametrize("scheme", ["case_weight", "response"])
@pytest.mark.parametrize(
    ("design", "error"), [("none", "by_row"), ("slope", "shared"), ("crossed", "product")]
)
def test_perturbing_each_row(design, error, scheme):
    check(design, error, scheme)


@pytest.mark.parametrize(
    ("design", "error", "covariate"),
    [("slope", "shared", "x"), ("crossed", "product", "x"), ("nested", "correlated", "w")],
)
def test_perturbing_a_covariate(design, error, covariate):
    check(design, error, "covariate", covariate=covariate)


@pytest.mark.parametrize(
    ("design", "error", "by"), [("nested", "correlated", "top"), ("crossed", "product", "h")]
)
def test_weighting_groups(design, error, by):
    check(design, error, "group_weight", by=by)


@pytest.mark.parametrize(
    ("design", "error"), [("nested", "correlated"), ("crossed", "product"), ("slope", "shared")]
)
def test_perturbing_the_error_covariance(design, error):
    check(design, error, "error_covariance")


def test_the_dense_score_is_the_slope_of_the_dense_likelihood():
    truth = displacement("slope", "shared")
    dense, point = truth.dense, 1.1 * truth.point
    moves = 1e-5 * np.eye(len(point))
    slopes = [(loglik(dense, point + move) - loglik(dense, point - move)) / 2e-5 for move in moves]
    assert_allclose(score(dense, point), slopes, atol=1e-7)


def test_totals_of_independent_groups_are_lesaffre_and_verbekes():
    truth = displacement("slope", "shared")
    found = truth.results.local_influence("group_weight")
    assert found.total.index.name == "g"
    own = [truth.dense.without(np.flatnonzero(DATA["g"] != g)) for g in found.total.index]
    scores = np.array([score(each, truth.point) for each in own])
    expected = 2 * np.einsum("ij,jk,ik->i", scores, np.linalg.inv(-truth.slopes), scores)
    assert_allclose(found.total, expected, rtol=1e-4)


def test_the_default_groups_are_the_outermost_and_must_be_named_if_crossed():
    assert cases.fitted("deep", "exact").local_influence("group_weight").dmax.index.name == "top"
    with pytest.raises(LmmediagError, match=r"crossed.*by="):
        cases.fitted("crossed", "exact").local_influence("group_weight")


def test_the_error_scheme_is_labelled_by_pairs_and_needs_an_error_term():
    found = cases.fitted("nested", "correlated").local_influence("error_covariance")
    assert list(found.dmax.index) == [("x", "x"), ("x", "z"), ("z", "z")]
    with pytest.raises(LmmediagError, match=r"me\(x, var=0\)"):
        cases.fitted("one", "exact").local_influence("error_covariance")


def test_an_error_of_zero_can_be_perturbed():
    def curvature(variance):
        model = MixedMEModel.from_formula(f"y ~ me(x, var={variance}) + (1|g)", DATA)
        return model.fit().local_influence("error_covariance").cmax

    assert curvature(0) == pytest.approx(curvature(1e-8), rel=1e-5)


def test_a_reml_fit_gives_the_ml_curvature_and_says_so():
    reml, ml = (cases.fitted("one", "constant", each).local_influence() for each in (True, False))
    pd.testing.assert_frame_equal(reml.summary_frame(), ml.summary_frame())
    assert "at the ML fit" in str(reml) and "at the ML fit" not in str(ml)


def test_a_repeated_top_eigenvalue_is_reported():
    # In least squares the response scheme's matrix for β is a multiple of the hat matrix.
    results = cases.fitted("none", "exact")
    repeated, single = (
        results.local_influence("response", params="fixed"),
        results.local_influence(),
    )
    assert (repeated.multiplicity, single.multiplicity) == (5, 1)
    assert "repeated (5 times)" in str(repeated) and "repeated" not in str(single)
    assert_allclose(repeated.total / repeated.cmax, results.influence().hat_matrix_diag, rtol=1e-6)
