"""R's recoding functions and ranges. Their labels and fits are compared with R in tests/r/."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError
from lmmediag.formula import build_design

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=60),
        "x": RNG.normal(size=60),
        "k": np.arange(60) % 5,
        "a": RNG.choice(["p", "p.q"], 60),
        "b": RNG.choice(["q.r", "r"], 60),
    },
    index=RNG.permutation(60),
)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(k %in% 1:3)", "I(k > 0 & k < 4)"),
        ("I(k %in% -1:2)", "I(k < 3)"),
        ("I(k %in% 1:2^2)", "I(k > 0)"),
        ("I(k %in% (1:2*2))", "I(k == 2 | k == 4)"),
        ("I(k %in% (c(0, 1) + c(1, 2)))", "I(k == 1 | k == 3)"),
        ("factor(k, levels=4:0)", "factor(-k)"),
        ("scale(x)[, 1]", "I((x - mean(x, na.rm=TRUE)) / sd(x, na.rm=TRUE))"),
        ("cut(k, c(0, 2, 4), include.lowest=TRUE)", "I(k > 2)"),
        ("cut(k, c(0, 2, 4), include.lowest=TRUE, right=FALSE)", "I(k >= 2)"),
        ("cut(k, 2, labels=FALSE)", "I(1 + (k > 2))"),
        ("cut(x, c(-Inf, quantile(x, 0.5), Inf), c('lo', 'hi'))", "I(x > median(x))"),
        ("dummy(k)", "factor(k)"),
        ("dummy(a, 'p')", "I(as.character(a) == 'p')"),
        ("paste(k, a)", "interaction(a, factor(k))"),
        ("qlogis(plogis(x))", "tan(atan(x))"),
    ],
)
def test_spellings_agree_in_the_fit_and_in_one_new_row(term, same):
    design = build_design(f"y ~ {term}", DATA)
    assert_allclose(design.exog, build_design(f"y ~ {same}", DATA).exog)
    assert_allclose(design.encode(DATA.iloc[[7]]).exog, design.exog[[7]])


@pytest.mark.parametrize("factor", ["interaction(a, k, drop=TRUE)", "paste(k, a)"])
def test_joined_columns_group_rows_as_a_colon_does(factor):
    design = build_design(f"y ~ (1 | {factor})", DATA)
    codes = design.random[0].codes
    assert (codes == build_design("y ~ (1 | k:a)", DATA).random[0].codes).all()
    assert design.encode(DATA.iloc[[7]]).random[0][0] == codes[7]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(k, c(0, 2, 4))", "has no value in"),
        ("cut(k, c(-1, 2, 2, 4))", "breaks must differ"),
        ("cut(k, 2, labels=c('lo'))", "one label for each of the 2"),
        ("cut(k, 1)", "at least two intervals"),
        ("dummy(a, 'z')", "some of the levels"),
        ("(1 | interaction(a, b))", "choose another sep="),
        ("(1 | paste0(a, '_', b))", "as sep="),
    ],
)
def test_mistakes_are_named(term, message):
    with pytest.raises(LmmediagError, match=message):
        build_design(f"y ~ {term}", DATA)
