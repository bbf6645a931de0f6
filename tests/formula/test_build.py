"""Names, rows, dtypes and groups of a design."""

import math
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmmediag.exceptions import DataError
from lmmediag.formula import build_design, caller_namespace
from tests.formula.sample import assert_same_design, sample

DATA = sample()
FORMULA = "y ~ x + k + flag + a + (w | g) + (1 | h)"


def from_formula(formula, data):
    return build_design(formula, data, namespace=caller_namespace())


def test_terms_are_ordered_by_degree_then_as_written():
    design = build_design("y ~ x:w + I(z^2) +\n  a  # a comment\n + me(pos, var=0.1)", DATA)
    assert design.names == ("Intercept", "I(z^2)", "a[T.q]", "a[T.r]", "pos", "x:w")
    assert design.term_columns["a"] == (2, 3)
    assert design.exog.flags.f_contiguous


@pytest.mark.parametrize("name", ["x.1", "my x", "class", "lambda", "in", "größe", "C", "log", 7])
def test_any_column_name_works_in_every_role(name):
    spellings = [f"`{name}`", f'Q("{name}")']
    spellings += [name] if isinstance(name, str) and " " not in name else []
    for column, formula in [
        ("pos", "y ~ {0} + log({0}) + C(k) + ({0} | g)"),
        ("pos", "log({0}) ~ x"),
        ("x", "y ~ me({0}, var=0.1) * w"),
        ("se", "y ~ me(x, sd={0})"),
        ("g", "y ~ me(x, var=0.1, by={0}) + (1 | h/{0})"),
    ]:
        expected = build_design(formula.format(column), DATA)
        for spelling in spellings:
            design = build_design(formula.format(spelling), DATA.rename(columns={column: name}))
            assert_array_equal(design.exog, expected.exog)
            assert_array_equal(design.errors.covariance, expected.errors.covariance)
            assert [t.n_levels for t in design.random] == [t.n_levels for t in expected.random]
            assert name in design.used_columns


def test_dot_leaves_out_columns_that_have_another_role():
    data = DATA[["y", "x", "w", "z", "se", "pos", "g"]]
    design = build_design("y ~ . - z + me(x, sd=se) + offset(pos) + (1|g)", data)
    assert design.names == ("Intercept", "w", "x")


def test_no_fixed_columns():
    design = build_design("y ~ 0 + (1|g)", DATA)
    assert (design.exog.shape, design.exog_root.shape) == ((120, 0), (0, 0))
    assert design.take(np.arange(50)).encode(DATA.head(2)).exog.shape == (2, 0)


def test_the_callers_functions_and_variables():
    def double(values):
        values *= 2
        return values

    power, extra, data = 3, np.arange(120.0), DATA.assign(x=DATA["x"].mask(DATA.index == 4))
    before = data.copy()
    design = from_formula("y ~ double(x) + I(w^power) + extra", data)
    expected = np.column_stack([double(data["x"].copy()), data["w"] ** power, extra])
    assert_allclose(design.exog[:, 1:], np.delete(expected, 4, axis=0))
    assert design._encoder.namespace == {"double": double, "power": 3}
    pd.testing.assert_frame_equal(data, before)


def test_a_callers_series_is_matched_by_label():
    design = build_design("y ~ v", DATA, namespace={"v": DATA["x"].sort_values()})
    assert_array_equal(design.exog[:, 1], DATA["x"])


def test_unrelated_names_of_the_caller_do_not_hide_ours():
    formula = "y ~ C(k, Sum) + log(pos) + poly(x, 2) + scale(w) + I(z)"
    names = {"C": 1, "I": np.eye, "log": math.log, "poly": np.poly, "scale": 2.0, "x": 5}
    design = build_design(formula, DATA, namespace={**names, "Sum": patsy.Sum})
    assert_same_design(design, build_design(formula, DATA))
    own = build_design("y ~ scale(w)", DATA, namespace={"scale": lambda v: v / 10})
    assert_allclose(own.exog[:, 1], DATA["w"] / 10)


