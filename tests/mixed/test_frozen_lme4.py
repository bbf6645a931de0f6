"""With no measurement error the model is lme4's: against output frozen in data/lme4.

lme4's optimizer sees only function values, so its variances are good to about seven digits.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel

FOLDER = Path(__file__).parents[2] / "data" / "lme4"
MODELS = json.loads((FOLDER / "reference.json").read_text())["models"]
FITS = [(name, criterion) for name in MODELS for criterion in ("ML", "REML")]
DELETIONS = [(*fit, by) for fit in FITS for by in MODELS[fit[0]][fit[1]].get("influence", ())]
every_fit = pytest.mark.parametrize(("name", "criterion"), FITS)


@cache
def fitted(name, criterion, ddf=None):
    data = pd.read_csv(FOLDER / f"{MODELS[name]['data']}.csv")
    model = MixedMEModel.from_formula(MODELS[name]["formula"], data)
    return model.fit(reml=criterion == "REML", ddf=ddf)


def assert_close(found, expected, tolerance):
    """Relative to the largest entry, since some are zero."""
    assert_allclose(found, expected, rtol=0, atol=tolerance * max(np.abs(expected).max(), 1e-3))


def our_factor(group):
    """lme4 names a nested factor from the inside out."""
    return ":".join(group.split(":")[::-1])


def our_effects(term):
    factor = our_factor(term["group"])
    return [factor if c == "(Intercept)" else f"{c}|{factor}" for c in term["columns"]]


@every_fit
def test_estimates(name, criterion):
    results, expected = fitted(name, criterion), MODELS[name][criterion]
    assert results.converged
    assert results.is_singular == expected["isSingular"]
    assert_allclose(results.params, expected["fixef"], rtol=1e-6)
    assert_allclose(results.bse, expected["se"], rtol=1e-6)
    assert_close(results.cov_params(), expected["vcov"], 1e-6)
    assert results.scale == pytest.approx(expected["sigma2"], rel=1e-6)
    for term in expected["VarCorr"]:
        assert_close(results.cov_re.loc[our_effects(term), our_effects(term)], term["cov"], 1e-6)
    criteria = [expected[key] for key in ("logLik", "AIC", "BIC")]
    assert_allclose([results.llf, results.aic, results.bic], criteria, rtol=0, atol=1e-8)


@every_fit
def test_random_effects_fitted_values_and_leverage(name, criterion):
    results, expected = fitted(name, criterion), MODELS[name][criterion]
    effects = results.ranef()
    assert set(effects) == set(map(our_factor, expected["ranef"]))
    for group, table in expected["ranef"].items():
        found = effects[our_factor(group)]
        labels = [":".join(x) if isinstance(x, tuple) else str(x) for x in found.index]
        assert list(found.columns) == [column.strip("()") for column in table["columns"]]
        found = found.set_axis(labels).loc[list(map(our_factor, table["levels"]))]
        assert_close(found, table["values"], 1e-6)
    assert_close(results.fittedvalues, expected["fitted"], 1e-6)
    assert_allclose(results.influence().hat_matrix_diag, expected["hatvalues"], rtol=1e-6)


@every_fit
def test_satterthwaite_is_lmertests(name, criterion):
    results = fitted(name, criterion, "satterthwaite")
    expected = MODELS[name][criterion]["satterthwaite"]
    table = results.summary().tables["Fixed effects"]
    assert_allclose(table["df"], expected["df"], rtol=1e-5)
    assert_allclose(results.tvalues, expected["t"], rtol=1e-6)
    assert_allclose(np.log(results.pvalues), np.log(expected["p"]), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "criterion"), [f for f in FITS if MODELS[f[0]][f[1]]["anova"]["F"]]
)
def test_term_tests_are_lmertests_anova(name, criterion):
    expected = pd.DataFrame(MODELS[name][criterion]["anova"]).set_index("terms")
    if "Days:phase" in expected.index:
        # Type III averages Days over the phases; a term's own coefficient is for the first phase.
        expected = expected.drop("Days")
    found = fitted(name, criterion, "satterthwaite").wald_test_terms().table.loc[expected.index]
    assert list(found["df_constraint"]) == list(expected["NumDF"])
    assert_allclose(found["statistic"], expected["F"], rtol=1e-5)
    assert_allclose(found["df_denom"], expected["DenDF"], rtol=1e-5)
    assert_allclose(found["pvalue"], expected["p"], rtol=1e-4)


@pytest.mark.parametrize("criterion", ["ML", "REML"])
def test_a_type_iii_test_under_an_interaction_is_a_contrast(criterion):
    expected = pd.DataFrame(MODELS["unbalanced_slope"][criterion]["anova"]).set_index("terms")
    results = fitted("unbalanced_slope", criterion, "satterthwaite")
    found = results.f_test("3 * Days + Days:phase[T.b] + Days:phase[T.c]")
    assert_allclose([found.fvalue, found.df_denom], expected.loc["Days", ["F", "DenDF"]], rtol=1e-5)


@pytest.mark.parametrize(("name", "criterion", "by"), DELETIONS)
def test_refits_are_lme4s_influence(name, criterion, by):
    results, whole = fitted(name, criterion), MODELS[name][criterion]
    expected = whole["influence"][by]
    influence = results.influence(None if by == "case" else by, "refit")
    labels = influence.converged.index + 1 if by == "case" else influence.converged.index
    assert list(labels.astype(str)) == expected["deleted"]
    assert influence.converged.all()
    assert_allclose(influence.params_not_obsi, expected["fixef"], rtol=1e-6)
    assert_close(-influence.dfbeta, expected["dfbeta"], 1e-5)

    columns = iter(np.transpose(expected["var_cov"]))
    assert_allclose(influence.scale_not_obsi, next(columns), rtol=1e-5)
    for term in whole["VarCorr"]:
        effects = our_effects(term)
        for position, effect in enumerate(effects):
            variances, *_covariances = (next(columns) for _ in effects[position:])
            assert_close(influence.vcomp_not_obsi[effect], variances, 1e-5)

    m, p = len(labels), len(results.params)
    assert_close(influence.cooks_beta * (m - p) / (m * p), expected["cooks_distance"], 1e-5)
