"""Columns, indexes and frames, with their dtypes, in terms that no pandas version owns."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.storage.archive import Record
from lmmediag.storage.values import (
    Unstorable,
    dump_frequency,
    dump_value,
    dump_zone,
    load_frequency,
    load_range,
    load_value,
    load_zone,
    require_room,
)

_MASKED = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def dump_column(column: pd.Series | pd.Index) -> Record:
    """The values of a column or of a flat index."""
    dtype, array = column.dtype, column.array
    if isinstance(dtype, np.dtype):
        if dtype.kind == "O":
            return {"type": "object", "values": list(map(dump_value, column.tolist()))}
        return {"type": "numpy", "values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"categories": dump_index(dtype.categories), "ordered": bool(dtype.ordered)}
        return {"type": "categorical", "codes": array.codes, **levels}
    if isinstance(dtype, pd.StringDtype):
        texts = array.to_numpy(object, na_value=None).tolist()
        storage = "python" if dtype.storage == "python" else "pyarrow"
        missing = "NA" if dtype.na_value is pd.NA else "NaN"
        return {"type": "string", "values": texts, "storage": storage, "missing": missing}
    if type(array) in _MASKED.values():
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"type": "nullable", "values": values, "missing": array.isna()}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = array.tz_convert(None).to_numpy()
        return {"type": "zoned", "values": utc, "zone": dump_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "period", "values": array.asi8, "frequency": dump_frequency(array.freqstr)}
    if isinstance(dtype, pd.IntervalDtype):
        ends = {"left": dump_column(array.left), "right": dump_column(array.right)}
        return {"type": "interval", **ends, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        dense = dump_column(pd.Series(array.to_dense(), dtype=dtype.subtype))
        return {"type": "sparse", "values": dense, "fill": dump_value(dtype.fill_value)}
    if isinstance(dtype, pd.ArrowDtype):
        return {"type": "arrow", "values": _dump_arrow(array)}
    raise Unstorable(f"values of dtype {dtype}")


def _dump_arrow(array: Any) -> bytes:
    import pyarrow as pa

    chunks = array.__arrow_array__()
    if "extension<" in str(chunks.type):  # its meaning lies in a class that a reader may lack
        raise Unstorable(f"values of dtype {array.dtype}")
    table, sink = pa.table({"values": chunks}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def _load_arrow(content: bytes) -> Any:
    import pyarrow as pa

    if b"arrow.py_extension_type" in content and pa.__version__ == "14.0.0":
        raise ValueError("it holds a pickle")  # which that release alone would open
    chunks = pa.ipc.open_stream(content).read_all().column(0)
    require_room(len(chunks))  # a column of nulls or of runs takes no room in the file
    chunks.validate(full=True)
    return pd.arrays.ArrowExtensionArray(chunks)


def _load_strings(record: Record) -> Any:
    if record["missing"] == "NA":
        return pd.array(record["values"], pd.StringDtype(record["storage"]))
    texts = pd.Series(record["values"], dtype=object)
    if pd.Series([""]).dtype == object:  # before pandas 3, plain text has no dtype of its own
        return texts.where(texts.notna(), np.nan).to_numpy()
    return pd.array(texts, pd.StringDtype(record["storage"], np.nan))


def load_column(record: Record) -> Any:
    """The reverse of `dump_column`, as a NumPy or pandas array."""
    values = record.get("values")
    match record["type"]:
        case "numpy":
            return np.asarray(values)
        case "object":
            return np.fromiter(map(load_value, record["values"]), object)
        case "categorical":
            categories = load_index(record["categories"])
            return pd.Categorical.from_codes(record["codes"], categories, record["ordered"])
        case "string":
            return _load_strings(record)
        case "nullable":
            return _MASKED[record["values"].dtype.kind](values, record["missing"])
        case "zoned":
            return pd.DatetimeIndex(values, tz="UTC").tz_convert(load_zone(record["zone"])).array
        case "period":
            dtype = pd.PeriodDtype(load_frequency(record["frequency"]))
            return pd.arrays.PeriodArray(values, dtype=dtype)
        case "interval":
            left, right = load_column(record["left"]), load_column(record["right"])
            return pd.arrays.IntervalArray.from_arrays(left, right, record["closed"])
        case "sparse":
            dense = load_column(record["values"])
            dtype = pd.SparseDtype(dense.dtype, load_value(record["fill"]))
            return pd.arrays.SparseArray(dense, dtype=dtype)
        case "arrow":
            return _load_arrow(record["values"])
    raise ValueError(f"unknown type of column {record['type']!r}")


def dump_index(index: pd.Index) -> Record:
    """An index of any kind, with its names."""
    if isinstance(index, pd.MultiIndex):
        return {"levels": list(map(dump_index, index.levels)), "codes": list(index.codes)}
    name = dump_value(index.name)
    if isinstance(index, pd.RangeIndex):
        return {"name": name, "range": [index.start, index.stop, index.step]}
    is_regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    return {"name": name, "labels": dump_column(index), "regular": is_regular}


def load_index(record: Record) -> pd.Index:
    """The reverse of `dump_index`."""
    if "levels" in record:
        levels = list(map(load_index, record["levels"]))
        return pd.MultiIndex(levels, record["codes"], names=[level.name for level in levels])
    name = load_value(record["name"])
    if "range" in record:
        return pd.RangeIndex.from_range(load_range(record["range"]), name=name)
    labels = load_column(record["labels"])
    index = pd.Index(labels, dtype=labels.dtype, name=name, tupleize_cols=False)
    return type(index)(index, freq="infer") if record["regular"] else index


def dump_labels(index: pd.Index, what: str) -> Record:
    """An index that the model cannot do without."""
    try:
        return dump_index(index)
    except Unstorable as held:
        raise _cannot_save(what, held) from None


def _cannot_save(what: str, held: Unstorable) -> DataError:
    return DataError(
        f"The model cannot be saved, because {what} holds {held}. Convert them to text or "
        "numbers, and fit again."
    )


def dump_frame(frame: pd.DataFrame, needed: Collection[Any]) -> tuple[Record, list[str]]:
    """A frame, and a description of each column that had to be left out."""
    columns, kept, left_out = [], [], []
    for position, (name, column) in enumerate(frame.items()):
        try:
            dump_value(name)
            columns.append(dump_column(column))
            kept.append(position)
        except Unstorable as held:
            if name in needed:
                raise _cannot_save(f"the column {name!r}", held) from None
            left_out.append(f"{name!r} ({held})")
    record = {
        "index": dump_labels(frame.index, "the data's index"),
        "names": dump_labels(frame.columns.take(kept), "the data's header"),
        "columns": columns,
    }
    return record, left_out


def load_series(record: Record) -> pd.Series:
    """A stored column, in which pandas is not to look for a better dtype."""
    values = load_column(record)
    return pd.Series(values, dtype=values.dtype, copy=False)


def load_frame(record: Record) -> pd.DataFrame:
    """The reverse of `dump_frame`."""
    columns = dict(enumerate(map(load_series, record["columns"])))
    index = load_index(record["index"])
    if any(len(column) != len(index) for column in columns.values()):
        raise ValueError("the columns differ in length")
    frame = pd.DataFrame(columns, copy=False)
    frame.index, frame.columns = index, load_index(record["names"])
    return frame
