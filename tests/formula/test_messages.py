"""Each mistake gets one of our errors, naming the column or term and the way out."""

import re

import numpy as np
import pandas as pd
import pytest

from lmmediag.exceptions import DataError, FormulaError, LmmediagError, MemoryLimitError
from lmmediag.formula import build_design
from tests.formula.sample import sample

DATA = sample().assign(
    weight=lambda d: d["pos"] * 30,
    text=lambda d: d["x"].astype(str),
    comma=lambda d: d["text"].str.replace(".", ","),
    messy=lambda d: d["text"].mask(d.index == 3, "<0.1"),
    inf=lambda d: d["x"].mask(d.index == 9, np.inf),
    gap=lambda d: d["x"].mask(d.index == 9),
    empty=np.nan,
    total=lambda d: d["x"] + 2 * d["w"],
    same=3.0,
    only="one",
    id=range(120),
    pair=np.arange(120) // 2,
    twin=lambda d: -d["g"],
    day=pd.date_range("2020-01-01", periods=120),
    cat=lambda d: d["k"].astype("category"),
    imaginary=1j,
    lists=[[1]] * 120,
)
NAMES = {"short": lambda v: v[:5], "number": 2.0, "data": DATA, "few": np.ones(7)}


def assert_refused(error, message, formula, data=DATA, **options):
    """In `message`, "..." stands for any text."""
    with pytest.raises(error, match="(?s)" + ".*".join(map(re.escape, message.split("...")))):
        build_design(formula, data, namespace=NAMES, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be text"),
        ("x + w", "needs a response, one '~'"),
        ("~ x", "needs a response"),
        ("y ~ x ~ w", "one '~'"),
        ("y ~ x +", "A term is missing"),
        ("y ~ x + ()", "A term is missing"),
        ("y ~ x * / w", "A term is missing before it"),
        ("y ~ x + (1|g", "lacks a closing ')'"),
        ("y ~ x)", "closes nothing"),
        ("y ~ `x", "never closed"),
        ("y ~ data$x", "Cannot read '$'...Name columns directly"),
        ("y ~ x w", "Unexpected 'w'...backticks"),
        ("y ~ x > 0", "inside I()"),
        ("y ~ x / 10", "A number cannot be used...I(x / 10)"),
        ("y ~ x^2", "write I(x^2)"),
        ("y ~ (x + w)^0.5", "positive whole number"),
        ("y ~ log(x +)", "Cannot read 'log(x + )'"),
        ("y ~ y + x", "'y' is also a covariate"),
        ("y ~ wieght", "no column 'wieght'...Did you mean 'weight'?"),
        ("Y ~ x", "Did you mean 'y'?"),
        ("y ~ x + (1|G)", "Did you mean 'g'?"),
        ("y ~ x + w - wieght", "Did you mean 'weight'?"),
        ("y ~ log(c)", "no column 'c'"),
        ("y ~ number", "no column 'number'"),
        ("y ~ data['x']", "uses no column...Name columns directly"),
        ("y ~ Q(x)", "one column name in quotes"),
        ("y ~ lgo(x)", "lgo(), which is not a known function. Did you mean 'log'?"),
        ("y ~ x (1|g)", "+ is missing"),
        ("y ~ short(x)", "gives 5 values for 120 rows"),
        ("y ~ mean(x)", "one value for each row"),
        ("y ~ log(a)", "Cannot compute log(a)...Not numeric: 'a'"),
        ("y ~ poly(k, 3)", "less than the number of distinct values"),
        ("y ~ as.numeric(cat)", "codes or its labels"),
        ("y ~ relevel(a, 'zz')", "'zz'...not among the levels...'p', 'q', 'r'"),
        ("y ~ relevel(g, 2)", "could be the level 2 or the position 2"),
        ("y ~ C(a, Treatment('zz'))", "contrast in C(a, Treatment('zz'))...'p', 'q', 'r'"),
        ("y ~ C(a, [[1], [2]])", "each of the 3 levels"),
        ("poly(y, 2) ~ x", "the response must have one"),
        ("y ~ x * offset(w)", "added on its own"),
        ("y ~ log(offset(w))", "a term of its own"),
        ("y ~ x + 1|g", "its own parentheses"),
        ("y ~ x * (1|g)", "added on its own"),
        ("y ~ (|g)", "needs effects, one bar and a factor"),
        ("y ~ (0|g)", "has no effects"),
        ("y ~ (x|1)", "needs a grouping column"),
        ("y ~ (1|g) + (1|g)", "same random effect twice"),
        ("y ~ (x|g) + (w|g)", "twice ('Intercept')...(0 + x | g)"),
        ("y ~ (1|g) + (0 + b|g)", "same random effect twice"),
        ("y ~ me(x)", "no error variance...var=0.5...sd=column...reliability=...by=...replicates"),
        ("y ~ me()", "names no covariate"),
        ("y ~ me(x, 0.5)", "me(x, var=0.5) or me(x, sd=0.5)"),
        ("y ~ me(x, se=0.5)", "Did you mean 'sd'?"),
        ("y ~ me(x, var=)", "one value for var="),
        ("y ~ me(x, var=1, sd=1)", "states the error twice"),
        ("y ~ me(x, var=-1)", "var= is negative"),
        ("y ~ me(x, sd=-1)", "sd= is negative"),
        ("y ~ me(x, var=Inf)", "one finite number"),
        ("y ~ me(x, var=1, by=k/g)", "must be one factor"),
        ("y ~ cbind(x, w)", "Use one term for each column"),
        ("y ~ me(x, var=np.nan)", "one finite number"),
        ("y ~ me(x, sd=few)", "got 7 values"),
        ("y ~ me(x, sd=see)", "Did you mean 'se'?"),
        ("y ~ me(x, reliability=0)", "above 0 and at most 1"),
        ("y ~ me(x, reliability=80)", "above 0 and at most 1"),
        ("y ~ me(x, reliability=se)", "one finite number"),
        ("y ~ me(flag, var=1)", "flag is a factor"),
        ("y ~ me(C(k), var=1)", "C(k) is a factor"),
        ("y ~ me(poly(x, 2), var=1)", "several columns"),
        ("y ~ log(me(pos, var=1))", "inside a function...me(log(x), var="),
        ("y ~ I(me(x, var=1)^2)", "inside a function or a power"),
        ("y ~ me(x, var=1)^2", "cannot be raised to a power"),
        ("me(y, var=1) ~ x", "in the response"),
        ("y ~ me(x, var=1) * me(w, var=1)", "x:w multiplies two me()"),
        ("y ~ me(x, var=1):me(x)", "x:x multiplies two me()"),
        ("y ~ (me(x, var=1) | g)", "not a fixed effect"),
        ("y ~ me(x, var=1) + (x | g)", "'x' is declared in me()...random slope"),
        ("y ~ me(x, var=1) + x:w", "Write me(x) at every mention"),
        ("y ~ me(x, var=1) + I(x^2)", "I(x^2) also uses it"),
        ("y - x ~ me(x, var=1)", "y - x also uses it"),
        ("y ~ me(x, var=1) + me(I(x^2), var=1)", "same measurement"),
        ("y ~ me(x, var=1) + me(x, var=2):w", "conflicting statements"),
        ("y ~ me(x, var=1, by=g) + me(x, by=h):w", "conflicting statements"),
        ("y ~ replicates(x, w)", "directly inside me()"),
        ("y ~ me(replicates(x))", "two or more different columns"),
        ("y ~ me(replicates(x, x))", "two or more different columns"),
        ("y ~ me(replicates(x, w), var=1)", "states the error twice"),
        ("y ~ me(replicates(x, w)) + w", "w also uses it"),
        ("y ~ me(x, var=1, name='w') + w", "both be named 'w'"),
    ],
)
def test_formula_errors(formula, message):
    assert_refused(FormulaError, message, formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ inf", "'inf' is infinite in row 9"),
        ("inf ~ w", "'inf' is infinite in row 9"),
        ("y ~ tanh(inf)", "'inf' is infinite in row 9"),
        ("y ~ log(x)", "log(x) is NaN in...rows (the first is 0), where x = -0.13"),
        ("y ~ log(g)", "log(g) is infinite"),
        ("y ~ pd.cut(x, [0, 1, 9])", "has no value in"),
        ("y ~ text", "'text' holds numbers stored as text...to_numeric...C(text)"),
        ("y ~ comma", "stored as text"),
        ("y ~ messy", "stored as text"),
        ("y ~ log(text)", "'text' holds numbers stored as text"),
        ("text ~ w", "'text' holds numbers stored as text"),
        ("a ~ w", "'a' holds text...the response must be numeric"),
        ("y ~ day", "'day' holds dates...Convert it to a number"),
        ("y ~ imaginary", "complex numbers"),
        ("y ~ lists", "cannot serve as labels"),
        ("y ~ x + empty", "Every row has a missing value ('empty' in 120)"),
        ("y ~ x + z + w + total", "'total' is a linear combination of 'x', 'w', so"),
        ("y ~ same", "'same' is constant"),
        ("y ~ only", "'only' has only one level"),
        ("y ~ factor(a, levels=c('p', 'q'))", "levels= leaves out: 'r'"),
        ("same ~ x", "response 'same' is constant"),
        ("y ~ C(id)", "Too few rows: 120 rows for 120...'C(id)' alone takes 119"),
        ("y ~ (1|only)", "'only' has only one group"),
        ("y ~ (1|id)", "'id' has a group per row"),
        ("y ~ (x|pair)", "120 random effects for 120 rows"),
        ("y ~ (same|g)", "slope 'same'...is constant"),
        ("y ~ (x + w + total|g)", "'x', 'w', 'total'...collinear"),
        ("y ~ (1|g) + (1|twin)", "'g' and 'twin' divide the rows into the same groups"),
        ("y ~ me(a, var=1)", "'a' holds text...in me() must be numeric"),
        ("y ~ me(cat, var=1)", "'cat' is a factor"),
        ("y ~ me(x, sd=w)", "sd= is negative in"),
        ("y ~ me(x, sd=se, by=g)", "sd= varies within 'g'"),
        ("y ~ me(x, sd=1, by=only)", "only one group"),
        ("y ~ me(replicates(x, w), by=g)", "readings of 'x' vary within 'g'"),
        ("y ~ me(replicates(x, empty))", "No row has two readings"),
        ("y ~ me(replicates(w, inf))", "'inf' is infinite in row 9"),
    ],
)
def test_data_errors(formula, message):
    assert_refused(DataError, message, formula)


