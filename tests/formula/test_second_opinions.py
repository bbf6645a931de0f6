"""Model matrices against R, lme4, patsy and formulaic."""

import json
from itertools import combinations
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel
from lmmediag.formula import build_design
from tests.formula.sample import sample

R = json.loads(Path(__file__).with_name("model_matrices.json").read_text())
R_DATA, R_NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])
DATA = sample()


@pytest.mark.parametrize("formula", R["fixed"])
def test_fixed_columns_equal_r(formula):
    design, frozen = build_design(formula, R_DATA), R["fixed"][formula]
    assert_allclose(design.exog, frozen["exog"], atol=1e-9)
    assert_allclose(design.endog, frozen["endog"], atol=1e-9)
    if frozen["offset"] is None:
        assert design.offset is None
    else:
        assert_allclose(design.offset, frozen["offset"], atol=1e-9)
    if frozen["new"]:
        assert_allclose(design.encode(R_NEW).exog, frozen["new"], atol=1e-8)


@pytest.mark.parametrize("formula", R["random"])
def test_random_terms_equal_lme4(formula):
    """ZZ'y does not depend on the order of the levels."""
    ours = []
    for term in build_design(formula, R_DATA).random:
        values = np.ones((len(R_DATA), 1)) if term.values is None else term.values
        z = np.hstack([values * (term.codes == k)[:, None] for k in range(term.n_levels)])
        ours.append((z.shape[1], list(z @ z.T @ R_DATA["y"])))
    theirs = [(term["effects"], term["action"]) for term in R["random"][formula]]
    assert len(ours) == len(theirs)
    for (size, action), (r_size, r_action) in zip(sorted(ours), sorted(theirs)):
        assert size == r_size
        assert_allclose(action, r_action, atol=1e-8)


def assert_equals_patsy(right, data=DATA):
    design, theirs = build_design(f"y ~ {right}", data), patsy.dmatrix(right, data)
    info = theirs.design_info
    assert sorted(design.names) == sorted(info.column_names)
    for term, columns in design.term_columns.items():
        assert [design.names[j] for j in columns] == info.column_names[info.slice(term)]
        assert_allclose(design.exog[:, columns], theirs[:, info.slice(term)], atol=1e-10)


@pytest.mark.parametrize(
    "right",
    [
        "x + w + x:w",
        "a + flag + C(k)",
        "a:b",
        "x:a:b + x",
        "0 + x:a + b",
        "(x + a + b)**2",
        "C(a, Sum) + C(k, Helmert)",
        "C(a, Diff) + C(k, Poly)",
        'C(a, Treatment("q")) * x',
        "C(k, Treatment(reference=20)) + C(a, Sum('p'))",
        "C(a, [[1, 0], [0, 2], [-1, 1]])",
        "C(a, levels=['r', 'q', 'p'])",
        "I(x**2) + I(x+w*2) + I(-z) + np.log(pos) + I(x>=0)",
        "center(x) + standardize(w)",
        "bs(x, df=5) + cr(w, df=3, constraints='center')",
        "0 + cr(x, df=4)",
        'Q("x") + x.abs() + np.column_stack([w, z])',
    ],
)
def test_names_and_columns_equal_patsy(right):
    assert_equals_patsy(right)


@pytest.mark.filterwarnings("ignore:.*R would fit a different model")
def test_random_sets_of_interactions_equal_patsy():
    rng = np.random.default_rng(1)
    terms = [":".join(c) for k in (1, 2, 3) for c in combinations(["a", "b", "flag", "x"], k)]
    for _ in range(40):
        chosen = rng.choice(terms, rng.integers(1, 5), replace=False)
        assert_equals_patsy(" + ".join([str(rng.integers(2)), *chosen]))


@pytest.mark.parametrize("right", ["x + w + k", "0 + pos + x", "x * w + a * b", "poly(x, 2) + z"])
def test_names_and_columns_equal_formulaic(right):
    design, theirs = build_design(f"y ~ {right}", DATA), formulaic.model_matrix(right, DATA)
    assert design.names == tuple(theirs.columns)
    assert_allclose(design.exog, theirs.to_numpy(float), rtol=1e-14)


def test_a_basis_that_spans_the_intercept_gives_way_to_it():
    ours = build_design("y ~ cr(x, df=4)", DATA).exog
    theirs = np.asarray(patsy.dmatrix("0 + cr(x, df=4)", DATA))
    assert ours.shape == theirs.shape
    assert_allclose(ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs, atol=1e-10)


@pytest.mark.parametrize(
    "text", ["y ~ x * a - 1", "np.exp(y) ~ {x + w} + x:(a + 1)", "y ~ `z 2` + w %in% (a + b)"]
)
def test_formulaics_formulas_and_matrices_are_taken(text):
    data = DATA.rename(columns={"z": "z 2"})
    endog, exog = formulaic.model_matrix(text, data)
    from_formula = MixedMEModel.from_formula(formulaic.Formula(text), data).fit()
    for output in ("pandas", "numpy"):
        results = MixedMEModel(*formulaic.model_matrix(text, data, output=output)).fit()
        assert results.model.exog_names == list(exog.columns)
        assert results.model.endog_names == endog.columns[0]
        assert_allclose(results.fittedvalues, from_formula.fittedvalues)
        assert_allclose(
            *(r.wald_test_terms().table.to_numpy(float) for r in (results, from_formula))
        )
        assert_allclose(results.predict(exog.model_spec.get_model_matrix(data)), results.predict())


def test_a_formulaic_formula_may_hold_me_but_no_random_term():
    text = "y ~ me(x, sd=0.2) * b"
    fits = (MixedMEModel.from_formula(f, DATA).fit() for f in (text, formulaic.Formula(text)))
    pd.testing.assert_series_equal(*(each.bse for each in fits))
    with pytest.raises(LmmediagError, match="write the formula as text"):
        MixedMEModel.from_formula(formulaic.Formula("y ~ x | g"), DATA)