def test_integer_powers_and_products_do_not_overflow():
    data = DATA.assign(t=(DATA["pos"] * 1e12).astype("int64"), s=(DATA["k"] * 4).astype("int8"))
    design = build_design("y ~ 0 + I(t^2) + I(s + s) + I(t * t * t)", data)
    assert_allclose(design.exog.T, [data["t"] ** 2.0, DATA["k"] * 8, data["t"] ** 3.0])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(120),
        pd.Index([f"r{i % 7}" for i in range(120)]),
        pd.MultiIndex.from_product([range(60, 0, -1), ["a", "b"]]),
    ],
)
def test_missing_values_drop_rows_by_position(index):
    formula = "y ~ scale(w) + a + me(x, sd=se) + offset(pos) + (z | g)"
    data = DATA.copy()
    for row, column in enumerate(["y", "w", "a", "x", "se", "pos", "z", "g", "k"]):
        data[column] = data[column].mask(data.index == 3 * row)
    design = build_design(formula, data.set_axis(index))
    kept = np.setdiff1d(np.arange(120), 3 * np.arange(8))
    assert_same_design(design, build_design(formula, DATA.iloc[kept]))
    assert_array_equal(design.snapshot.positions, kept)
    assert design.n_dropped == 8
    assert design.index.equals(index[kept])
    assert design.levels["g"].tolist() == list(range(8))
    assert design.levels["g"].dtype.kind == "i"
    pd.testing.assert_frame_equal(design.data, data.set_axis(index).iloc[kept])


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"k": "uint8", "g": "int8", "a": "category", "h": "string"}),
        lambda d: d.assign(x=[Decimal(v) for v in d["x"]], g=d["g"] * 10**15 - 10**16),
        lambda d: d.assign(g=pd.to_datetime(d["g"], unit="D")),
        lambda d: d.assign(g=d["g"].astype("uint64") + np.uint64(2**63)),
        lambda d: d.assign(g=pd.Categorical(d["g"], range(-3, 20))),
        lambda d: d.assign(a=pd.Categorical(d["a"], list("opqrs"))),
        lambda d: pa.table(d.astype({"a": "category"})).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: d.astype({"w": pd.SparseDtype(float, 0.0)}),
    ],
)
@pytest.mark.parametrize("gap", [None, "y", "x", "flag", "a"])
def test_dtypes_do_not_matter(convert, gap):
    data, expected = convert(DATA), DATA
    if gap:
        data, expected = data.assign(**{gap: data[gap].mask(data.index == 5)}), DATA.drop(5)
    design = build_design(FORMULA, data)
    assert_same_design(design, build_design(FORMULA, expected))
    assert_array_equal(design.encode(data.tail(3)).exog, design.exog[-3:])
    assert_array_equal(design.encode(data.tail(3)).random[0][0], design.random[0].codes[-3:])


@pytest.mark.parametrize("data", [DATA.to_dict("list"), DATA.to_records(), pa.table(DATA)])
def test_other_tables(data):
    assert_same_design(build_design(FORMULA, data), build_design(FORMULA, DATA))


def test_row_order_does_not_matter():
    order = np.random.default_rng(2).permutation(120)
    formula = "y ~ poly(x, 2) * a + (w | h/g)"
    shuffled = build_design(formula, DATA.iloc[order])
    assert_same_design(shuffled, build_design(formula, DATA).take(order))


def test_subset_as_mask_or_labels():
    data = DATA.set_axis(DATA.index[::-1] + 1000)
    mask = data["a"] != "p"
    expected = build_design(FORMULA, data[mask])
    for subset in (mask, mask.sort_index(), mask.to_numpy(), list(mask), data.index[mask]):
        design = build_design(FORMULA, data, subset=subset)
        assert_same_design(design, expected)
        assert design.n_dropped == 0
        assert_array_equal(design.snapshot.positions, np.flatnonzero(mask))


