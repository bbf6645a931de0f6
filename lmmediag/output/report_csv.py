"""Tables as CSV in which a spreadsheet finds no formula."""

import codecs
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.output.numbers import label_text
from lmmediag.support.files import FilePath, atomic_write

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NEGATIVE_NUMBER = re.compile(r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _inert(label: Any) -> Any:
    """A number as it is, and text with an apostrophe before what would be run."""
    if isinstance(label, Real):
        return label
    text = "" if pd.isna(label) is True else label_text(label)
    text = text.encode("utf-8", "replace").decode()
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _labels(level: pd.Index) -> Any:
    if level.dtype.kind in "iuf":
        return level.to_numpy()
    codes, distinct = pd.factorize(level, use_na_sentinel=False)
    return np.array([str(_inert(label)) for label in distinct], object)[codes]


def write_csv(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table of numbers and truth values, with its labels as the first columns."""
    import pyarrow as pa
    from pyarrow import csv

    columns = [_labels(frame.index.get_level_values(k)) for k in range(frame.index.nlevels)]
    names = ["case" if name is None else name for name in frame.index.names]
    names = [str(_inert(name)) for name in (*names, *frame.columns)]
    is_ascii = "".join([*names, *(w for c in columns if c.dtype == object for w in c)]).isascii()
    for _, column in frame.items():
        is_truth = column.dtype == bool
        columns.append(
            pa.array(["False", "True"]).take(column.to_numpy(int)) if is_truth else column
        )
    arrays = [c if isinstance(c, pa.Array) else pa.array(c, from_pandas=True) for c in columns]
    with atomic_write(path) as stream:
        # Excel needs the byte-order mark to read UTF-8, and plain ASCII is better off without.
        stream.write(b"" if is_ascii else codecs.BOM_UTF8)
        # Text is quoted, so a label stays one cell where a spreadsheet splits at semicolons.
        csv.write_csv(pa.table(arrays, names), stream)
