"""Changing a formula, and testing the change."""

import numpy as np
import pytest
from scipy.stats import chi2

from lmmediag import LmmediagError, MixedMEModel, compare
from tests.mixed.trial import fitted, trial

ME = "me(z1, sd=0.4)"


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ a * b + (1|g)", ". ~ . - a:b + x", "y ~ a + b + x + (1 | g)"),
        ("y ~ x", ". ~ . + (b + (1|h))", "y ~ x + b + (1 | h)"),
        ("y ~ x + (1|g/b)", ". ~ . - (1|g:b)", "y ~ x + (1 | g)"),
        ("y ~ 0 + a + (x||g)", "I(. * 2) ~ . * b", "I(y * 2) ~ 0 + a + b + a:b + (x || g)"),
        (f"y ~ {ME} + b + (1|g)", "~ . + me(z1):b", f"y ~ {ME} + b + me(z1):b + (1 | g)"),
        (f"y ~ {ME} + b + (1|g)", ". ~ . - me(z1)", "y ~ b + (1 | g)"),
        (
            f"y ~ {ME} + b + (1|g)",
            f". ~ . - {ME} + me(z1, sd=0.2)",
            "y ~ b + me(z1, sd=0.2) + (1 | g)",
        ),
        (f"y ~ {ME} + (1|g)", ". ~ . - me(z1) + z1", "y ~ z1 + (1 | g)"),
        (
            "y ~ me(replicates(z1, z2), name='z') + b",
            ". ~ . + me(z):b",
            "y ~ me(replicates(z1, z2), name='z') + b + me(replicates(z1, z2)):b",
        ),
    ],
)
def test_update_writes_the_new_formula_out(old, change, new):
    res = fitted(old, "w", reml=True, ddf="satterthwaite").update(change)
    assert res.model.formula == new
    assert str(res.summary()) == str(fitted(new, "w", reml=True, ddf="satterthwaite").summary())


@pytest.mark.parametrize("change", [". ~ . - z1", ". ~ . - (1|h)", ". ~ . - w", ". + x"])
def test_update_refuses_a_change_that_would_do_nothing(change):
    with pytest.raises(LmmediagError, match="Cannot"):
        fitted(f"y ~ {ME} + (1|g)").update(change)


def test_update_keeps_rows_errors_odd_names_and_the_callers_functions():
    data = trial().rename(columns={"x": "dose (mg)"})
    data.loc[105, "se"] = np.nan

    def fit():
        def double(values):
            return 2 * values

        formula = "y ~ `dose (mg)` + se + double(w) + me(z1) + (1|g)"
        return MixedMEModel.from_formula(formula, data, me_cov={"z1": 0.1}, subset=data.h > 0).fit()

    big = fit()
    small = big.update(". ~ . - se")
    formula = "y ~ `dose (mg)` + I(2 * w) + me(z1, var=0.1) + (1|g)"
    assert small.llf == pytest.approx(
        MixedMEModel.from_formula(formula, data.loc[big.resid.index]).fit().llf
    )
    assert small.influence(data.b.to_numpy()).cooks_beta.equals(small.influence("b").cooks_beta)
    assert compare(small, big)["pvalue"].iloc[1] == pytest.approx(big.pvalues["se"])


@pytest.mark.parametrize(
    ("small", "big", "dfs", "name"),
    [
        ("x + (1|g)", "poly(x, 3) + (1|g)", (2, 2), "likelihood ratio"),
        ("offset(z1) + (1|g)", "z1 + (1|g)", (1, 1), "likelihood ratio"),
        ("x + (x||g)", "x + (x|g)", (1, 1), "likelihood ratio"),
        ("x", "x + (1|h)", (0, 1), "likelihood ratio, boundary"),
        ("(1|g)", "x + (x|g)", (2, 3), "likelihood ratio, boundary"),
        ("x", "x + (1|h) + (1|g)", (1, 2), "likelihood ratio, boundary (conservative)"),
    ],
)
def test_the_reference_distribution(small, big, dfs, name):
    fits = [fitted(f"y ~ {terms}", "w") for terms in (small, big)]
    row, gain = compare(*fits).iloc[1], 2 * (fits[1].llf - fits[0].llf)
    assert row["pvalue"] == pytest.approx(
        np.mean([chi2.sf(gain, df) if df else 0 for df in dfs]), abs=0
    )
    assert row["test"] == name


def test_under_error_fixed_terms_get_the_larger_fits_wald_test():
    options = {"reml": True, "ddf": "kenward-roger"}
    big = fitted(f"y ~ a + {ME} + (1|g)", **options)
    for change, term in ((". ~ . - a", "a"), (". ~ . - me(z1)", "z1")):
        row = compare(big.update(change), big).iloc[1]
        assert (row["pvalue"], row["test"]) == (pytest.approx(big.anova()["pvalue"][term]), "Wald")
    held = compare(fitted(f"y ~ offset(x / 2) + {ME}"), free := fitted(f"y ~ x + {ME}"))
    assert held["pvalue"].iloc[1] == pytest.approx(free.t_test("x = 0.5").pvalue)


def test_under_a_tiny_error_the_bootstrap_is_near_the_mixture():
    terms = ("y ~ {} + x + (x|g)", "y ~ x + {} + (x|g) + (1|g:visit)")
    plain = compare(*(fitted(each.format("z1")) for each in terms)).iloc[1]
    fits = [fitted(each.format("me(z1, var=1e-6)")) for each in terms]
    row = compare(*fits, n_boot=299, seed=0).iloc[1]
    assert row["test"] == "bootstrap"
    assert row["statistic"] == pytest.approx(plain["statistic"], abs=1e-3)
    assert row["pvalue"] == pytest.approx(plain["pvalue"], abs=0.12)


def test_the_bootstrap_finds_a_real_variance_with_replicates():
    big = fitted("y ~ x + me(replicates(z1, z2)) + (1|g) + (1|h)")
    assert compare(big.update(". ~ . - (1|g)"), big, n_boot=39, seed=0)["pvalue"].iloc[1] == 1 / 40


@pytest.mark.parametrize(
    ("small", "big", "words"),
    [
        ("y ~ x + (1|g)", "y ~ a + (1|g)", "not nested.*fixed"),
        ("y ~ x + (1|h)", "y ~ x + a + (1|g)", "not nested.*'h'"),
        ("y ~ (x|g)", "y ~ a + (x||g)", "not nested.*'g'"),
        ("y ~ x", "z1 ~ x + a", "different responses"),
        ("y ~ x", "y ~ I(2 * x)", "same model"),
        ("y ~ z1", f"y ~ x + {ME}", "different errors"),
        (f"y ~ {ME}", "y ~ x + z1", "different errors"),
        (f"y ~ {ME}", "y ~ x + me(z1, sd=0.3)", "different errors"),
        (f"y ~ {ME}", f"y ~ x + {ME} + (1|g)", "differ in both"),
    ],
)
def test_what_cannot_be_compared(small, big, words):
    with pytest.raises(LmmediagError, match=words):
        compare(fitted(small), fitted(big))


def test_other_rows_weights_and_estimators_are_refused():
    small, big = fitted("y ~ x + (1|g)"), fitted("y ~ x + a + (1|g)")
    for other, words in (
        (small.refit(101), "different rows"),
        (fitted("y ~ x + (1|g)", "w"), "different weights"),
        (small.model.fit_ridge(), "ridge"),
        (small.model, "fitted mixed models"),
    ):
        with pytest.raises(LmmediagError, match=words):
            compare(other, big)
