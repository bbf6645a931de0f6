"""Mistakes made through MixedMEModel get an error that names the cause and the way out."""

import re

import numpy as np
import pytest

from lmmediag import LmmediagError, MixedMEModel, datasets
from lmmediag.exceptions import DataError, ErrorStructureWarning, ErrorVarianceError, FormulaError
from tests.mixed import cases

DATA = cases.table().assign(
    endless=lambda d: d["x"].mask(d.index == 3, np.inf),
    text=lambda d: d["x"].astype(str),
    total=lambda d: d["x"] + d["w"],
    wide=lambda d: 8 * d["se"],
    other_units=lambda d: 10 * d["x2"],
    only="one",
    row=range(110),
)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ levle + (1|g)", FormulaError, "Did you mean 'level'"),
        ("y ~ endless + (1|g)", DataError, "'endless' is infinite in row 3"),
        ("y ~ text + (1|g)", DataError, "numbers stored as text"),
        ("y ~ x + w + total + (1|g)", DataError, "'total' is a linear combination of 'x', 'w'"),
        ("y ~ C(row) + (1|g)", DataError, "Too few rows"),
        ("y ~ x + (1|only)", DataError, "only one group"),
        ("y ~ x + (1|row)", DataError, "a group per row"),
        ("y ~ me(x) + (1|g)", FormulaError, "no error variance"),
        ("y ~ me(x, var=-1) + (1|g)", FormulaError, "negative"),
        ("y ~ me(C(h), var=1) + (1|g)", FormulaError, "is a factor"),
        ("y ~ exp(me(x, var=1)) + (1|g)", FormulaError, "inside a function"),
        ("y ~ me(x, var=1) + (x|g)", FormulaError, "random slope"),
    ],
)
def test_bad_formulas_and_data(formula, error, message):
    with pytest.raises(error, match=message):
        MixedMEModel.from_formula(formula, DATA).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.model.fit(method="zare"), r"correlated.*\(x\|\|g\)"),
        (lambda fit: fit.model.fit(method="Newton"), "Did you mean 'newton'"),
        (lambda fit: fit.model.fit(cov_type="HC0"), "sandwich, information"),
        (lambda fit: fit.model.fit(reml="no"), "True or False"),
        (lambda fit: fit.model.fit(ddf="kenward-roger"), "satterthwaite"),
        (lambda fit: fit.model.fit(maxiter=0), "maxiter must be"),
        (lambda fit: fit.model.fit(tol=0), "tol must lie"),
        (lambda fit: fit.model.fit_liu(1.5), "between 0 and 1"),
        (lambda fit: fit.model.fit_ridge(-1), "0 or more"),
        (lambda fit: fit.summary(alpha=95), "alpha must lie"),
        (lambda fit: fit.influence("exact"), "no column 'exact'"),
        (lambda fit: fit.influence("sight"), "Did you mean 'site'"),
        (lambda fit: fit.influence(method="exakt"), "Did you mean 'exact'"),
        (lambda fit: fit.influence([[3, 500]]), "No row of the fit is labelled 500"),
        (
            lambda fit: fit.influence(DATA["h"].to_numpy()[5:]),
            "repeats a label.*name of their column",
        ),
        (lambda fit: fit.bootstrap(method="groups", by=[[1, 2]]), "must name columns"),
        (lambda fit: fit.influence([]), "at least one set"),
        (lambda fit: fit.influence().summary_frame("cooks_betas"), "Did you mean 'cooks_beta'"),
        (lambda fit: fit.influence().cooks_contrast("xx"), "Unknown coefficient 'xx'"),
        (lambda fit: fit.outlier_test("bonferoni"), "Did you mean 'bonferroni'"),
        (lambda fit: fit.residuals("pearson"), "conditional, marginal"),
        (lambda fit: fit.refit(fit.resid > 0), r"data.index\[mask\]"),
        (lambda fit: fit.refit(range(107)), "Too few rows"),
        (lambda fit: fit.compare_deleted(None), "at least one set"),
        (lambda fit: fit.bootstrap(1), "at least 2"),
        (lambda fit: fit.bootstrap(by="g"), "method='groups'"),
        (lambda fit: fit.me_sensitivity([-1]), "0 or more"),
        (lambda fit: fit.me_sensitivity(covariate="w"), "Choose from: x"),
        (lambda fit: fit.envelope(variant="fixed"), "functional, structural, borhani"),
        (lambda fit: fit.local_influence("weights"), "Unknown scheme"),
        (lambda fit: fit.local_influence("covariate"), "Pass covariate="),
        (lambda fit: fit.local_influence("covariate", covariate="Intercept"), "is constant"),
        (lambda fit: fit.local_influence(by="g"), "'group_weight'"),
        (lambda fit: fit.local_influence(params=["z"]), "Unknown parameter 'z'"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(LmmediagError, match=message):
        call(cases.fitted("slope", "constant"))


def boston_with(variance):
    data = datasets.load_boston()
    return MixedMEModel.from_formula(cases.BOSTON, data, me_cov={"NOXSQ": variance})


def refusal(fit, **options):
    with pytest.raises(ErrorVarianceError) as caught:
        fit(**options)
    return str(caught.value)


def number_after(words, message):
    return float(re.findall(rf"{re.escape(words)}([\d.]*\d(?:e[-+]\d+)?)", message)[-1])


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"method": "newton"}, {"maxiter": 3}])
@pytest.mark.parametrize("variance", [10, 12, 1e6])
def test_boston_with_too_much_error_gives_no_estimates(variance, options):
    message = refusal(boston_with(variance).fit, **options)
    assert "for 'NOXSQ'" in message and "no proper maximum" in message
    assert 8 < number_after("works is about ", message) < 10


