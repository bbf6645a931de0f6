"""The steps after a fit, against live R on unbalanced data."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from lmmediag import MixedMEModel, compare
from tests.mixed.trial import fitted, trial
from tests.r.rscript import run_r

ASKED = {
    "models": [
        "y ~ a + x + (1|g)",
        "y ~ a * b + x + (x|g) + (1|h)",
        "y ~ site + x + (1|g) + (1|g:b)",
    ],
    "anovas": [
        "y ~ a * b + x + (1|g)",
        "y ~ site + a * b * x + (x|g) + (1|h)",
        "y ~ a / b + poly(x, 2) * site + (1|g)",
        "y ~ site * b * factor(visit) + x * z1 + (1|g)",
    ],
    "means": "y ~ a * b + a * x + factor(visit) + (x|g) + (1|h)",
    "nested": [
        "y ~ x + (1|g)",
        "y ~ x + a + (1|g)",
        "y ~ x + a * b + (1|g)",
        "y ~ x + a * b + (x|g)",
    ],
    "updates": [
        *(". ~ . + z1", ". ~ . - a:b", ". ~ . - (1|h)", "~ . - (x|g) + (1|g)", "exp(. / 9) ~ ."),
        *(". ~ x + (1|h)", ". ~ . - 1", ". ~ . - a*b + offset(z1)"),
    ],
}
GRIDS = {
    "plain": {"specs": "a"},
    "by": {"specs": "a", "by": "b", "at": {"x": 2}},
    "cells": {"specs": ["a", "b"]},
    "visits": {"specs": "visit"},
    "slopes": {"specs": "a", "slope_of": "x"},
}
DDFS = {"asymptotic": None, "satterthwaite": "satterthwaite", "kenward-roger": "kenward-roger"}


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    trial().to_csv(folder / "data.csv", index=False)
    (folder / "asked.json").write_text(json.dumps(ASKED))
    packages = ["lmerTest", "pbkrtest", "emmeans", "performance", "jsonlite"]
    run_r(Path(__file__).with_name("analysis.R"), packages=packages, cwd=folder)
    return json.loads((folder / "found.json").read_text())


def agree(ours, theirs, rtol=1e-4):
    ours = np.asarray(ours, float)
    ours = np.where(np.isinf(ours), np.nan, ours)  # JSON has no infinity
    assert_allclose(ours, np.array(theirs, float).reshape(ours.shape), rtol=rtol, atol=2e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("formula", ASKED["models"])
def test_weights(in_r, formula, reml):
    res, r = (
        fitted(formula, "w", reml=reml, ddf="satterthwaite"),
        in_r[f"weights {formula} {str(reml).upper()}"],
    )
    assert res.llf == pytest.approx(r["llf"], abs=1e-7)
    agree(res.params, r["params"])
    agree(res.cov_params(), r["cov"])
    agree(res.scale, r["scale"])
    agree(res.resid, r["resid"])
    agree(res.residuals(scaling="pearson"), r["pearson"])
    agree(res.influence().hat_matrix_diag, r["hat"])
    agree(res.ranef()["g"], r["effects"])
    agree(res.tidy(effects="fixed")["df"], r["df"], 1e-3)


@pytest.mark.parametrize("formula", ASKED["models"])
def test_kenward_roger_shares_and_conditional_covariances(in_r, formula):
    res, r = fitted(formula, reml=True, ddf="kenward-roger"), in_r[f"fit {formula}"]
    agree(res.cov_params(), r["cov"])
    agree(res.tidy(effects="fixed")["df"], r["df"])
    agree([res.rsquared_conditional, res.rsquared_marginal], r["r2"])
    agree(res.icc, r["icc"])
    keys = range(14) if len(res.ranef()) == 1 else [("g", level) for level in range(14)]
    agree([res.random_effects_cov[key] for key in keys], r["conditional"])


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("cells", ["full", "empty"])
@pytest.mark.parametrize("formula", ASKED["anovas"])
def test_anova(in_r, formula, cells, ddf):
    data = trial() if cells == "full" else trial().query("a != 'mid' or b != 'm'")
    res = MixedMEModel.from_formula(formula, data).fit(reml=True, ddf=ddf)
    for kind in (2, 3):
        # In a/b, lmerTest tests a at the first level of b, which depends on the levels' order.
        first = int("/" in formula)
        agree(res.anova(kind).iloc[first:], in_r[f"{formula} {cells} {kind} {ddf}"][first:], 1e-3)


@pytest.mark.parametrize("ddf", DDFS)
@pytest.mark.parametrize("name", GRIDS)
def test_marginal_means_and_pairs(in_r, name, ddf):
    means = fitted(ASKED["means"], reml=True, ddf=DDFS[ddf]).marginal_means(**GRIDS[name])
    agree(means.summary_frame(), in_r[f"{name} {ddf}"], 1e-3)
    for adjust in ("tukey", "holm", "none"):
        agree(means.pairs(adjust), in_r[f"{name} {ddf} {adjust}"], 1e-3)


@pytest.mark.parametrize("ddf", DDFS)
def test_custom_contrasts_and_population_predictions(in_r, ddf):
    res = fitted(ASKED["means"], reml=True, ddf=DDFS[ddf])
    contrasts = {"one": [-1, 0.5, 0.5], "two": {"top": -1, "mid": 1}}
    agree(
        res.marginal_means(**GRIDS["by"]).contrast(contrasts, "holm"), in_r[f"custom {ddf}"], 1e-3
    )
    new = {"a": ["mid"] * 2, "b": ["m"] * 2, "visit": [2, 2], "x": [-1, 3]}
    table = res.get_prediction(new, random=False).summary_frame()
    agree(table.iloc[:, :4], np.delete(in_r[f"prediction {ddf}"], 2, axis=1), 1e-3)


def test_compare_refits_by_ml_and_differs_only_on_the_boundary(in_r):
    table = compare(*(fitted(formula, reml=True) for formula in ASKED["nested"][::-1]))
    theirs = np.delete(np.array(in_r["compare"], float), 4, axis=1)
    agree(table.iloc[:, :6], theirs[:, :6])
    agree(table["pvalue"].iloc[:3], theirs[:3, 6])
    gain = theirs[3, 4]
    assert table["pvalue"].iloc[3] == pytest.approx((chi2.sf(gain, 1) + chi2.sf(gain, 2)) / 2, 1e-4)


def test_update(in_r):
    res = fitted(ASKED["models"][1], reml=True)
    agree([res.update(change).llf for change in ASKED["updates"]], in_r["updates"], 1e-7)
