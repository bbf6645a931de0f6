"""Read, many at a time, the columns that hold plain numbers and leave no room for doubt."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmmediag.io.grid import POOL, joined, mask
from lmmediag.support.arrays import FloatArray

_POWERS = 10.0 ** np.arange(1, 16)


class Plain(NamedTuple):
    """A column of numbers, with the decimal mark that it shows to be in use, if any."""

    values: FloatArray
    mark: str | None


def _floats(cells: Any, gaps: Collection[str]) -> tuple[FloatArray, Any]:
    """The values, and the text with its gaps as nulls."""
    try:
        values = pc.cast(cells, pa.float64(), memory_pool=POOL)
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells, memory_pool=POOL)
        cells = pc.if_else(pc.is_in(cells, pa.array(gaps)), None, cells, memory_pool=POOL)
        values = pc.cast(cells, pa.float64(), memory_pool=POOL)
    return values.to_numpy(zero_copy_only=False, writable=True), cells


def _merges(cells: Any) -> bool:
    """Whether one number is written in two ways, as 1.1 and 1.10 are."""
    written = pc.unique(cells, memory_pool=POOL).drop_null()
    return len(np.unique(np.asarray(pc.cast(written, pa.float64())))) < len(written)


def plain_numbers(
    columns: Sequence[Any], gaps: Collection[str], mark: str, has_codes: bool
) -> list[Plain | None]:
    """None for a column that must be inspected. With `has_codes`, some gaps look like numbers."""
    cells, count = joined(columns), len(columns)
    if has_codes:
        cells = pc.if_else(pc.is_in(pc.utf8_trim_whitespace(cells), pa.array(gaps)), None, cells)
    if mark == ",":  # a point then makes no number, and is left for inspection
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
    try:
        values, cells = _floats(cells, gaps)
    except pa.ArrowInvalid:
        parts = [columns[k : k + count // 8 + 1] for k in range(0, count, count // 8 + 1)]
        each = (plain_numbers(part, gaps, mark, has_codes) for part in parts if count > 1)
        return [found for part in each for found in part] or [None]

    def by_column(array: Any, empty: Any) -> Any:
        return np.asarray(array.fill_null(empty) if array.null_count else array).reshape(count, -1)

    values, is_gap = values.reshape(count, -1), mask(cells.is_null()).reshape(count, -1)
    lengths, points = (
        by_column(pc.binary_length(cells), 0),
        by_column(pc.find_substring(cells, "."), -1),
    )
    has_point = points >= 0
    is_decimal = has_point.any(axis=1)
    is_plain: Any = (np.isfinite(values) | is_gap).all(axis=1) & ~is_gap.all(axis=1)
    # Whole numbers must be as Python would write them: no 007, and none too long to be exact.
    whole = np.flatnonzero(is_plain & ~is_decimal)
    digits = np.searchsorted(_POWERS, np.abs(values[whole]), "right") + 1 + (values[whole] < 0)
    is_plain[whole] = ((digits == lengths[whole]) & (digits <= 15) | is_gap[whole]).all(axis=1)
    # 1.250 could be a thousand and more, but 1.25, 0.250 and 1234.250 could not.
    decimals = np.where(has_point, lengths - points - 1, -1)
    is_telling = has_point & ((decimals != 3) | (points > 4) | (np.abs(values) < 1))
    is_plain &= ~is_decimal | is_telling.any(axis=1)
    is_padded = by_column(pc.ends_with(cells, "0"), False) & (decimals > 1)
    is_ragged = (has_point & (decimals != decimals.max(axis=1)[:, None])).any(axis=1)
    has_odd_start = (has_point & (np.abs(values) < 10) & (points != 1 + (values < 0))).any(axis=1)
    for j in np.flatnonzero(
        is_plain & (is_ragged & is_padded.any(axis=1) | has_odd_start)
    ).tolist():
        is_plain[j] = not _merges(cells[j * values.shape[1] : (j + 1) * values.shape[1]])
    is_integer = ~is_decimal & ~is_gap.any(axis=1)
    return [
        Plain(own.astype(np.int64) if integer else own, mark if decimal else None)
        if plain
        else None
        for own, plain, integer, decimal in zip(values, is_plain, is_integer, is_decimal)
    ]
