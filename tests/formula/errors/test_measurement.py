"""Every form of me()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmmediag.exceptions import ErrorStructureWarning
from lmmediag.formula import build_design
from tests.formula.sample import assert_same_design, sample

DATA = sample()
SITES = DATA.assign(x=DATA["g"] ** 1.5, se=0.1 + DATA["g"] / 10)
COVARIANCE = pd.DataFrame([[0.2, 0.05], [0.05, 0.1]], ["x", "w"], ["x", "w"])


def errors(right, data=DATA, **options):
    return build_design(f"y ~ {right}", data, **options).errors


def row_variances(model):
    scale = model.sources[0].row_scale
    return model.covariance[0, 0] * (np.ones(120) if scale is None else scale**2)


def with_attrs(me_cov):
    data = DATA.copy()
    data.attrs["me_cov"] = me_cov
    return data


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("var=0.25", 0.25),
        ("sd=0.5", 0.25),
        ("var=0", 0),
        ("var=0.5^2", 0.25),
        ("sd=sd", 0.3**2),
        ("var=known['x'] / 2", 0.2),
        ("sd=se", DATA["se"] ** 2),
        ("sd='se'", DATA["se"] ** 2),
        ("var=se", DATA["se"]),
        ("sd=vector", DATA["se"] ** 2),
        ("sd=0.1 * abs(x)", 0.01 * DATA["x"] ** 2),
        ("sd=0 * se", 0),
        ("var=mean(se)", DATA["se"].mean()),
        ("reliability=0.8", 0.2 * DATA["x"].var()),
        ("reliability=1", 0),
    ],
)
def test_stated_variances(statement, expected):
    names = {"sd": 0.3, "known": {"x": 0.4}, "vector": DATA["se"].to_numpy()}
    model = errors(f"w + me(x, {statement})", namespace=names)
    (source,) = model.sources
    assert_allclose(row_variances(model), expected)
    assert_allclose(model.covariance[0, 0], np.mean(expected))
    assert (source.row_scale is None) == np.isscalar(expected)
    assert (source.name, source.columns, source.loadings) == ("x", (2,), None)
    assert source.observed_variance == pytest.approx(DATA["x"].var())


def test_reliability_uses_the_rows_in_the_fit_and_the_transformed_value():
    model = errors("me(log(pos), reliability=0.7)", subset=DATA["flag"])
    assert model.sources[0].name == "log(pos)"
    assert_allclose(model.covariance, 0.3 * np.log(DATA["pos"][DATA["flag"]]).var())


@pytest.mark.parametrize(
    "right",
    [
        "{} * w",
        "{}:C(a)",
        "0 + {}:a",
        "{} * a * b + z",
        "a / {}",
        "({} + w + b)^2",
        "w:{}:poly(z, 2)",
    ],
)
def test_loadings_are_the_derivative_of_the_columns(right):
    design = build_design("y ~ " + right.format("me(x, var=0.1)"), DATA)
    exact = "y ~ " + right.format("x")
    assert_same_design(design, build_design(exact, DATA))
    (source,) = design.errors.sources
    derivative = np.zeros_like(design.exog)
    derivative[:, source.columns] = source.loadings
    moved = build_design(exact, DATA.assign(x=DATA["x"] + 1)).exog
    assert_allclose(derivative, moved - design.exog, atol=1e-12)


@pytest.mark.parametrize(
    "right",
    ["me(x) + me(x, var=0.1):w", "me(x, var=0.1) + me(`x`):w", "me(x, var=0.1) + me(x, var=0.1):w"],
)
def test_one_mention_may_state_the_error(right):
    model = errors(right)
    assert model.covariance.tolist() == [[0.1]]
    assert model.sources[0].columns == (1, 2)


def test_an_error_shared_by_a_group():
    model = errors("me(x, sd=se, by=g) + (1|g)", SITES)
    assert model.sources[0].by == "g"
    assert_array_equal(model.sources[0].groups, SITES["g"])
    assert_allclose(row_variances(model), SITES["se"] ** 2)
    assert errors("me(x, var=1, by=g:b)").sources[0].groups.max() == 15


def test_reliability_with_by_counts_each_group_once():
    uneven = SITES[(SITES["g"] > 2) | SITES["flag"]]
    model = errors("me(x, reliability=0.9, by=g)", uneven)
    assert_allclose(model.covariance, 0.1 * uneven.groupby("g")["x"].first().var())
    assert_allclose(errors("me(x, reliability=0.9, by=g)").covariance, 0.1 * DATA["x"].var())


def test_a_group_level_covariate_with_row_errors_warns_at_the_callers_line():
    with pytest.warns(ErrorStructureWarning, match=r"by=g\)") as caught:
        errors("me(x, var=0.1) + (1|g/b)", SITES)
    assert [warning.filename for warning in caught] == [__file__]
    assert errors("me(x, var=0) + (1|g)", SITES).is_zero


def test_replicates_with_gaps():
    rng = np.random.default_rng(3)
    readings = DATA[["x", "w", "z"]].mask(rng.random((120, 3)) < 0.35)
    design = build_design("y ~ me(replicates(x, w, z))", DATA.assign(**readings))
    kept = readings.dropna(how="all")
    counts = kept.count(axis=1)
    pooled = (kept.var(axis=1) * (counts - 1)).sum() / (counts - 1).sum()
    (source,) = design.errors.sources
    assert design.n_dropped == 120 - len(kept) > 0
    assert design.names == ("Intercept", "x")
    assert_allclose(design.exog[:, 1], kept.mean(axis=1))
    assert_allclose(design.errors.covariance, pooled)
    assert_allclose(source.row_scale, counts**-0.5)
    assert source.df == (counts - 1).sum()
    assert_allclose(design.encode(readings).exog[:, 1], readings.mean(axis=1))


@pytest.mark.parametrize(
    "right",
    [
        'me(replicates(x, w), name="m") * z',
        'me(m):z + me(replicates(x, w, name="m")) + z',
        "me(replicates(x, w), name=m) + z + me(replicates(w, x)):z",
    ],
)
def test_complete_replicates_and_their_name(right):
    design = build_design(f"y ~ {right}", DATA)
    assert design.names == ("Intercept", "m", "z", "m:z")
    assert design.errors.sources[0].row_scale is None
    assert_allclose(design.errors.covariance, DATA[["x", "w"]].var(axis=1).mean() / 2)
    assert design.encode({"m": 2.0, "z": 3.0}).exog.tolist() == [[1, 2, 3, 6]]


def test_transformed_replicates_keep_their_gaps():
    data = DATA.assign(se=DATA["se"].mask(DATA["flag"]))
    design = build_design("y ~ me(replicates(log(pos), log(se)))", data)
    assert_allclose(design.exog[:, 1], np.log(data[["pos", "se"]]).mean(axis=1))


def test_replicates_of_a_group_count_once():
    model = errors("me(replicates(x, se), by=g)", SITES)
    assert model.sources[0].df == 8
    assert_allclose(
        model.covariance, SITES.groupby("g")[["x", "se"]].first().var(axis=1).mean() / 2
    )


@pytest.mark.parametrize("given", [COVARIANCE, COVARIANCE.iloc[::-1], COVARIANCE.to_dict()])
def test_a_covariance_is_matched_by_label(given):
    for model in (
        errors("me(w) + me(x)", me_cov=given),
        errors("me(w) + me(x)", with_attrs(given)),
    ):
        assert_array_equal(model.covariance, [[0.1, 0.05], [0.05, 0.2]])


def test_the_formula_and_me_cov_come_before_attrs():
    data = with_attrs({"x": 0.5, "w": 0.5, "z": 0.5, "unused": -1})
    model = errors("me(x, var=0.1) + me(w) + me(z)", data, me_cov=pd.Series({"w": 0.2}))
    assert_array_equal(model.covariance, np.diag([0.1, 0.2, 0.5]))
    assert [s.origin for s in model.sources] == ["var=0.1", "me_cov", 'data.attrs["me_cov"]']
    assert not errors("x + w", data).sources
