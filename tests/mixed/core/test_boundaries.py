"""Singular fits, fits that fail, and deletions that leave nothing to fit.

Any warning of lmmediag's or NumPy's that a test does not expect is an error, by pytest's settings.
"""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel
from lmmediag.exceptions import ConvergenceWarning, DeletionWarning, FitError
from tests.mixed import cases, oracle

UNITS = [1e-7, 1.0, 1e7]
METHODS = ["exact", "approx", "refit"]


@contextmanager
def one_warning(category, match):
    with pytest.warns(category, match=match) as caught:
        yield
    assert [warning.filename for warning in caught] == [__file__]


def balanced(sign=None):
    """Twelve groups whose own lines agree exactly, but for one effect of the given correlation."""
    rng = np.random.default_rng(1)
    w = np.arange(6) - 2.5
    lines = np.column_stack([np.ones(6), w])
    x, noise = rng.normal(size=(2, 12, 6)) @ (np.eye(6) - lines @ np.linalg.pinv(lines))
    y = 1 + x + 0.5 * w + noise
    if sign:
        y += rng.normal(size=(12, 1)) * (1 + 0.5 * sign * w)
    columns = {"y": y.ravel(), "x": x.ravel(), "w": np.tile(w, 12), "g": np.arange(72) // 6}
    return pd.DataFrame(columns)


@cache
def singular(term, sign=None):
    return MixedMEModel.from_formula(f"y ~ me(x, var=0.05) + w + {term}", balanced(sign)).fit()


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("term", "method"), [("(1|g)", "zare"), ("(1|g)", "newton"), ("(w||g)", None), ("(w|g)", None)]
)
def test_a_variance_at_zero_is_a_converged_fit(term, method, reml, unit):
    data = balanced().assign(y=lambda d: d["y"] * unit, w=lambda d: d["w"] / unit)
    fixed = "y ~ me(x, var=0.05) + w"
    results = MixedMEModel.from_formula(f"{fixed} + {term}", data).fit(reml=reml, method=method)
    assert results.converged and results.is_singular
    assert (results.cov_re == 0).all(axis=None) and (results.ranef()["g"] == 0).all(axis=None)
    simpler = MixedMEModel.from_formula(fixed, data).fit(reml=reml)
    assert_allclose([*results.bse, results.llf], [*simpler.bse, simpler.llf], rtol=1e-9)
    assert "The fit is singular: for g" in str(results.summary())


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_perfect_correlation_is_a_converged_fit(sign, reml, unit):
    data = balanced(sign).assign(y=lambda d: d["y"] * unit, w=lambda d: d["w"] / unit)
    results = MixedMEModel.from_formula("y ~ me(x, var=0.05) + w + (w|g)", data).fit(reml=reml)
    assert results.converged and results.is_singular
    row = results.variance_table().loc["corr(g, w|g)"]
    assert row["estimate"] == pytest.approx(sign, abs=1e-9)
    assert row.iloc[1:].isna().all()


def dense_twin(results, data):
    X = np.array(results.model.exog)
    terms = [("g", oracle.indicators(data["g"]), X[:, [0, 2][: len(results.vcomp)]])]
    errors = cases.error_tensor([({"x": 1}, np.eye(72))], [0.05], results.model.exog_names, 72)
    ratios = [results.cov_re.to_numpy() / results.scale]
    return oracle.Dense(data["y"].to_numpy(), X, terms, errors, ratios)