@pytest.mark.parametrize("variance", [10, 12])
def test_shrinkage_does_not_hide_too_much_error(variance):
    model = boston_with(variance)
    assert refusal(model.fit_liu) == refusal(model.fit_ridge, alpha=1e3) == refusal(model.fit)


def test_boston_with_8_is_still_proper():
    results = boston_with(8).fit()
    assert results.converged
    assert results.params["NOXSQ"] < cases.boston().params["NOXSQ"] < 0


def fit_with(statement, **options):
    return MixedMEModel.from_formula(f"y ~ me({statement}) + w + (1|g)", DATA, **options).fit


@pytest.mark.parametrize("statement", ["var=3", "sd=2", "sd=wide", "var=wide", "reliability=0.05"])
def test_the_largest_error_named_is_about_the_largest_that_works(statement):
    limit = number_after("works is about ", refusal(fit_with(f"x, {statement}")))
    assert fit_with(f"x, var={0.9 * limit}")().converged
    refusal(fit_with(f"x, var={1.1 * limit}"))


def test_of_several_errors_the_one_at_fault_is_named():
    def fit(variance):
        formula = f"y ~ me(x, var=0.1) + me(z, var={variance}) + w + (1|g)"
        return MixedMEModel.from_formula(formula, DATA).fit

    message = refusal(fit(3))
    assert "for 'z'" in message and "'x'" not in message
    limit = number_after("works is about ", message)
    assert fit(0.9 * limit)().converged
    refusal(fit(1.1 * limit))


@pytest.mark.parametrize(
    ("statement", "words", "restated"),
    [
        ("var=3", "works is about ", "var={}"),
        ("sd=2", "(sd=", "sd={}"),
        ("reliability=0.05", "(reliability=", "reliability={}"),
        ("sd=wide", " (", "sd={} * wide"),
        ("var=wide", " (", "var={} * wide"),
    ],
)
def test_the_limit_is_given_in_the_callers_terms(statement, words, restated):
    message = refusal(fit_with(f"x, {statement}"))
    assert f"(from {statement};" in message
    assert fit_with(f"x, {restated.format(number_after(words, message))}")().converged


def test_the_advice_fits_where_the_variance_came_from():
    advice = {
        "var= holds variances": fit_with("x, var=3"),
        "sd= holds standard deviations": fit_with("x, sd=wide"),
        "me_cov holds variances": fit_with("x", me_cov={"x": 3}),
        "the reliability was measured": fit_with("x, reliability=0.05"),
        "The replicates disagree": fit_with("replicates(x1, other_units)"),
    }
    for expected, fit in advice.items():
        message = refusal(fit)
        assert [words for words in advice if words in message] == [expected]
        assert "stated" not in message


def test_each_of_several_errors_is_named():
    model = MixedMEModel.from_formula("y ~ me(z, var=3) + me(x, reliability=0.05) + (1|g)", DATA)
    assert re.search("3 for 'z' .* for 'x' .*var= holds.*the reliability", refusal(model.fit))


def test_a_group_level_covariate_with_an_error_per_row_warns_once_and_names_by():
    with pytest.warns(ErrorStructureWarning, match=r"me\(level, \.\.\., by=g\)") as caught:
        results = MixedMEModel.from_formula("y ~ me(level, var=0.01) + (1|g/sub)", DATA).fit()
        results.refit(3)
    assert [warning.filename for warning in caught] == [__file__]


def test_mixedlm_keywords_are_pointed_to_the_formula():
    with pytest.raises(FormulaError, match=r"no groups=.*\(1\|g\)"):
        MixedMEModel.from_formula("y ~ x", DATA, groups="g")
