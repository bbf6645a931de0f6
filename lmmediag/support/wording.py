"""Pieces that many error messages share."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.support.arrays import BoolArray


def show(value: Any) -> str:
    """A label or value as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """The first few values, quoted, and how many more there are."""
    values = list(values)
    text = ", ".join(map(show, values[:limit]))
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def count(number: int, noun: str) -> str:
    """Such as "1 row" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def where(bad: BoolArray, index: pd.Index) -> str:
    """Which rows are meant, by the caller's labels."""
    rows = np.flatnonzero(bad)
    first = show(index[rows[0]])
    return f"row {first}" if len(rows) == 1 else f"{len(rows):,} rows (the first is {first})"


def suggestion(name: Any, candidates: Iterable[Any]) -> str:
    """A sentence offering the nearest candidate, or nothing if none is near."""
    folded = {str(candidate).strip().casefold(): candidate for candidate in candidates}
    near = get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {show(folded[near[0]])}?" if near else ""
