"""Designs from arrays, pandas objects and patsy matrices."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal

from lmmediag.exceptions import DataError, ErrorStructureWarning
from lmmediag.formula import build_design, design_from_arrays
from tests.formula.sample import assert_same_design, sample

DATA = sample().set_axis(range(500, 620))
Y, X, G = DATA["y"], DATA[["x", "w"]].assign(const=1.0), DATA["g"]


@pytest.mark.parametrize("kind", ["matrix", "dataframe"])
@pytest.mark.parametrize("groups", [DATA[["g", "h"]], {"g": G.to_numpy(), "h": list(DATA["h"])}])
def test_patsy_matrices_give_the_formulas_design(kind, groups):
    design = design_from_arrays(*patsy.dmatrices("y ~ a + x", DATA, return_type=kind), groups)
    expected = build_design("y ~ a + x + (1|g) + (1|h)", DATA)
    assert_same_design(design, expected)
    assert design.term_columns == expected.term_columns
    assert list(design.levels) == ["g", "h"]
    assert pickle.loads(pickle.dumps(design)).endog_name == "y"


def test_plain_arrays_are_named_and_copied():
    y, x = Y.to_numpy(copy=True), np.array(X, order="F")
    design = design_from_arrays(y, x, list(G))
    y[:], x[:] = 0, 0
    assert design.names == ("x1", "x2", "const")
    assert_array_equal(design.exog, X)
    assert_array_equal(design.endog, Y)
    assert_array_equal(design.data[["x1", "y", "Group"]], DATA[["x", "y", "g"]])


@pytest.mark.parametrize(
    "me_cov",
    [
        {"w": 0.2},
        {1: 0.2},
        pd.Series({"w": 0.2}),
        pd.DataFrame(np.diag([0, 0.2, 0]), X.columns, X.columns),
        [0, 0.2, 0],
        np.diag([0, 0.2, 0]),
    ],
)
def test_forms_of_me_cov(me_cov):
    errors = design_from_arrays(Y, X, G, me_cov=me_cov).errors
    assert [(s.name, s.columns) for s in errors.sources] == [("w", (1,))]
    assert errors.covariance.tolist() == [[0.2]]


def test_a_group_level_column_warns():
    with pytest.warns(ErrorStructureWarning, match="by=g"):
        design_from_arrays(Y, X.assign(x=G * 0.5), G, me_cov={"x": 0.1})


def test_missing_rows_are_dropped_on_request():
    masked = np.ma.masked_array(Y, Y.index == 500)
    design = design_from_arrays(masked, X, G.mask(G.index == 502), missing="drop")
    assert (design.n_dropped, design.index[:2].tolist()) == (2, [501, 503])


def test_encoding():
    design = design_from_arrays(Y, X, G)
    for new in (X.iloc[[3], ::-1], X.iloc[3], X.to_numpy()[3], X.to_numpy()[[3]]):
        encoded = design.encode(new, groups=[G.iloc[3]])
        assert_array_equal(encoded.exog, design.exog[[3]])
        assert encoded.random[0][0] == design.random[0].codes[3]
    assert design.encode(X, groups=99).unseen == {"g": [99]}
    assert design.encode([[0, np.nan, 1]], factors=()).complete.tolist() == [False]
    with pytest.raises(DataError, match="Pass groups="):
        design.encode(X)
    with pytest.raises(DataError, match="has 2 columns, and the fit had 3"):
        design.encode(np.ones((4, 2)), factors=())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"endog": Y[::-1]}, "indexes of endog and exog differ"),
        ({"groups": G.reset_index(drop=True)}, "indexes of endog and groups differ"),
        ({"endog": Y.to_numpy()[1:]}, "endog has 119, exog has 120"),
        ({"endog": X}, "endog must be one column"),
        ({"endog": Y.mask(Y.index == 507)}, "'y' is missing in row 507"),
        ({"exog": X.assign(w=np.inf)}, "'w' is infinite"),
        ({"exog": DATA[["x", "a"]]}, "'a' holds text"),
        ({"exog": DATA[["x", "x"]]}, "repeats a column name"),
        ({"exog": X.assign(v=X["x"] + 1)}, "'v' is a linear combination of 'x', 'const'"),
        ({"exog": np.ones((120, 2, 2))}, "dense vector or matrix"),
        ({"groups": "g"}, "a label for each row"),
        ({"me_cov": 0.5}, "3 variances or a 3 × 3 covariance"),
        ({"me_cov": [0, 0, 0.5]}, "'const', which is constant"),
        ({"me_cov": [-1, 0, 0]}, "'x' a negative error variance"),
        ({"me_cov": {"X": 1}}, "Did you mean 'x'"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(DataError, match=message):
        design_from_arrays(**{"endog": Y, "exog": X, "groups": G, **change})
