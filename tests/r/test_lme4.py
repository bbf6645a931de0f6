"""The same formulas through lme4, live, and through us."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel
from tests.r.rscript import run_r

pytestmark = pytest.mark.xdist_group("r")

FORMULAS = [
    # Random terms
    "y ~ 1 + (1 | school)",
    "y ~ x + (x | school)",
    "y ~ x + (x || school)",
    "y ~ x + (0 + x | school)",
    "y ~ x + (1 | school) + (x - 1 | school)",
    "y ~ x + w + (1 + x + w | school)",
    "y ~ x + w + (x + w || school)",
    "y ~ x + (x | school) + (0 + w | school)",
    "y ~ x * w + (0 + x:w | school) + (1 | rater)",
    "y ~ arm + (arm | school)",
    "y ~ sex + (0 + sex | school)",
    "y ~ flag + (flag | rater)",
    "y ~ x + (1 | school) + (0 + dummy(dose, '10') | school)",
    "y ~ x + (1 | school/class)",
    "y ~ x + (1 | region/school/class)",
    "y ~ x + (1 | school:class)",
    "y ~ x + (1 | region) + (1 | school)",
    "y ~ x + (x | school/class)",
    "y ~ x + (1 | school) + (1 | rater)",
    "y ~ x + (1 | school) + (1 | rater) + (1 | school:rater)",
    "y ~ x + (x | school) + (w | rater)",
    "y ~ x + (1 | school/class) + (1 | rater) + (1 | dose)",
    "y ~ x + (1 | school) + (1 | rater:sex)",
    "y ~ x + (x || school) + (w || rater)",
    "y ~ 0 + (1 | school)",
    # No variance between groups
    "noise ~ x + (1 | region)",
    "noise ~ x + (x | school)",
    "noise ~ x + (1 | school) + (1 | rater)",
    # Fixed terms
    "y ~ arm * sex + (1 | school)",
    "y ~ 0 + arm + x + (1 | school)",
    "y ~ arm / x + (1 | school)",
    "y ~ arm + x %in% arm - 1 + (1 | school)",
    "y ~ w + x + x:w + sex:x + (1 | school)",
    "y ~ (x + w + sex)^2 - x:w + (1 | school)",
    "y ~ x * w * flag + (1 | school)",
    "y ~ factor(dose) + `weight (kg)` + Sepal.Length + (1 | school)",
    "y ~ relevel(arm, ref = 'high') + C(factor(sex), contr.sum) + (1 | school)",
    "y ~ ordered(dose) + C(arm, contr.helmert) + (1 | school)",
    "y ~ factor(class, levels = 3:1) + I(dose %in% c(10, 20)) + (1 | school)",
    "y ~ cut(w, c(0, 1.5, 2, Inf)) + interaction(sex, flag) + (1 | school)",
    # Transforms
    "log(y + 20) ~ sqrt(w) + I(x^2) + (1 | school)",
    "I(1000 * y) ~ I(x / 100) + log(w, 2) + (1 | school)",
    "y ~ x + offset(2 * w) + (x | school)",
    "y ~ ifelse(x > 0 & w < 2, 1, 0) + pmax(x, 0) + qlogis(w / 4) + (1 | school)",
    "y ~ as.numeric(as.character(factor(dose))) + paste(region, class) + (1 | school)",
    "y ~ poly(w, 3, raw = TRUE) + (1 | school)",
    # R computes these before it drops rows and we after, so their columns are complete.
    "whole ~ poly(w, 2) + (poly(w, 2) | rater)",
    "whole ~ scale(w) + I(Sepal.Length - mean(Sepal.Length, na.rm = TRUE)) + (scale(w) | rater)",
    "whole ~ bs(w, df = 5) + ns(Sepal.Length, df = 3) + (1 | rater)",
    "whole ~ cut(w, 3) + bs(Sepal.Length, knots = quantile(Sepal.Length, 0.4)) + (1 | rater)",
]


def simulated():
    """Schools of very unequal size in regions, crossed with raters, with gaps in every type."""
    rng, n = np.random.default_rng(8), 400
    school = rng.choice(24, n, p=rng.dirichlet(np.full(24, 2.0)))
    room, rater, arm = rng.integers(3, size=n), rng.integers(9, size=n), rng.integers(3, size=n)
    x, w = rng.normal(size=n), rng.uniform(0.5, 3, n)

    def effect(codes):
        return rng.normal(size=codes.max() + 1)[codes]

    y = 3 + x + w + arm / 2 + effect(school) + effect(school // 4) + effect(3 * school + room) / 2
    y += effect(rater) + x * effect(school) / 2 + w * (effect(school) + effect(rater)) / 2
    y += rng.normal(size=n)
    data = pd.DataFrame(
        {
            "y": y,
            "whole": y,
            "noise": rng.normal(size=n),
            "x": x,
            "w": w,
            "weight (kg)": rng.normal(70, 10, n),
            "Sepal.Length": rng.normal(size=n),
            "school": school,
            "class": room + 1,
            "region": [f"r{code}" for code in school // 4],
            "rater": [f"rater {code}" for code in rater],
            "arm": pd.Categorical.from_codes(arm, ["placebo", "low", "high"]),
            "sex": rng.choice(["f", "m"], n),
            "flag": pd.array(rng.random(n) < 0.4, "boolean"),
            "dose": rng.choice([5, 10, 20, 40], n),
        },
        index=range(1, n + 1),
    )
    for name in ("y", "x", "school", "arm", "sex", "flag"):
        data[name] = data[name].mask(rng.random(n) < 0.03)
    return data


DATA = simulated()


@pytest.fixture(scope="module")
def lme4_fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lme4")
    for_r = DATA.assign(flag=DATA["flag"].astype("string").str.upper())
    for_r.to_csv(folder / "data.csv", index=False, na_rep="NA")
    (folder / "formulas.txt").write_text("\n".join(FORMULAS) + "\n")
    run_r(Path(__file__).with_name("fit_lme4.R"), packages=["lme4", "jsonlite"], cwd=folder)
    return json.loads((folder / "fits.json").read_text())


@pytest.mark.parametrize("criterion", ["ML", "REML"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_fit_is_that_of_lmer(lme4_fits, formula, criterion):
    theirs = lme4_fits[formula][criterion]
    ours = MixedMEModel.from_formula(formula, DATA).fit(reml=criterion == "REML")
    assert ours.converged
    assert ours.fittedvalues.index.tolist() == theirs["rows"]
    assert_allclose([ours.llf, ours.aic], [theirs["loglik"], theirs["aic"]], rtol=0, atol=1e-6)
    assert ours.is_singular == theirs["singular"]
    assert_allclose(ours.fittedvalues, theirs["fitted"], rtol=0, atol=1e-4 * ours.scale**0.5)

    fixed = ours.tidy(effects="fixed").set_index("term")
    expected = pd.Series(theirs["coefficients"], dtype=float)
    assert fixed.index.tolist() == expected.index.tolist()
    assert_allclose(fixed["std.error"], theirs["errors"], rtol=1e-4)
    assert_allclose((fixed["estimate"] - expected) / fixed["std.error"], 0, atol=1e-4)

    variances, expected = ours.tidy(effects="ran_pars"), pd.DataFrame(theirs["variances"])
    assert variances["group"].tolist() == expected["grp"].tolist()
    is_sd = expected["var2"].isna()
    sd = variances["estimate"][is_sd]
    assert_allclose(sd, expected["sdcor"][is_sd], rtol=1e-4, atol=1e-4 * ours.scale**0.5)
    # A correlation with an effect that does not vary is arbitrary in lme4 and NaN here.
    defined = ~is_sd & variances["estimate"].notna()
    assert (sd == 0).any() or (defined == ~is_sd).all()
    assert_allclose(variances["estimate"][defined], expected["sdcor"][defined], atol=1e-4)


def test_both_singular_and_regular_fits_are_compared(lme4_fits):
    singular = [fit["singular"] for both in lme4_fits.values() for fit in both.values()]
    assert 4 <= sum(singular) <= len(singular) / 2
