"""The parametric bootstrap and the resampling of groups."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel
from lmmediag.exceptions import ConvergenceWarning, FitError
from lmmediag.support.parallel import replicate_rng
from tests.mixed import cases
from tests.mixed.inference.test_uncertainty import study

METHODS = ["parametric", "groups"]


@cache
def large(covariate):
    data = study(np.random.default_rng(3), n_groups=300)
    data["level"] = data.groupby("g")["x1"].transform("first")
    data["y"] += data["level"] * ("level" in covariate)
    return MixedMEModel.from_formula(f"y ~ {covariate} + (1|g)", data).fit()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "covariate", ["x1", "me(x1, sd=0.6)", "me(replicates(x1, x2))", "me(level, sd=0.6, by=g)"]
)
def test_replicates_centre_on_the_fit_and_spread_as_its_standard_errors(covariate, method):
    results = large(covariate)
    found = results.bootstrap(300, method=method, seed=0)
    draws = pd.concat([found.params, found.vcomp, found.scale], axis=1)
    table = results.variance_table()
    errors = np.append(results.bse, table["std_err"])
    # A standard deviation from 300 draws is uncertain by 4%, and resampled groups add their own.
    assert_allclose(draws.std(), errors, rtol=0.2)
    bias = draws.mean() - np.append(results.params, table["estimate"])
    assert_allclose(bias / errors, 0, atol=0.3)


@pytest.mark.parametrize(
    ("design", "error", "by"),
    [("slope", "by_row", "g"), ("nested", "shared_product", "g"), ("crossed", "constant", "g")],
)
def test_a_group_replicate_is_the_fit_of_the_groups_drawn(design, error, by):
    found = cases.fitted(design, error).bootstrap(3, method="groups", by=by, seed=4)
    data = cases.table()
    for number in range(3):
        drawn = replicate_rng(4, number).integers(16, size=16)
        copies = [data[data[by] == level].assign(**{by: k}) for k, level in enumerate(drawn)]
        expected = cases.model(design, error, pd.concat(copies)).fit()
        assert_allclose(found.params.loc[number], expected.params, rtol=1e-6)
        assert_allclose(found.vcomp.loc[number], expected.vcomp, rtol=1e-6)
        assert found.scale[number] == pytest.approx(expected.scale, rel=1e-6)


def test_groups_must_be_named_if_crossed_and_are_rows_if_there_are_none():
    with pytest.raises(LmmediagError, match=r"crossed.*by="):
        cases.fitted("crossed", "exact").bootstrap(method="groups")
    found = cases.fitted("none", "by_row").bootstrap(2, method="groups", seed=4)
    rows = cases.table().iloc[replicate_rng(4, 0).integers(110, size=110)]
    assert_allclose(found.params.loc[0], cases.model("none", "by_row", rows).fit().params)


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_each_replicate(method):
    def draws(count, seed):
        return cases.fitted("one", "by_row").bootstrap(count, method=method, seed=seed).params

    assert draws(4, 1).equals(draws(4, 1))
    assert draws(4, np.random.default_rng(1)).equals(draws(4, np.random.default_rng(1)))
    assert_allclose(draws(9, 1)[:4], draws(4, 1), rtol=1e-7)
    assert (draws(4, 2) != draws(4, 1)).all(axis=None)


def test_intervals_are_order_statistics():
    results = cases.fitted("slope", "by_row")
    found = results.bootstrap(99, seed=0)
    assert_allclose(found.conf_int(0.1).T, np.sort(found.params, axis=0)[[4, 94]])
    assert_allclose(found.bse, found.params.std())
    tables = found.summary(alpha=0.1).tables
    assert_allclose(tables["Fixed effects"]["bias"], found.params.mean() - results.params)
    assert_allclose(tables["Variances"].loc["Residual"][-2:], np.sort(found.scale)[[4, 94]])


def test_replicates_that_lose_a_coefficient_are_counted_and_left_out():
    data = cases.table().assign(rare=lambda d: d["g"] == 2)
    results = MixedMEModel.from_formula("y ~ x + rare + (1|g)", data).fit()
    kept = [k for k in range(30) if 2 in replicate_rng(0, k).integers(16, size=16)]
    with pytest.warns(ConvergenceWarning, match=f"^{30 - len(kept)} of 30") as caught:
        found = results.bootstrap(30, method="groups", seed=0)
    assert len(caught) == 1
    assert list(found.params.index) == kept
    assert (found.n_boot, found.n_failed) == (30, 30 - len(kept))
    assert "Failed replicates are left out" in repr(found)


def test_replicates_with_too_little_spread_for_the_error_are_counted():
    results = MixedMEModel.from_formula("y ~ me(x, var=1.1) + (1|g)", cases.table()).fit()
    with pytest.warns(ConvergenceWarning, match="of 60 bootstrap replicates"):
        found = results.bootstrap(60, seed=0)
    assert 0 < found.n_failed == 60 - len(found.params)
    assert (found.scale > 0).all()


def test_a_bootstrap_without_replicates_is_an_error():
    results = MixedMEModel.from_formula("y ~ x + C(g)", cases.table()).fit()
    with pytest.raises(FitError, match="5 of 5"):
        results.bootstrap(5, method="groups", by="g", seed=0)
