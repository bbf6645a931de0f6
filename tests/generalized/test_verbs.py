"""What a user does with a generalized fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import lmmediag
from benchmarks.generalized import cell
from lmmediag import GLMMEModel, LmmediagError, MixedMEModel, MixedMEResults, compare
from lmmediag.exceptions import ConvergenceWarning
from tests.generalized.samples import fitted, model, sample

FORMULAS = [
    "count ~ me(replicates(x, x2)) + a + offset(log(n) / 9) + (1|g)",
    "count ~ me(x, reliability=0.85) + a + (1|g) + (1|h)",
    "sick ~ me(x, sd=se) + a + (1|g)",
    "cbind(k, n - k) ~ me(x, var=0.16) + a + (1|g) + (0 + me(x)|g)",
]


def test_each_way_of_writing_a_binomial_response():
    data = sample().assign(
        word=lambda d: d.sick.map({True: "yes", False: "no"}), one=lambda d: 1 * d.sick
    )
    for response in ("word", "one", "cbind(one, 1 - one)"):
        assert_allclose(
            model(f"{response} ~ x + (1|g)", data).fit().params, fitted("sick ~ x + (1|g)").params
        )
    rounded = model("p ~ x + (1|g)", data.eval("p = k / n").round({"p": 4}), weights="n").fit()
    assert rounded.llf == pytest.approx(fitted("cbind(k, n - k) ~ x + (1|g)").llf)
    trials = data.loc[data.index.repeat(data.n)]
    trials["sick"] = trials.groupby(level=0).cumcount() < trials.k
    assert_allclose(model("sick ~ x + (1|g)", trials).fit().bse, rounded.bse, rtol=1e-3)


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_verb(formula, tmp_path):
    results, data = fitted(formula), sample()
    results.save(tmp_path / "fit")
    for copy in (lmmediag.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
    with pytest.raises(LmmediagError, match=r"lmmediag\.load"):
        MixedMEResults.load(tmp_path / "fit")
    ratios = results.summary().tables[2]
    assert_allclose(ratios, np.exp(pd.concat([results.params, results.conf_int()], axis=1)))

    inverse = np.exp if formula.startswith("count") else expit
    linear = results.get_prediction(data[:4], which="linear", random=False).summary_frame()
    rows = results.model.exog[:4]
    assert_allclose(linear["mean_se"] ** 2, np.diag(rows @ results.cov_params() @ rows.T))
    means = results.get_prediction(data[:4], random=False).summary_frame()
    assert_allclose(means.drop(columns="mean_se"), inverse(linear.drop(columns="mean_se")))
    assert_allclose(results.predict(data[:4], random=False), means["mean"])
    ratio = results.marginal_means("a").pairs()["estimate"]["p / q"]
    assert ratio == pytest.approx(np.exp(-results.params["a[T.q]"]))

    table = compare(results.update(". ~ . - a"), results)
    assert table["pvalue"].iloc[1] == pytest.approx(results.anova()["pvalue"]["a"])
    naive = results.compare_naive().loc["x"]
    path = results.me_sensitivity([0.0]).summary_frame().set_index("term")["estimate"]
    assert 0 < naive["naive"] == pytest.approx(path["x"]) and naive["naive"] < naive["corrected"]
    assert_allclose(results.variance_table()["estimate"], results.vcomp)
    assert results.simulate(40, seed=0).mean(axis=None) == pytest.approx(
        data[formula.split()[0].replace("cbind(k,", "k")].mean(), rel=0.25
    )
    found = results.fragility("x", by="g")
    assert found.dropped is None or found.results.pvalues["x"] > 0.05


@pytest.mark.parametrize("formula", ["count ~ me(x, sd=0.4) + t + (1|g)", FORMULAS[2]])
def test_resampling_and_the_report(formula, tmp_path):
    results = fitted(formula)
    for method in ("parametric", "groups"):
        assert results.bootstrap(50, method=method, seed=0).bse["x"] == pytest.approx(
            results.bse["x"], rel=0.45
        )
    assert (
        len(
            results.envelope(["cooks_distance", "student_resid"], n_sim=19, seed=0).flagged(
                "cooks_distance"
            )
        )
        < 3
    )
    assert (
        compare(results.update(". ~ . - (1|g)"), results, n_boot=19, seed=0)["pvalue"].iloc[1]
        <= 0.1
    )
    results.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Groups: g" in page and "could not be worked out" not in page
    assert len(results.plot_diagnostics().axes) == 6 and results.plot_effect("x").axes


@pytest.mark.parametrize(
    "formula", ["count ~ x + (t|g)", "cbind(k, n - k) ~ x + (1|g) + (1|h)", *FORMULAS[::2]]
)
@pytest.mark.parametrize("by", ["g", [[101], [102, 150], [133]]])
def test_one_step_is_near_a_refit(formula, by):
    results = fitted(formula)
    step, refit = results.influence(by), results.influence(by, "refit")
    assert (step.dfbetas - refit.dfbetas).abs().max(axis=None) < 0.25 * refit.dfbetas.abs().max(
        axis=None
    )
    gap, change = ((refit.vcomp_not_obsi - v).abs() for v in (step.vcomp_not_obsi, results.vcomp))
    # Not the largest: one step misjudges a group that a variance rests on.
    assert np.median(gap) < 0.3 * np.median(change)
    first = sample().query("g == 0").index if by == "g" else [101]
    assert_allclose(refit.params_not_obsi.iloc[0], results.refit(list(first)).params)


def test_leverage_is_that_of_the_augmented_model():
    results = fitted("cbind(k, n - k) ~ x + (1|g)")
    root = np.sqrt(sample().n * results.fittedvalues * (1 - results.fittedvalues)).to_numpy()
    rows = root[:, None] * np.hstack([results.model.exog, np.eye(20)[sample().g]])
    prior = np.hstack([np.zeros((20, 2)), np.eye(20) / results.vcomp["g"] ** 0.5])
    hat = np.sum(np.linalg.qr(np.vstack([rows, prior]))[0] ** 2, axis=1)[:160]
    assert_allclose(results.influence().hat_matrix_diag, hat, rtol=1e-6)


def test_a_count_is_tested_against_what_a_refit_without_it_would_simulate():
    results, rng, data = fitted("count ~ x + (1|g)"), np.random.default_rng(0), sample()
    table = results.outlier_test(order=True)
    for case in table.index[[0, 5, 40]]:
        row = results.refit(case).get_prediction(data.loc[[case]], which="linear").summary_frame()
        draws = rng.poisson(np.exp(rng.normal(row["mean"].item(), row["mean_se"].item(), 10**6)))
        y = data["count"][case]
        expected = 2 * min(np.mean(draws >= y), np.mean(draws <= y))
        assert table["unadj_p"][case] == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("response", ["count", "sick", "cbind(k, n - k)"])
def test_quantile_residuals_are_normal(response):
    results = model(f"{response} ~ me(x, sd=0.4) + t + (1|g) + (1|h)", sample(1500, 2, 60)).fit()
    assert stats.kstest(results.residuals("quantile", seed=0), "norm").pvalue > 0.01
    assert not results.summary().notes[:-1]  # but for h having few groups


def test_planted_outliers_and_overdispersion():
    data = sample(400, 3, 50)
    data.loc[[110, 220], "count"] += 40
    found = (
        model("count ~ me(x, sd=0.4) + t + (1|g) + (1|h)", data).fit().outlier_test(stepwise=True)
    )
    assert found.query("outlier").index.tolist() == [110, 220]
    data, rng = sample(400, 3, 50), np.random.default_rng(0)
    data["row"], data["count"] = range(400), rng.negative_binomial(2, 2 / (2 + np.exp(1 + data.t)))
    results = model("count ~ t + (1|g)", data).fit()
    assert results.check().tables[1].loc["overdispersion", "verdict"] == "attention"
    assert "vary more" not in str(results.update(". ~ . + (1|row)").summary())


@pytest.mark.parametrize(
    "case", [("binomial", 0.67, "skewed", "one factor"), ("poisson", 0.67, "normal", "crossed")]
)
def test_a_small_study_of_coverage(case):
    found = cell("coverage", case, 40)
    assert abs(found["bias"]) < 10 and found["covers"] >= 84 and found["naive covers"] < 25


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x + (1|g)", {"family": None}, "must be 'binomial' or 'poisson'"),
        ("count ~ x + (1|g)", {"family": "gaussian"}, "use MixedMEModel"),
        ("count ~ x + (1|g)", {"family": "negative binomial"}, r"\(1\|row\)"),
        ("sick ~ x + (1|g)", {"link": "cloglog"}, "logit or probit"),
        ("count ~ x + (1|g)", {"weights": "n"}, "offset"),
        ("I(count - 1) ~ x + (1|g)", {"family": "poisson"}, "whole number of zero or more"),
        ("I(count / 2) ~ x + (1|g)", {"family": "poisson"}, "whole number of zero or more"),
        ("I(k / n) ~ x + (1|g)", {}, "trials in weights="),
        ("k ~ x + (1|g)", {}, "cbind"),
        ("cbind(k, -n) ~ x + (1|g)", {}, "failures, not the trials"),
        ("a ~ x + (1|g)", {}, "two levels"),
        ("I(x > 99) ~ t + (1|g)", {}, "constant"),
        ("I(0 * count) ~ t + offset(x) + (1|g)", {"family": "poisson"}, "constant"),
        ("I(t > 0) ~ t + x + (1|g)", {}, "separation.*'t'"),
        ("I(sick | (a == 'q')) ~ a + (1|g)", {}, r"separation.*'a\[T.q\]'"),
        ("I(count * (a != 'r')) ~ a + (1|g)", {"family": "poisson"}, "counts are all zero"),
        ("I(g > 9) ~ x + (1|g)", {}, "never varies within"),
        ("sick ~ x + (1|true)", {}, "cannot show overdispersion"),
        ("count ~ me(x, var=0.1) + (me(x)|g)", {}, "Drop the slope"),
        ("count ~ me(x, var=1.1) + (1|g)", {}, "too large for these data"),
        ("sick ~ me(x, var=1.6) + (1|g)", {}, "too large for these data"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(LmmediagError, match=message):
        model(formula, sample().assign(true=range(160)), **options).fit()


def test_other_models_point_here():
    with pytest.raises(LmmediagError, match="GeneralizedMixedMEModel"):
        MixedMEModel.from_formula("sick ~ x + (1|g)", sample(), family="binomial")
    with pytest.raises(LmmediagError, match="GeneralizedMixedMEModel"):
        GLMMEModel.from_formula("sick ~ x + (1|g)", sample())
    with pytest.raises(LmmediagError, match="GeneralizedMixedMEModel"):
        MixedMEModel.from_formula("cbind(k, n) ~ x + (1|g)", sample())
    with pytest.raises(LmmediagError, match="single random intercept"):
        fitted("sick ~ x + (t|g)", n_agq=5)
    with pytest.raises(LmmediagError, match="different families"):
        compare(fitted("sick ~ (1|g)"), model("sick ~ x + (1|g)", link="probit").fit())
    with pytest.warns(ConvergenceWarning):
        assert not model("sick ~ x + (t|g)").fit(maxiter=1).converged