@pytest.mark.parametrize(("term", "sign"), [("(1|g)", None), ("(w|g)", None), ("(w|g)", -1)])
def test_measures_weighted_by_the_inverse_of_a_singular_gamma_are_their_limits(term, sign):
    results = singular(term, sign)
    dense = dense_twin(results, balanced(sign))
    oracle.assert_stationary(dense, 1e-8)
    nearby = replace(dense, ratios=[dense.ratios[0] + 1e-8 * np.eye(len(results.vcomp))])
    names = ["cooks_ranef", "cooks_ranef_prior", "welsch_ranef", "cfir1_ranef", "cfir2_ranef"]
    for by, position, rows in [(None, 8, [8]), ("g", 2, list(range(12, 18)))]:
        expected = oracle.measures(nearby, np.array(rows), "exact")
        found = results.influence(by).summary_frame(names).iloc[position]
        assert_allclose(found**2, [expected[name] ** 2 for name in names], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(("term", "sign"), [("(1|g)", None), ("(w|g)", None), ("(w|g)", 1)])
def test_every_measure_is_finite_on_a_singular_fit(term, sign, by, method):
    influence = singular(term, sign).influence(by, method)
    assert np.isfinite(influence.summary_frame("all")).all(axis=None)
    assert influence.converged.all()


@pytest.mark.parametrize(("term", "sign"), [("(1|g)", None), ("(w|g)", None), ("(w|g)", 1)])
def test_the_other_verbs_work_on_a_singular_fit(term, sign):
    results = singular(term, sign)
    assert (results.bse_re.isna() == (results.vcomp == 0)).all()
    for scheme in ("case_weight", "group_weight", "response"):
        assert np.isfinite(results.local_influence(scheme).summary_frame()).all(axis=None)
    assert results.bootstrap(20, seed=0).n_failed == 0
    assert results.envelope("cooks_ranef", n_sim=5, seed=0).pvalues.between(0, 1).all()
    table = results.compare_deleted([3]).xs("estimate", axis=1, level=1)
    assert list(table.index[table["full"].isna()]) == ["det(information, random)"]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("error", ["exact", "constant"])
@pytest.mark.parametrize("design", ["nested", "slope"])
def test_running_out_of_iterations_warns_once(design, error, unit):
    model = cases.model(design, error, cases.table().assign(y=lambda d: d["y"] * unit))
    with one_warning(ConvergenceWarning, "Raise maxiter"):
        results = model.fit(maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("method", ["zare", "newton"])
def test_a_response_constant_within_groups_warns_once(method, unit):
    data = cases.table().assign(y=lambda d: d["level"] * unit)
    with one_warning(ConvergenceWarning, "residual variance is heading for zero"):
        assert not MixedMEModel.from_formula("y ~ x + (1|g)", data).fit(method=method).converged


def test_a_liu_fit_that_stops_short_warns_once():
    with one_warning(ConvergenceWarning, "Raise maxiter"):
        cases.model("nested", "constant").fit_liu(0.5, maxiter=1)


def test_refits_that_stop_short_are_marked():
    with pytest.warns(ConvergenceWarning):
        results = cases.model("nested", "exact").fit(maxiter=1)
    influence = results.influence("g", "refit")
    with one_warning(ConvergenceWarning, "refits without .* did not converge"):
        assert np.isfinite(influence.summary_frame("all")).all(axis=None)
    assert not influence.converged.any()


def test_models_with_nothing_to_estimate_are_refused():
    data = cases.table().assign(computed=lambda d: 2 * d["x"] - d["w"])
    with pytest.raises(FitError, match="reproduce the response exactly"):
        MixedMEModel.from_formula("computed ~ x + w + (1|g)", data).fit()


@cache
def with_lone_level(design, error):
    """Row 5 is the only one at its level of f."""
    data = cases.table()
    data.loc[5, "f"] = "lone"
    return cases.model(design, error, data).fit()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("by", [None, "g", [[1, 2], [5, 6]]], ids=["cases", "groups", "sets"])
@pytest.mark.parametrize(
    ("design", "error"), [("none", "exact"), ("slope", "constant"), ("crossed", "constant")]
)
def test_an_undefined_deletion_is_nan_with_one_warning(design, error, by, method):
    influence = with_lone_level(design, error).influence(by, method)
    label = 5 if by is None else cases.table().loc[5, "g"] if by == "g" else "5, 6"
    with one_warning(DeletionWarning, f"Deleting {label} leaves .*leverage 1"):
        table = influence.summary_frame("all")
        flags, summary = influence.flags(), influence.summary()
    assert np.isfinite(table.drop(label)).all(axis=None)
    needs_no_deletion = ["hat_matrix_diag", "leverage_fixed", "leverage_random"]
    assert list(table.loc[label].dropna().index) == needs_no_deletion
    assert list(influence.converged.index[~influence.converged]) == [label]
    assert not flags.loc[label].any()
    assert "Could not be fitted" in str(summary)


def test_the_other_deletions_stand():
    results = with_lone_level("slope", "constant")
    with one_warning(DeletionWarning, "Deleting 5 "):
        deleted = results.influence(method="refit").params_not_obsi
    assert_allclose(deleted.loc[6], results.refit(6).params, rtol=1e-7)


def test_a_row_of_leverage_one_is_not_tested():
    results = with_lone_level("slope", "constant")
    with one_warning(DeletionWarning, "Deleting 5 "):
        table = results.outlier_test()
    assert table.loc[5].isna().all()
    assert_allclose(table["bonf(p)"], np.minimum(109 * table["unadj_p"], 1))
    for scaling in ("internal", "external"):
        with one_warning(DeletionWarning, "Deleting 5 "):
            residuals = results.residuals(scaling=scaling)
        assert list(residuals.index[residuals.isna()]) == [5]


def test_compare_deleted_keeps_the_refits_that_exist():
    data = cases.table().assign(spike=lambda d: 2.5 * (d.index == 5))
    results = MixedMEModel.from_formula("y ~ x + spike + (1|g)", data).fit()
    with one_warning(DeletionWarning, "Deleting 5 "):
        table = results.compare_deleted([5, 6])
    assert table["without 5"].isna().all(axis=None)
    assert table["without 6", "estimate"].notna().all()


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_deletion_that_leaves_too_little_spread_for_the_error(method):
    data = cases.table().assign(x=lambda d: d["z"] / 10)
    data.loc[9, "x"] = 8.0
    results = MixedMEModel.from_formula("y ~ me(x, var=0.05) + (1|g)", data).fit()
    with one_warning(DeletionWarning, "Deleting 9 .* error variance is too large"):
        distances = results.influence(method=method).cooks_beta
    assert list(distances.index[distances.isna()]) == [9]
