"""Read, many at a time, the columns that hold plain numbers and leave no room for doubt."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmmediag.io.grid import POOL, joined, mask
from lmmediag.io.spellings import is_number
from lmmediag.support.arrays import FloatArray

CELLS_AT_ONCE = 2**16
_LEAST = np.array([0, 0, *10.0 ** np.arange(1, 15), np.inf])  # with so many digits
_SAMPLE, _THREADS = 100, 2


class Plain(NamedTuple):
    """A column of numbers, with the decimal mark that it shows to be in use, if any."""

    values: FloatArray
    mark: str | None


class _Seen(NamedTuple):
    """For each column, whether any of its cells is so."""

    gap: Any
    number: Any
    infinite: Any
    unusual: Any  # a whole part that Python would not write, such as 007, or too long to be exact
    power: Any
    telling: Any  # 1.250 could be a thousand and more, but 1.25, 0.250 and 1234.250 could not
    bare: Any  # with no point
    round: Any  # as 5.0
    padded: Any  # as 5.10
    places: Any  # a bit for each number of decimal places


def _floats(cells: Any, gaps: Collection[str]) -> tuple[FloatArray, Any]:
    """The values, and the text with its gaps as nulls."""
    # A cast is slow for each cell that fails, so a sample finds out first whether many would.
    sample = cells.take(np.arange(0, len(cells), len(cells) // _SAMPLE + 1))
    try:
        if any(map(is_number, gaps)):
            raise pa.ArrowInvalid
        pc.cast(sample, pa.float64())
        values = pc.cast(cells, pa.float64(), memory_pool=POOL)
    except pa.ArrowInvalid:
        for text in (sample, cells):
            cells = pc.utf8_trim_whitespace(text, memory_pool=POOL)
            cells = pc.if_else(pc.is_in(cells, pa.array(gaps)), None, cells, memory_pool=POOL)
            values = pc.cast(cells, pa.float64(), memory_pool=POOL)
    return values.to_numpy(zero_copy_only=False), cells


def _with_points(cells: Any, mark: str) -> Any:
    """Among decimal commas a point makes no number, and is left for inspection."""
    if mark == ".":
        return cells
    return pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")


def _inspect(cells: Any, values: FloatArray) -> _Seen:
    def by_column(array: Any, empty: Any) -> Any:
        filled = array.fill_null(empty) if array.null_count else array
        return np.asarray(filled).reshape(values.shape)

    is_gap, sizes = mask(cells.is_null()).reshape(values.shape), np.abs(values)
    lengths = by_column(pc.binary_length(cells), 0)
    points = by_column(pc.find_substring(cells, "."), -1)
    has_point = points >= 0
    digits = np.where(has_point, points, lengths) - np.signbit(values)
    places, no = (lengths - points - 1) * has_point, np.zeros((len(values), 1), dtype=bool)
    is_whole = not has_point.any(axis=1).all()
    ends_in_zero = by_column(pc.ends_with(cells, "0"), False) if places.any() else no
    each = (
        is_gap,
        ~is_gap,
        ~(np.isfinite(values) | is_gap),
        ~((sizes >= _LEAST.take(digits, mode="clip")) & (digits > 0) | is_gap),
        ~by_column(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-")), True) if is_whole else no,
        has_point & ((places != 3) | (points > 4) | (sizes < 1)),
        ~has_point & ~is_gap,
        ends_in_zero & (places == 1),
        ends_in_zero & (places > 1),
        has_point.astype(np.int32) << np.minimum(places, 30),
    )
    return _Seen(*(np.bitwise_or.reduce(own, axis=1) for own in each))


def _merges(cells: Any, gaps: Collection[str], mark: str) -> bool:
    """Whether one number is written in two ways, as 1.1 and 1.10 are."""
    values, written = _floats(_with_points(pc.unique(cells, memory_pool=POOL), mark), gaps)
    return len(np.unique(values[~np.isnan(values)])) < pc.count_distinct(written).as_py()


def plain_numbers(columns: Sequence[Any], gaps: Collection[str], mark: str) -> list[Plain | None]:
    """None for a column that must be inspected."""
    count, n = len(columns), len(columns[0])
    values = np.empty((count, n))
    pointed = _with_points(pa.array(gaps), mark).to_pylist()

    def read(start: int) -> _Seen:
        rows = slice(start, start + CELLS_AT_ONCE)
        cells = joined([column[rows] for column in columns])
        found, cells = _floats(_with_points(cells, mark), pointed)
        values[:, rows] = found.reshape(count, -1)
        return _inspect(cells, values[:, rows])

    try:
        with ThreadPoolExecutor(_THREADS) as pool:
            parts = [read(0), *pool.map(read, range(CELLS_AT_ONCE, n, CELLS_AT_ONCE))]
    except pa.ArrowInvalid:
        size = count // 8 + 1
        blocks = [columns[k : k + size] for k in range(0, count, size)] if count > 1 else []
        return [found for block in blocks for found in plain_numbers(block, gaps, mark)] or [None]
    seen = _Seen(*(np.bitwise_or.reduce(own) for own in zip(*parts)))
    is_decimal = seen.places > 0
    is_plain = np.where(is_decimal, seen.telling, ~seen.unusual & ~seen.power)
    is_plain &= seen.number & ~seen.infinite
    is_ragged = seen.places & (seen.places - 1) > 0
    may_merge = seen.padded & (is_ragged | seen.bare) | seen.round & seen.bare | seen.unusual
    for j in np.flatnonzero(is_plain & may_merge).tolist():
        is_plain[j] = not _merges(columns[j], pointed, mark)
    return [
        Plain(own if decimal or gap else own.astype(np.int64), mark if decimal else None)
        if plain
        else None
        for own, plain, gap, decimal in zip(values, is_plain, seen.gap, is_decimal)
    ]
