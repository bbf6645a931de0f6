"""Every deletion measure against its brute-force definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmediag.mixed.core.deletion import patches
from tests.mixed import cases, oracle

DATA = cases.table()
SINGLETON = int(np.flatnonzero(DATA["g"] == 15)[0])
# Sizes 19 and 20 share a patch, so one is padded; the largest sets are compressed.
SETS = [[4], [9, 15], [9, 16, 70], list(range(20, 39)), list(range(30, 50)), list(range(0, 110, 3))]
# Each design meets several errors and each error several designs.
PAIRS = [
    *((design, error) for design in cases.DESIGNS for error in ("exact", "constant")),
    *(("one", error) for error in list(cases.ERRORS)[2:]),
    ("none", "shared"),
    ("slope", "by_category"),
    ("slope", "shared_product"),
    ("nested", "shared_crossed"),
    ("deep", "by_row"),
    ("crossed", "replicates"),
    ("crossed", "shared"),
    ("tangled", "correlated"),
    ("tangled", "product"),
]


def value_of(influence, name, position):
    found = getattr(influence, name)
    found = found[0] if isinstance(found, tuple) else found
    if found.index.nlevels == 2:
        return found.loc[influence.converged.index[position]].to_numpy()
    return np.asarray(found.iloc[position])


def check(influence, dense, sets, thetas=None, tolerance=1e-8):
    for position, rows in sets.items():
        theta = None if thetas is None else thetas[position]
        for name, expected in oracle.measures(
            dense, np.array(rows), influence.method, theta
        ).items():
            found = value_of(influence, name, position)
            assert_allclose(
                found, expected, rtol=tolerance, atol=tolerance, err_msg=f"{name} {rows}"
            )


def groups(column, chosen):
    return {level: np.flatnonzero(DATA[column] == level) for level in chosen}


@pytest.mark.parametrize(("design", "error"), PAIRS)
def test_exact_deletion_of_cases_groups_and_sets(design, error, storage):
    results = cases.model(design, error).fit()
    dense = cases.dense(results, design, error)
    check(results.influence(), dense, {i: [i] for i in (0, 57, SINGLETON)})
    check(results.influence("g"), dense, groups("g", [0, 7, 15]))
    check(results.influence(SETS), dense, dict(enumerate(SETS)))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("method", ["exact", "approx"])
@pytest.mark.parametrize(
    ("design", "error"),
    [("nested", "constant"), ("slope", "shared_product"), ("crossed", "by_row")],
)
def test_each_closed_form_under_each_criterion(design, error, method, reml):
    results = cases.fitted(design, error, reml)
    dense = cases.dense(results, design, error)
    check(results.influence(method=method), dense, {i: [i] for i in (3, 80)})
    check(results.influence("h", method), dense, groups("h", [1, 4]))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("method", ["exact", "approx"])
@pytest.mark.parametrize(
    ("design", "error"),
    [
        ("none", "by_row"),
        ("deep", "exact"),
        ("nested", "by_category"),
        ("crossed", "shared_product"),
    ],
)
def test_sets_too_large_for_the_closed_form(design, error, method, reml, storage, monkeypatch):
    monkeypatch.setattr(patches, "_LARGEST_SLICE", 30 if cases.DESIGNS[design][1] else -1)
    results = cases.model(design, error).fit(reml=reml)
    influence = results.influence(SETS, method)
    assert len(influence._deletion._patches.oversized) >= 3
    check(influence, cases.dense(results, design, error), dict(enumerate(SETS)))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("design", "error"),
    [("none", "constant"), ("slope", "exact"), ("nested", "by_row"), ("crossed", "shared_product")],
)
def test_refit_measures(design, error, reml, storage):
    results = cases.model(design, error).fit(reml=reml)
    dense = cases.dense(results, design, error)
    sets = dict(enumerate(SETS[:4]))
    thetas = {}
    for position, rows in sets.items():
        near = dense.at(cases.dense(results.refit(rows), design, error).theta).without(rows)
        thetas[position] = oracle.maximize(near).theta
    influence = results.influence(SETS[:4], "refit")
    assert influence.converged.all()
    check(influence, dense, sets, thetas, tolerance=1e-7)


@pytest.mark.parametrize("error", cases.ERRORS)
@pytest.mark.parametrize("design", ["slope", "crossed"])
def test_refit_by_group_equals_fitting_the_reduced_data(design, error):
    results = cases.fitted(design, error)
    influence = results.influence("g", "refit")
    for level, rows in groups("g", [2, 11]).items():
        reduced = results.refit(rows)
        assert_allclose(influence.params_not_obsi.loc[level], reduced.params, rtol=1e-7)
        assert_allclose(influence.vcomp_not_obsi.loc[level], reduced.vcomp, rtol=1e-7)


def test_cooks_contrast():
    results = cases.fitted("crossed", "constant")
    dense, influence = cases.dense(results, "crossed", "constant"), results.influence()
    change, names = influence.dfbeta.to_numpy(), list(results.params.index)
    unit = dict(zip(names, np.eye(len(names))))
    for contrast, L in [
        ("x", [unit["x"]]),
        (["x", "f[T.b]"], [unit["x"], unit["f[T.b]"]]),
        ("x - 2 * w", [unit["x"] - 2 * unit["w"]]),
        (np.eye(5), np.eye(5)),
    ]:
        L = np.array(L)
        weight = L.T @ np.linalg.inv(L @ np.linalg.inv(dense.A) @ L.T) @ L
        expected = np.einsum("ij,jk,ik->i", change, weight, change) / (len(L) * dense.scale)
        assert_allclose(influence.cooks_contrast(contrast), expected, rtol=1e-8)


def test_group_outlier_test_refers_the_joint_shift_to_f():
    from scipy.stats import f

    results = cases.fitted("crossed", "by_row")
    dense, table = cases.dense(results, "crossed", "by_row"), results.outlier_test(by="h")
    for level, rows in groups("h", range(7)).items():
        statistic = dense.mean_shift_test(rows)[1] / len(rows)
        expected = f.sf(statistic, len(rows), dense.n - dense.p - len(rows))
        assert table.loc[level, "unadj_p"] == pytest.approx(expected, rel=1e-8)
        assert table.loc[level, "bonf(p)"] == pytest.approx(min(7 * expected, 1), rel=1e-8)
