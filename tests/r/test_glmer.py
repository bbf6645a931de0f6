"""Generalized models without error against live glmer, on real data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import GeneralizedMixedMEModel
from tests.r.rscript import run_r

pytestmark = pytest.mark.xdist_group("glmer")
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
WOMEN = "use ~ urban + livch + I((age / 10)^2) + I(age / 10)"
TICKS = "TICKS ~ factor(YEAR) + scale(HEIGHT)"
FITS = "y ~ trt + lage + V4 + lbase"
MODELS = [
    ("lme4", "cbpp", HERDS, "logit", {"more": True}),
    ("lme4", "cbpp", HERDS, "probit", {}),
    ("lme4", "cbpp", HERDS + " + (1|row)", "logit", {}),
    ("lme4", "cbpp", HERDS, "logit", {"nodes": 9}),
    (
        "lme4",
        "cbpp",
        "I(incidence / size) ~ factor(period) + (1|herd)",
        "logit",
        {"weights": "size"},
    ),
    ("mlmRev", "Contraception", WOMEN + " + (1|district)", "logit", {}),
    ("mlmRev", "Contraception", WOMEN + " + (1|district)", "probit", {}),
    ("mlmRev", "Contraception", WOMEN + " + (urban|district)", "logit", {}),
    ("mlmRev", "Contraception", WOMEN + " + (1|district/urban)", "logit", {}),
    ("lme4", "VerbAgg", "r2 ~ I(Anger / 10) + (1|id) + (1|item)", "logit", {}),
    ("lme4", "grouseticks", TICKS + " + (1|LOCATION/BROOD)", "log", {}),
    ("lme4", "grouseticks", TICKS + " + (1|BROOD) + (1|INDEX) + (1|LOCATION)", "log", {}),
    ("lme4", "Arabidopsis", "total.fruits ~ amd + factor(nutrient) + (1|popu/gen)", "log", {}),
    ("lme4", "Arabidopsis", "total.fruits ~ factor(nutrient) + (amd|popu) + (1|row)", "log", {}),
    ("mlmRev", "guImmun", "immun ~ kid2p + rural + pcInd81 + (1|comm/mom)", "logit", {}),
    ("mlmRev", "Mmmec", "deaths ~ uvb + offset(log(expected)) + (1|nation/region)", "log", {}),
    ("mlmRev", "Mmmec", "deaths ~ uvb + offset(log(expected)) + (uvb|nation)", "log", {}),
    ("MASS", "epil", FITS + " + (1|subject)", "log", {}),
    ("MASS", "epil", FITS + " + (1|subject)", "log", {"nodes": 11}),
    ("MASS", "epil", FITS + " + (V4||subject)", "log", {}),
    ("MASS", "bacteria", "y ~ trt + I(week / 10) + (1|ID)", "logit", {}),
    ("MASS", "bacteria", "y ~ trt + I(week / 10) + (1|ID)", "logit", {"nodes": 15}),
    ("MASS", "bacteria", "y ~ I(week / 10) + (1|ID) + (1|hilo)", "logit", {}),
    (
        "MASS",
        "ships",
        "incidents ~ factor(period) + offset(log(service)) + (1|type) + (1|year)",
        "log",
        {},
    ),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("glmer"), ("package", "data", "formula", "link")
    models = [{**dict(zip(names, model)), "nodes": 1, **model[-1]} for model in MODELS]
    (folder / "models.json").write_text(json.dumps(models))
    packages = ["lme4", "jsonlite", "mlmRev", "MASS", "emmeans", "broom.mixed"]
    run_r(Path(__file__).with_name("glmer.R"), packages=packages, cwd=folder)
    return folder


def both(folder, number):
    _, name, formula, link, options = MODELS[number]
    model = GeneralizedMixedMEModel.from_formula(
        formula,
        pd.read_csv(folder / f"{name}.csv"),
        family="poisson" if link == "log" else "binomial",
        link=link,
        weights=options.get("weights"),
    )
    theirs = json.loads((folder / "found.json").read_text())[number]
    return model.fit(n_agq=options.get("nodes", 1)), theirs


@pytest.mark.parametrize("number", range(len(MODELS)))
def test_it_is_glmer(folder, number):
    ours, theirs = both(folder, number)
    # With quadrature, glmer leaves out the saturated likelihood, which is zero for 0 and 1.
    if "nodes" not in MODELS[number][-1] or MODELS[number][1] == "bacteria":
        assert -1e-5 < ours.llf - theirs["llf"] < 1e-3
        assert ours.aic == pytest.approx(theirs["aic"], abs=2e-3)
    assert ours.converged and ours.is_singular == theirs["singular"]
    assert_allclose(ours.predict(which="linear", random=False), theirs["eta"], atol=5e-3)
    assert_allclose(ours.fittedvalues, theirs["fitted"], rtol=5e-3)
    assert_allclose(np.sort(ours.vcomp), theirs["variances"], rtol=1e-2, atol=1e-5)
    assert ours.tvalues.iloc[-1] == pytest.approx(theirs["last_z"], rel=5e-3, abs=1e-4)
    for kind in ("pearson", "deviance"):
        assert_allclose(ours.residuals(kind), theirs[kind], atol=5e-3)


def test_the_tables_are_those_of_emmeans_and_broom(folder):
    ours, theirs = both(folder, 0)
    means, close = ours.marginal_means("period"), {"rtol": 2e-3, "atol": 1e-5}
    assert_allclose(
        means.summary_frame().drop(columns="df"), pd.DataFrame(theirs["means"]), **close
    )
    ratios = means.pairs()[["estimate", "std_err", "pvalue"]]
    assert_allclose(ratios, pd.DataFrame(theirs["ratios"]), **close)
    effects = ours.tidy(effects="ran_vals")[["estimate", "std.error"]]
    assert_allclose(effects, pd.DataFrame(theirs["effects"]), **close)
    table, expected = ours.tidy(conf_int=True, exponentiate=True), pd.DataFrame(theirs["tidy"])
    names = ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]
    assert_allclose(table[names][:4], expected[names][:4], **close)
    assert table["term"].tolist() == expected["term"].tolist()
