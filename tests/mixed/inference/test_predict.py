"""Predictions, with and without random effects, and after pickling."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel
from lmmediag.exceptions import DataError
from tests.mixed import cases

NEW = pd.DataFrame(
    {"x": [1.0, -2.0], "w": [0.3, 4.0], "f": ["c", "a"], "g": [3, 15], "sub": 0, "h": [6, 0]},
    index=["first", "second"],
)


@cache
def fitted():
    return MixedMEModel.from_formula(
        "y ~ me(x, sd=se) + f + w + (1|g) + (w|h)", cases.table()
    ).fit()


def parts(results, new):
    """The fixed part, g's and h's, each worked out from the labelled estimates."""
    beta, effects = results.params, results.ranef()
    fixed = beta["Intercept"] + beta["x"] * new["x"] + beta["w"] * new["w"]
    fixed += [beta.get(f"f[T.{level}]", 0.0) for level in new["f"]]
    g, h = (effects[name].reindex(new[name]).set_axis(new.index) for name in "gh")
    return fixed, g["Intercept"], h["Intercept"] + h["w"] * new["w"]


def test_new_rows_need_neither_the_response_nor_the_error():
    fixed, g, h = parts(fitted(), NEW)
    pd.testing.assert_series_equal(fitted().predict(NEW), fixed + g + h)
    pd.testing.assert_series_equal(fitted().predict(NEW[["x", "w", "f"]], random=False), fixed)


def test_the_default_is_the_rows_of_the_fit():
    fixed, g, h = parts(fitted(), cases.table())
    pd.testing.assert_series_equal(fitted().predict(), fixed + g + h)
    pd.testing.assert_series_equal(fitted().predict(random=False), fixed)


@pytest.mark.parametrize(
    "row",
    [NEW.iloc[:1], NEW.iloc[0], NEW.iloc[0].to_dict(), NEW.iloc[:1].to_dict("list")],
    ids=["frame", "series", "scalars", "lists"],
)
def test_one_row(row):
    assert_allclose(fitted().predict(row), fitted().predict(NEW).iloc[:1])


def test_a_new_group_is_an_error_unless_population_values_are_asked_for():
    new = NEW.assign(g=[3, 99])
    with pytest.raises(DataError, match=r"'g' .* 99.*allow_new_levels=True"):
        fitted().predict(new)
    fixed, g, h = parts(fitted(), new)
    assert_allclose(fitted().predict(new, allow_new_levels=True), fixed + g.fillna(0.0) + h)
    assert_allclose(fitted().predict(new, random=False), fixed)


def test_a_new_subgroup_keeps_the_effect_of_its_group():
    results, new = cases.fitted("nested", "constant"), NEW.assign(sub=7)
    effects = results.predict(new, allow_new_levels=True) - results.predict(new, random=False)
    assert_allclose(effects, results.ranef()["g"].loc[new["g"], "Intercept"])


@pytest.mark.parametrize("options", [{}, {"allow_new_levels": True}, {"random": False}])
def test_a_new_level_of_a_fixed_factor_is_always_an_error(options):
    with pytest.raises(DataError, match="'unheard'"):
        fitted().predict(NEW.assign(f=["a", "unheard"]), **options)


def test_an_absent_column_is_named():
    with pytest.raises(LmmediagError, match="'w'"):
        fitted().predict(NEW.drop(columns="w"))


@pytest.mark.parametrize("column", ["x", "f", "w", "g"])
def test_a_gap_gives_nan_in_its_own_row(column):
    new = NEW.assign(**{column: NEW[column].mask([True, False])})
    assert_allclose(fitted().predict(new), [np.nan, fitted().predict(NEW).iloc[1]])


def test_transformations_keep_what_they_learnt_from_the_fit():
    data = cases.table()
    formula = "y ~ me(replicates(x1, x2, x3)) + poly(z, 2) + C(f, Sum) + (scale(w)|g)"
    results = MixedMEModel.from_formula(formula, data).fit()
    for each in (results, results.refit([0, 1]), pickle.loads(pickle.dumps(results))):
        for rows in ([40], [9, 3, 77]):
            assert_allclose(each.predict(data.loc[rows]), each.fittedvalues[rows])


def test_a_pickled_fit_has_every_verb():
    results = fitted()
    copy = pickle.loads(pickle.dumps(results))
    assert str(copy.summary()) == str(results.summary())
    for verb in (
        lambda fit: fit.predict(NEW),
        lambda fit: fit.influence("site").summary_frame("all"),
        lambda fit: fit.refit(3).params,
        lambda fit: fit.bootstrap(3, seed=0).params,
    ):
        assert_allclose(verb(copy), verb(results), rtol=1e-9)


def test_predict_after_unpickling_in_another_process():
    results = MixedMEModel.from_formula(
        "y ~ np.tanh(x) + scale(w) + f + (1|g)", cases.table()
    ).fit()
    code = "import pickle, sys; fit, new = pickle.load(sys.stdin.buffer); print(*fit.predict(new))"
    sent = pickle.dumps((results, NEW))
    run = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    assert_allclose(list(map(float, run.stdout.split())), results.predict(NEW), rtol=1e-12)


def test_a_formula_may_call_a_local_function():
    def squash(values):
        return values / (1 + abs(values))

    data = cases.table()
    found = MixedMEModel.from_formula("y ~ squash(x) + (1|g)", data).fit()
    expected = MixedMEModel.from_formula("y ~ I(x / (1 + abs(x))) + (1|g)", data).fit()
    assert_allclose(found.predict(NEW), expected.predict(NEW), rtol=1e-9)


@pytest.mark.parametrize("factors", ["g", ["g:sub"], ["h", "g"], []])
def test_the_effects_of_some_factors(factors):
    results, data = cases.fitted("tangled", "exact"), cases.table()
    effects, chosen = results.ranef(), np.atleast_1d(factors)
    parts = {
        "g": effects["g"].loc[data.g, "Intercept"].to_numpy(),
        "g:sub": effects["g:sub"].loc[data.g.astype(str) + ":" + data["sub"].astype(str)].squeeze(),
        "h": (effects["h"].loc[data.h] * np.c_[np.ones(len(data)), data.w]).sum(axis=1),
    }
    expected = results.predict(random=False) + sum(np.asarray(parts[name]) for name in chosen)
    unused = [name for name in ("sub", "h") if name not in ":".join(chosen).split(":")]
    assert_allclose(results.predict(random=factors), expected)
    assert_allclose(results.predict(data.drop(columns=unused), random=factors), expected)


@pytest.mark.parametrize("fitted_as", [int, float, str, lambda k: f"{k:03}"])
@pytest.mark.parametrize("typed", [3, 3.0, "3"])
def test_a_known_group_of_another_type_is_not_new(fitted_as, typed):
    data = cases.table().assign(g=lambda d: d.g.map(fitted_as))
    results, row = cases.model("one", "exact", data).fit(), data[cases.table().g == 3].head(1)
    found = results.predict(row.assign(g=typed), allow_new_levels=True)
    is_other_text = fitted_as(3) == "003" and typed == "3"
    assert_allclose(found, results.predict(row, random=not is_other_text))


def test_a_number_that_could_be_two_groups_is_refused():
    data = cases.table().assign(g=lambda d: "1." + d.g.astype(str))
    with pytest.raises(LmmediagError, match=r"1\.1 could be any of '1\.1', '1\.10'"):
        cases.model("one", "exact", data).fit().predict(data.assign(g=1.1), allow_new_levels=True)