def labelled(matrix):
    names = ["x", "w", "z"][: len(matrix)]
    return pd.DataFrame(matrix, names, names)


@pytest.mark.parametrize(
    ("right", "me_cov", "message"),
    [
        ("me(x)", 0.5, "must name its covariates"),
        ("me(x)", {"x": -1}, "negative error variance"),
        ("me(x)", {"x": "0.5"}, "one finite number"),
        ("me(x)", {"x": DATA["se"]}, "me(x, var=column)"),
        ("me(x) + w", {"x": 1, "w": 1}, "'w', which is not in me()"),
        ("me(x) + me(w)", {"x": 1}, "me(w) has no error variance"),
        ("me(x, var=1)", {"x": 1}, "stated twice"),
        ("me(x)", pd.DataFrame({"x": [1]}), "once in its index"),
        ("me(x) + me(w)", labelled([[1, 0.5], [0.2, 1]]), "not symmetric"),
        ("me(x) + me(w)", labelled([[1e14, 2], [2, 1e-14]]), "correlation beyond ±1"),
        ("me(x) + me(w) + me(z)", labelled(1.9 * np.eye(3) - 0.9), "not positive semidefinite"),
        ("me(x, by=g) + me(w)", labelled([[1, 0.5], [0.5, 1]]), "the same by="),
    ],
)
def test_me_cov_errors(right, me_cov, message):
    assert_refused(LmmediagError, message, f"y ~ {right}", me_cov=me_cov)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "raise"}, "'gap' is missing in row 9...missing='drop'"),
        ({"missing": "omit"}, "'drop' or 'raise'"),
        ({"subset": "x > 0"}, "boolean mask"),
        ({"subset": [True, False]}, "2 entries for 120 rows"),
        ({"subset": [1, 500]}, "not in the data: 500"),
        ({"subset": [0, 1] * 60}, "repeats row labels"),
        ({"subset": DATA["flag"][1:].reindex(range(1, 121), fill_value=True)}, "index of subset"),
        ({"subset": DATA["x"] > 99}, "selects no rows"),
        ({"subset": [8, 9, 10]}, "2 rows (after dropping 1 with missing values)"),
        ({"data": DATA.head(0)}, "no rows"),
        ({"data": "file.csv"}, "must be a pandas DataFrame"),
        ({"data": DATA[["y", "gap", "gap"]]}, "several columns named 'gap'"),
        ({"data": DATA.set_index("gap")}, "reset_index()"),
    ],
)
def test_option_errors(options, message):
    assert_refused(LmmediagError, message, "y ~ gap", **options)


def test_an_identifier_as_a_covariate_is_refused_before_allocating():
    data = pd.DataFrame({"y": np.arange(600_000.0), "id": np.arange(600_000) // 2})
    assert_refused(MemoryLimitError, "300,000 from 'C(id, Sum)'...GB", "y ~ C(id, Sum)", data)


@pytest.mark.filterwarnings("ignore:Operation with tuple")
def test_scrambled_formulas_build_or_raise_our_errors():
    words = [*"xwag102.+++-*:/^|(),=[]", "||", "me(", "log(", "C(", "I(", "var=", "'p'", "`x`"]
    rng, built = np.random.default_rng(5), 0
    data = DATA[["y", "x", "w", "a", "g"]]
    for _ in range(3000):
        right = " ".join(rng.choice(words, rng.integers(1, 7)))
        try:
            build_design("y ~ " + right + ")" * (right.count("(") - right.count(")")), data)
            built += 1
        except LmmediagError:
            pass
    assert built > 100
