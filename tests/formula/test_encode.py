"""New data in the columns of a fitted design."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmmediag.exceptions import DataError, FormulaError
from lmmediag.formula import build_design
from tests.formula.sample import sample

DATA = sample()
NAMES = {"demean": lambda v: v - v.mean(), "centred": patsy.center, "coding": patsy.Sum("p")}


@pytest.mark.parametrize(
    "right",
    [
        "poly(x, 3) * a + scale(w) + center(z)",
        "bs(x, df=4) + cr(w, df=3) + ns(z, 3)",
        "C(a, coding) + C(k, contr.treatment(base=2))",
        "C(k, Sum) + relevel(a, 'r') + flag + I(x > 0)",
        "I(x - mean(x)) + I(w / w.std()) + I(z - np.median(z)) + centred(pos)",
        "pd.cut(x, [-9, 0, 1, 9]) + scale(scale(w)^2)",
        "me(x, sd=se) * b + (scale(w) + b | h) + (z || h:b)",
    ],
)
def test_one_row_is_encoded_as_it_was_in_the_fit(right):
    design = build_design(f"y ~ {right} + offset(log(pos))", DATA, namespace=NAMES)
    design = pickle.loads(pickle.dumps(design))
    data = DATA.drop(columns=["y", "se"])
    for row in (data.iloc[[7]], data.iloc[7], data.iloc[7].to_dict()):
        new = design.encode(row)
        assert_allclose(new.exog, design.exog[[7]], atol=1e-12)
        assert_allclose(new.offset, design.offset[[7]])
        assert len(new.random) == len(design.random)
        for (codes, values), term in zip(new.random, design.random):
            assert codes == term.codes[7]
            assert values is term.values is None or np.allclose(values, term.values[[7]])


@pytest.mark.parametrize("gaps", [[1], [0, 1, 2]])
@pytest.mark.parametrize("column", ["x", "a", "w", "g", "pos"])
def test_incomplete_rows_stay(column, gaps):
    design = build_design("y ~ poly(x, 2) * C(a, Sum) + offset(pos) + (w | g)", DATA)
    data = DATA.head(3).set_axis(list("iij"))
    gap = np.isin(range(3), gaps)
    new = design.encode(data.assign(**{column: data[column].mask(gap)}))
    assert_array_equal(new.complete, ~gap)
    assert new.index.tolist() == list("iij")
    assert_allclose(new.exog, np.where(gap[:, None], np.nan, design.exog[:3]))
    assert_array_equal(np.isnan(new.offset), gap)
    assert_array_equal(new.random[0][0], np.where(gap, -1, design.random[0].codes[:3]))
    assert not new.unseen


def test_a_failed_encoding_leaves_no_trace():
    design = build_design("y ~ squeeze(x)", DATA, namespace={"squeeze": np.squeeze})
    with pytest.raises(FormulaError, match="one value for each row"):
        design.encode(DATA.head(1))
    assert_array_equal(design.encode(DATA).exog, design.exog)


def test_no_rows():
    new = build_design("y ~ a * x + (w | g)", DATA).encode(DATA.head(0))
    assert (new.exog.shape, new.random[0][1].shape) == ((0, 6), (0, 2))


def test_unseen_groups_are_reported():
    design = build_design("y ~ x + (1 | g/h)", DATA[(DATA["g"] != 1) | (DATA["h"] != "u")])
    new = design.encode(pd.DataFrame({"x": 0.0, "g": [0.0, 1, 99], "h": "u"}))
    assert [codes.tolist() for codes, _ in new.random] == [[0, 1, -1], [0, -1, -1]]
    assert new.unseen == {"g": [99], "g:h": ["1:u", "99:u"]}


def test_population_values_need_no_groups_or_slopes():
    new = build_design("y ~ x + (w | g)", DATA).encode({"x": [2.0]}, factors=())
    assert (new.exog.tolist(), new.random) == ([[1, 2]], ())


@pytest.mark.parametrize(
    ("right", "change", "error", "message"),
    [
        ("a", {"a": "s"}, DataError, "'a' has a new level in the new data: 's'"),
        ("C(k)", {"k": 15}, DataError, "new level"),
        ("x", {"x": "1.5"}, DataError, "stored as text"),
        ("x", {"x": np.inf}, DataError, "'x' is infinite"),
        ("log(pos)", {"pos": -1.0}, DataError, r"log\(pos\) is NaN"),
        ("demean(x)", {}, FormulaError, "depends on the other rows"),
        ("log(pos).rank()", {}, FormulaError, "depends on the other rows"),
        ("pd.qcut(x, 3)", {}, FormulaError, "depends on the other rows"),
    ],
)
def test_bad_new_data(right, change, error, message):
    design = build_design(f"y ~ {right}", DATA, namespace=NAMES)
    with pytest.raises(error, match=message):
        design.encode(DATA.head(4).assign(**change))


def test_a_column_absent_from_the_new_data():
    with pytest.raises(FormulaError, match="no column 'g' in the new data"):
        build_design("y ~ x + (1|g)", DATA).encode(DATA[["x"]])


def test_encoding_in_a_new_process(tmp_path):
    shift = 2.0
    names = {"f": lambda v: np.tanh(v) + shift, "numpy": np, "power": 2, "unused": sys.stdout}
    formula = "y ~ f(x) + numpy.exp(w) + I(z^power) + bs(pos, df=4) + C(a, Sum) + (1 | g:h)"
    design = build_design(formula, DATA, namespace=names)
    (tmp_path / "design").write_bytes(pickle.dumps(design))
    code = (
        "import pickle, numpy; design = pickle.load(open('design', 'rb'));"
        "numpy.save('exog', design.encode(design.data.head(1)).exog)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "exog.npy"), design.exog[:1])