def test_later_changes_to_the_data_do_not_reach_the_design():
    data = DATA.copy()
    design = build_design("y ~ me(x, sd=se) + offset(z) + (0 + w | g)", data)
    data.loc[:, ["y", "x", "w", "z", "g"]] = 0
    data["new"] = 1
    pd.testing.assert_frame_equal(design.data, DATA)
    assert_array_equal(design.offset, DATA["z"])
    assert_same_design(design, build_design(design.formula, DATA))


def test_a_pickle_holds_only_the_rows_used():
    data = DATA.assign(note=np.where(DATA["flag"], "kept", "left-out"))
    assert b"left-out" not in pickle.dumps(build_design("y ~ x", data, subset=data["flag"]))


def test_factor_names_levels_and_shared_codes():
    data = DATA.assign(h=pd.Categorical(DATA["h"], list("wzvu")))
    design = build_design("y ~ (x || factor(h)) + (1 | h:g)", data)
    assert [(t.factor, t.columns) for t in design.random] == [
        ("h", ("Intercept",)),
        ("h", ("x",)),
        ("h:g", ("Intercept",)),
    ]
    assert design.random[0].values is None
    assert design.random[0].codes is design.random[1].codes
    assert design.levels["h"].tolist() == list("wvu")
    labels = design.levels["h:g"][design.random[2].codes]
    assert labels.tolist() == (DATA["h"] + ":" + DATA["g"].astype(str)).tolist()


def test_combined_labels_never_collide():
    data = DATA.assign(u=["a:b", "a", "d"] * 40, v=["c", "b:c", "c"] * 40)
    design = build_design("y ~ (1 | u:v)", data)
    assert design.levels["u:v"].nunique() == 3
    assert_array_equal(design.encode(data).random[0][0], design.random[0].codes)


def test_mixed_labels_and_singleton_groups():
    data = DATA.assign(g=pd.Series([1, "1", 2.5] * 39 + ["s", "t", "u"], dtype=object))
    assert build_design("y ~ (1 | g)", data).random[0].n_levels == 6


def test_take_keeps_the_basis_and_drops_empty_groups():
    design = build_design("y ~ poly(w, 2) + me(x, reliability=0.8, by=g) + (z | g)", DATA)
    rows = np.repeat(np.flatnonzero(DATA["g"] != 3), 2)
    part = design.take(rows)
    assert_array_equal(part.exog, design.exog[rows])
    assert part.exog.flags.f_contiguous
    assert_allclose(part.exog_root.T @ part.exog_root, part.exog.T @ part.exog, atol=1e-10)
    assert_array_equal(part.errors.covariance, design.errors.covariance)
    assert_array_equal(part.levels["g"][part.random[0].codes], DATA["g"].iloc[rows])
    assert_array_equal(part.errors.sources[0].groups, part.random[0].codes)
    assert part.random[0].n_levels == 7
    assert part.encode(DATA).unseen == {"g": [3]}
    pd.testing.assert_frame_equal(part.take([*range(9, 99)]).data, DATA.iloc[rows[9:99]])


def test_take_repeats_the_checks():
    design = build_design("y ~ a + (1 | g)", DATA)
    with pytest.raises(DataError, match="'k' is constant"):
        build_design("y ~ k", DATA).take(np.flatnonzero(DATA["k"] == 10))
    with pytest.raises(DataError, match="only one group"):
        design.take(np.flatnonzero(DATA["g"] == 1))
    with pytest.raises(DataError, match="Too few rows"):
        design.take([])


def test_binary_responses():
    design = build_design("b ~ x", DATA, allow_binary_response=True)
    assert design.endog_levels == ("hi", "lo")
    assert_array_equal(design.endog, DATA["b"] == "lo")
    assert_array_equal(build_design("flag ~ x", DATA).endog, DATA["flag"])
    with pytest.raises(DataError, match="two levels"):
        build_design("a ~ x", DATA, allow_binary_response=True)
