"""Data, models and awkward columns for the tests of saving."""

import datetime as dt
import json
import zipfile
from decimal import Decimal
from fractions import Fraction
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from lmmediag import MixedMEModel


def sample(n_groups=12, size=6, seed=3):
    rng = np.random.default_rng(seed)
    n = n_groups * size
    g, h = np.repeat(np.arange(n_groups), size), rng.integers(5, size=n)
    true, w = rng.normal(size=n), rng.uniform(1, 5, n)
    y = true + (1 + rng.normal(size=n_groups)[g]) * w + 3 * rng.normal(size=n_groups)[g]
    data = pd.DataFrame(
        {
            "y": y + rng.normal(size=5)[h] + rng.normal(size=n),
            "w": w,
            "z": rng.normal(size=n_groups)[g],
            "se": rng.uniform(0.1, 0.3, n),
            "g": [f"g{k:02}" for k in g],
            "h": h,
            "half": np.arange(n) % size < size / 2,
            "arm": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi", "none"]),
        }
    )
    for reading in ("x", "x2", "x3"):
        data[reading] = true + rng.normal(scale=0.2, size=n)
    data.loc[[4, 20], "x3"] = np.nan
    return data.set_axis(pd.RangeIndex(1, n + 1, name="case"))


def fit(formula, data=None, **options):
    return MixedMEModel.from_formula(formula, sample() if data is None else data).fit(**options)


def awkward_columns():
    """Three values of every kind of column."""
    days = pd.date_range("2020-10-24 02:30", periods=3, freq="D").astype("datetime64[ns]")
    paris = days.tz_localize("UTC").tz_convert("Europe/Paris")
    columns = {
        "int8": np.array([1, -2, 3], np.int8),
        "uint64": np.array([1, 2**64 - 1, 3], np.uint64),
        "float32": np.array([0.1, np.nan, np.inf], np.float32),
        "complex": [1j, 2, 3],
        "bool": [True, False, True],
        "Int16": pd.array([1, None, 3], "Int16"),
        "Float64": pd.array([0.5, None, 3], "Float64"),
        "boolean": pd.array([True, None, False], "boolean"),
        "string": pd.array(["é", None, "a\0b"], "string[python]"),
        "arrow string": pd.array(["雪", None, ""], "string[pyarrow]"),
        "text": ["a", np.nan, "NA"],
        "ordered": pd.Categorical(["z", None, "a"], ["z", "unused", "a"], ordered=True),
        "cut": pd.cut([1, 5, 9], [0, 3.5, 10]),
        "seconds": np.array(["1500-01-01", "NaT", "2020-01-01"], "datetime64[s]"),
        "paris": paris,
        "offset": days.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
        "duration": days - days[0],
        "years": pd.period_range("2020", periods=3, freq="Y"),
        "hours": pd.period_range("2020", periods=3, freq="2h"),
        "interval": pd.interval_range(0, 3, closed="left"),
        "sparse": pd.arrays.SparseArray([0, 0, 2.5], fill_value=0.0),
        "arrow int": pd.array([1, None, 3], "int32[pyarrow]"),
        "arrow list": pd.array([[1], None, [2, 3]], pd.ArrowDtype(pa.list_(pa.int64()))),
        "arrow decimal": pd.array([Decimal("1.5"), None, 2], pd.ArrowDtype(pa.decimal128(5, 2))),
        "arrow levels": pd.arrays.ArrowExtensionArray(pa.array([*"bab"]).dictionary_encode()),
    }
    objects = {
        "object text": ["a", "b", "c"],
        "mixed": [1, "1", True],
        "gaps": [None, pd.NA, pd.NaT],
        "huge": [2**80, float("-inf"), np.float32(0.1)],
        "exact": [Decimal("1.10"), Fraction(1, 3), UUID(int=5)],
        "tuples": [(1, "a"), (2, "b"), (3, ("c",))],
        "nested": [{"$array": "model.json"}, [1, {2}], b"\xff"],
        "dates": [dt.date(2020, 1, 2), dt.time(3, 4), dt.timedelta(1, 2, 3)],
        "moments": [paris[1], dt.datetime(2020, 1, 2, 3), np.datetime64("2020-01-02")],
        "spans": [pd.Period("2020Q1"), pd.Interval(0, 1), pd.Timedelta(5, "ns")],
    }
    frame = pd.DataFrame(columns)
    return frame.assign(**{name: pd.Series(v, dtype=object) for name, v in objects.items()})


def with_awkward_columns(data):
    extra = awkward_columns().take(np.arange(len(data)) % 3).set_axis(data.index)
    return pd.concat([data, extra], axis=1)


def rewrite(path, name, change):
    """Replace one member of a saved file, keeping the zip valid."""
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    if name.endswith(".json"):
        document = json.loads(members[name])
        change(document)
        members[name] = json.dumps(document)
    else:
        members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
