"""anova() and marginal means: what must not matter, untidy data, and error."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

from lmmediag import LmmediagError, MixedMEModel
from tests.mixed.trial import fitted, trial


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("a", ["C(a, contr.sum)", "ordered(a)", "relevel(factor(a), 'top')"])
def test_contrasts_units_and_row_order_do_not_matter(a, kind):
    formula, options = (
        "y ~ {} * b * x + me(z1, sd=0.3) + (1|g)",
        {"reml": True, "ddf": "kenward-roger"},
    )
    res, data = fitted(formula.format("a"), **options), trial().sample(frac=1, random_state=0)
    other = MixedMEModel.from_formula(formula.format(a), data.assign(x=data.x * 1e5)).fit(**options)
    assert_allclose(other.anova(kind), res.anova(kind), rtol=1e-4)
    ours, theirs = (fit.marginal_means("b", by="a").summary_frame() for fit in (res, other))
    assert_allclose(theirs, ours, rtol=1e-4)


@pytest.mark.parametrize("kind", [2, 3])
def test_anova_of_a_linear_model_is_statsmodels(kind):
    theirs = anova_lm(smf.ols("y ~ C(a, Sum) * C(b, Sum) + x", trial()).fit(), typ=kind)
    ours = fitted("y ~ a * b + x", reml=True, ddf="kenward-roger").anova(kind)
    expected = theirs.drop(["Intercept", "Residual"], errors="ignore").iloc[[0, 1, 3, 2]]
    assert_allclose(ours[["df_num", "F", "pvalue"]], expected[["df", "F", "PR(>F)"]])
    assert_allclose(ours["df_denom"], 143)


def test_an_outer_factor_is_tested_without_or_averaged_over_the_one_nested_in_it():
    small, big, whole = (
        smf.ols(f"y ~ x {terms}", trial()).fit() for terms in ("", "+ a", "+ a / b")
    )
    found = fitted("y ~ x + a / b", reml=True).anova(2)["F"]["a"]
    assert found == pytest.approx((small.ssr - big.ssr) / 2 / whole.scale)
    nested, crossed = (fitted(f"y ~ a {sign} b + (1|g)").anova()["F"]["a"] for sign in "/*")
    assert nested == pytest.approx(crossed)


@pytest.mark.parametrize("n_blocks", [2, 3, 6])
def test_kenward_roger_is_exact_in_a_balanced_split_plot(n_blocks):
    rng = np.random.default_rng(1)
    block, a, b = np.indices((n_blocks, 3, 4)).reshape(3, -1)
    y = 9 * rng.normal(size=n_blocks)[block] + 3 * rng.normal(size=3 * n_blocks)[3 * block + a]
    data = pd.DataFrame({"y": rng.normal(y), "block": block, "a": a, "b": b})
    squares = anova_lm(smf.ols("y ~ C(block) * C(a) + C(a) * C(b)", data).fit())
    model = MixedMEModel.from_formula("y ~ C(a) * C(b) + (1|block/a)", data)
    table = model.fit(reml=True, ddf="kenward-roger").anova()
    assert_allclose(table["df_denom"], np.array([2, 9, 9]) * (n_blocks - 1), rtol=1e-5)
    whole_plot = squares.mean_sq["C(a)"] / squares.mean_sq["C(block):C(a)"]
    assert_allclose(table["F"], [whole_plot, *squares.F[["C(b)", "C(a):C(b)"]]], rtol=1e-5)


def test_kenward_roger_needs_reml():
    with pytest.raises(LmmediagError, match="reml=True"):
        fitted("y ~ x + (1|g)", ddf="kenward-roger")


@pytest.mark.parametrize("error", ["me(z1, sd=0.4)", "me(replicates(z1, z2), name='z1')"])
def test_under_error_they_use_the_corrected_estimates_and_the_sandwich(error):
    res = fitted(f"y ~ b * {error} + (1|g)")
    slopes = res.marginal_means("b", slope_of="z1")
    expected = res.t_test([[0, 0, 1, 0], [0, 0, 1, 1]])
    assert_allclose(slopes.summary_frame()[["mean", "std_err"]].T, [expected.effect, expected.sd])
    assert_allclose(
        [*slopes.pairs()["pvalue"], res.anova()["pvalue"]["b:z1"]], res.pvalues.iloc[-1]
    )
    mean = res.model.exog[:, 2].mean()
    at_mean = res.predict({"b": ["f", "m"], "z1": [mean, mean]}, random=False)
    assert_allclose(res.marginal_means("b").summary_frame()["mean"], at_mean)


def test_means_are_averages_of_predictions_over_the_grid():
    data = trial().assign(flag=lambda d: d.w > 3, dummy=lambda d: 1 * (d.se > 0.4))
    formula = "y ~ a * flag + dummy * site + poly(x, 2) + log(w) + offset(z1) + (1|g)"
    res = MixedMEModel.from_formula(formula, data).fit()
    values = {name: data[name].unique() for name in ("a", "flag", "dummy", "site")}
    values |= {"x": [0, 2], "w": [data.w.mean()], "z1": [data.z1.mean()]}
    grid = pd.MultiIndex.from_product(values.values(), names=values).to_frame(index=False)
    expected = res.predict(grid, random=False).groupby([grid.x, grid.a]).mean()
    found = res.marginal_means("a", by="x", at={"x": [0, 2]}).summary_frame()["mean"]
    pd.testing.assert_series_equal(found, expected, check_names=False)


def test_what_needs_an_empty_cell_is_nan():
    res = MixedMEModel.from_formula(
        "y ~ a * b + (1|g)", trial().query("a != 'mid' or b != 'm'")
    ).fit()
    means = res.marginal_means("a")
    assert means.summary_frame()["mean"].isna().tolist() == [False, True, False]
    assert means.pairs()["pvalue"].isna().tolist() == [True, False, True]
    assert means.pairs()["pvalue"].iloc[1] == means.pairs("none")["pvalue"].iloc[1]


def test_slopes_that_the_model_makes_equal_are_not_tested():
    pairs = fitted("y ~ a + log(w) + (1|g)").marginal_means("a", slope_of="w").pairs()
    assert_allclose(pairs["estimate"], 0.0, atol=1e-9)
    assert pairs["pvalue"].isna().all()


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda res: res.marginal_means("g"), "'g'"),
        (lambda res: res.marginal_means("a", by="a"), "only once"),
        (lambda res: res.marginal_means("a", at={"z1": 1}), "'z1'"),
        (lambda res: res.marginal_means("a", at={"a": "new"}), "new level"),
        (lambda res: res.marginal_means("a", at={"x": np.nan}), "missing"),
        (lambda res: res.marginal_means("a", at={"x": "high"}), "'x'"),
        (lambda res: res.marginal_means("x", slope_of="a"), "no slope"),
        (lambda res: res.marginal_means("x").pairs(), "only one mean"),
        (lambda res: res.marginal_means("a").contrast({"c": [1, -1]}), "3 levels"),
        (lambda res: res.marginal_means("a").contrast({"c": {"low": 1}}), "'lo'"),
        (lambda res: res.marginal_means("a").contrast({"c": [1, 0, -1]}, "tukey"), "holm"),
        (lambda res: res.anova(1), "2 or 3"),
    ],
)
def test_refusals(step, words):
    with pytest.raises(LmmediagError, match=words):
        step(fitted("y ~ a + x + (1|g)"))


def test_a_model_from_arrays_has_what_needs_no_formula():
    data = trial()
    res = MixedMEModel(data.y, data[["x", "z1"]].assign(one=1.0), data.g).fit()
    twin = fitted("y ~ x + z1 + (1|g)")
    pd.testing.assert_frame_equal(res.anova(), twin.anova())
    found = res.get_prediction(res.model.exog[:3], random=False).summary_frame()
    assert_allclose(found, twin.get_prediction(data[:3], random=False).summary_frame())
    for step in (res.marginal_means, res.update, res.t_test_pairwise, res.plot_effect):
        with pytest.raises(LmmediagError, match="formula"):
            step("x")
