"""Tables as CSV in which a spreadsheet finds no formula."""

import csv
import re
from numbers import Real
from typing import Any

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
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def write_csv(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table of numbers and truth values, with its labels as the first columns."""
    levels = [frame.index.get_level_values(k).map(_inert) for k in range(frame.index.nlevels)]
    names = ["case" if name is None else _inert(name) for name in frame.index.names]
    table = frame.set_axis(pd.MultiIndex.from_arrays(levels, names=names))
    # Quoted, a label stays one cell where a spreadsheet splits at semicolons.
    text = table.rename(columns=_inert).to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    with atomic_write(path) as stream:
        # Excel needs the byte-order mark to read UTF-8, and plain ASCII is better off without.
        stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
