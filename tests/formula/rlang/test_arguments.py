"""Spellings that R lacks, so that the generated formulas cannot try them, and refusals by name."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, LmmediagWarning
from lmmediag.formula import build_design
from lmmediag.formula.rlang.functions import FUNCTIONS
from tests.formula.sample import sample

DATA = sample().sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "term",
    [
        'C(a, contr.treatment("q"))',
        'C(a, contr.treatment(base="r"))',
        "C(k, contr.treatment(20))",
        "C(k, contr.treatment(base=30))",
        "C(g, contr.treatment(0))",
        'C(a, contr.SAS("p"))',
        "C(k, contr.poly([0, 1, 4]))",
        "C(k, contr.poly(scores=[0, 1, 4]))",
        "C(a, contrasts=contr.sum)",
        "scale(x, ddof=0)",
        "standardize(x, rescale=False)",
        "bs(x, 5, None, 2, False, -4, 4)",
        "bs(x, df=5, lower_bound=-1, upper_bound=1, extrapolation='clip')",
        "cr(x, df=4, constraints='center', lower_bound=-5)",
        "poly(x, 2, True)",
    ],
)
def test_arguments_mean_what_they_do_in_formulaic(term):
    theirs = formulaic.model_matrix(term, DATA).to_numpy(float)
    assert_allclose(build_design(f"y ~ {term}", DATA).exog, theirs, atol=1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_refuses_an_unknown_argument_by_name(name):
    with pytest.raises(LmmediagError, match=rf"{name}\(\) has no argument not\.known="):
        build_design(f"y ~ I({name}(x, not.known=1))", DATA)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("exp(x, w)", "at most 1 unnamed argument"),
        ("poly(x, 2, raw='no')", "raw= must be TRUE or FALSE"),
        ("scale(x, center=w)", "center= must be one number"),
        ("I(x - mean(x, 0.7))", "trim= must lie"),
        ("I(x - mean(log(x)))", "na.rm=TRUE"),
        ("bs(x, knots=9)", "between the boundary knots"),
        ("ns(x, df=2.5)", "df= must be a whole number"),
        ("C(a, contr.treatment('typo'))", "'typo' is not among the levels"),
        ("C(g, contr.treatment(base=1))", 'base="1"'),
        ("C(k %/% 10, contr.treatment(3))", "the reference level or the number of levels"),
        ("C(a, contr.sum(4))", "n= is 4"),
        ("C(a, contr.poly, 3)", "how.many= can be at most 2"),
        ("I(x - x[1])", "counts positions"),
        ("I(x - x[0])", "counts positions"),
        ("I(x - quantile(x)[2])", "counts positions"),
        ("I(factor(k) * x)", "a factor has no arithmetic"),
        ("I(x * (factor(k) > 10))", "no order"),
        ("I(x * (padded == 1))", "'01' is not written as the number"),
        ("I(k %% (k - 10))", "is NaN"),
        ("I(log(x) > 0)", "is NaN"),
        ("paste(cut(x, c(0, 1, 9)))", "has no value in some rows"),
        ("I(k %in% 1:1e13)", "GB of memory"),
        ("I(x * 9^9^9)", "is infinite"),
        ("factor(a).nothing", "a factor object has no attribute"),
    ],
)
def test_what_cannot_be_honoured_is_refused(term, message):
    with pytest.raises(LmmediagError, match=message):
        build_design(f"y ~ {term}", DATA.assign(padded=np.where(DATA.flag, "01", "02")))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(w * k % 7)", DATA.w * DATA.k % 7),  # Python's operator keeps Python's precedence
        ("I(w * (-1 < x < 1))", DATA.w * DATA.x.between(-1, 1)),
        ("I(w * (k in [10]))", DATA.w * (DATA.k == 10)),
        ("I(w * pd.Series(x.to_numpy()))", DATA.w * DATA.x),
        ("np.maximum(w, pd.Series(x.to_numpy()))", np.maximum(DATA.w, DATA.x)),
        ("I(w * x.sort_values().cumsum())", (DATA.w * DATA.x.sort_values().cumsum())[DATA.index]),
        ("I(w * x.sort_index())", DATA.w * DATA.x),
    ],
)
def test_pythons_spellings_pair_rows_rightly(term, expected):
    assert_allclose(build_design(f"y ~ {term}", DATA).exog[:, 1], expected)


def test_a_callers_function_sees_the_labels():
    data = DATA.set_index("g", append=True)
    namespace = {"within": lambda x: x - x.groupby(level="g").transform("mean")}
    found = build_design("y ~ I(w * within(x))", data, namespace=namespace).exog[:, 1]
    assert_allclose(found, DATA.w * (DATA.x - DATA.groupby("g").x.transform("mean")))


def test_a_new_value_does_not_pass_for_a_label():
    design = build_design("y ~ factor(k, labels=c(1, 2, 3))", DATA)
    with pytest.raises(LmmediagError, match="2 was not among its levels"):
        design.encode(pd.DataFrame({"k": [2]}))


def test_a_coding_that_r_would_not_give_is_not_silent():
    with pytest.warns(LmmediagWarning, match="x:a without x.*Add the term x"):
        design = build_design("y ~ x:w + x:a", DATA)
    mended = build_design("y ~ x + x:w + x:a", DATA).exog
    assert np.linalg.matrix_rank(np.hstack([design.exog, mended])) == len(design.names)


@pytest.mark.parametrize("right", ["1 | g", "x | g", "1 + x || g", "0 + x | g/h"])
def test_a_lone_random_term_needs_no_parentheses(right):
    bare, wrapped = (build_design(f"y ~ {each}", DATA) for each in (right, f"({right})"))
    assert bare.names == ("Intercept",)
    assert [t.columns for t in bare.random] == [t.columns for t in wrapped.random] != []
