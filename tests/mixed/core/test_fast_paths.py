"""Shortcuts that only large problems take, against the plain way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lmmediag import MixedMEModel
from lmmediag.mixed.core.algebra import link, space, stacks, tiered
from lmmediag.mixed.core.deletion import local, patches
from lmmediag.mixed.core.deletion.tails import f_tail
from tests.mixed import cases


@pytest.mark.parametrize("freedom", [50, 20_000, 10**7])
def test_tail_areas_are_those_of_t(freedom):
    t = np.append(np.linspace(0, 36, 500), [np.inf, np.nan])
    found = f_tail(t**2, np.ones(len(t), dtype=int), np.full(len(t), freedom))
    assert_allclose(found, 2 * stats.t.sf(t, freedom), rtol=1e-10)


@pytest.mark.parametrize("size", [2, 7, 12])
def test_sweeping_a_stack_agrees_with_lapack(size):
    roots = np.random.default_rng(size).normal(size=(150, size, size + 3))
    stack = roots @ roots.swapaxes(1, 2)
    stack[3] -= 50 * np.eye(size)
    stack[4] = np.ones((size, size)) + 1e-12 * np.eye(size)
    stack[5] = np.nan
    inverse, logdet, definite = stacks.invert_definite(stack, 1e-9)
    assert list(np.flatnonzero(~definite)) == [3, 4, 5]
    assert_allclose(inverse[definite], np.linalg.inv(stack[definite]), rtol=1e-8, atol=1e-12)
    assert_allclose(logdet[definite], np.linalg.slogdet(stack[definite])[1], rtol=1e-10)
    assert_allclose(inverse[~definite], np.tile(np.eye(size), (3, 1, 1)))


def everything(results):
    tables = [results.cov_params(), results.cov_re, pd.Series([results.llf])]
    return tables + [results.influence(by).summary_frame("all") for by in (None, "g")]


@pytest.mark.parametrize("room", [0, 10**6])
@pytest.mark.parametrize("terms", ["(1|g) + (1|h)", "(1|g) + (w|h)", "(w|g) + (w||h)"])
def test_a_crossed_factor_without_variance_keeps_its_digits(terms, room, monkeypatch):
    data = cases.table()
    data["h"] = np.arange(len(data)) % 4
    data["y"] -= (data["y"] - data["x"]).groupby(data["h"]).transform("mean")
    model = f"y ~ me(x, var=0.1) + w + {terms}"
    plain = MixedMEModel.from_formula(model, data).fit()
    assert plain.is_singular
    expected = everything(plain)

    monkeypatch.setattr(space, "PLAIN_LIMIT", 0)
    monkeypatch.setattr(tiered, "_WHOLE_BELOW", room)
    monkeypatch.setattr(link, "_MOST_PAIRS", room)
    for found, wanted in zip(everything(MixedMEModel.from_formula(model, data).fit()), expected):
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("numbers_kept", [0, 500, 10**6])
def test_results_do_not_depend_on_how_sets_are_batched_or_kept(numbers_kept, monkeypatch):
    expected = everything(cases.model("nested", "constant").fit())
    monkeypatch.setattr(patches, "_NUMBERS_IN_A_PATCH", 2000)
    monkeypatch.setattr(local, "_NUMBERS_KEPT", numbers_kept)
    for found, wanted in zip(everything(cases.model("nested", "constant").fit()), expected):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
