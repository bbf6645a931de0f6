"""Split delimited text into a grid of cells.

Python's csv module reads anything, and says where it fails. Arrow reads the middle of a long file
many times faster, and is used where every line there is one row of one length.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from io import StringIO
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmmediag.exceptions import DataError
from lmmediag.io.decoding import decode, is_plain_utf8
from lmmediag.io.grid import POOL, Grid, mask
from lmmediag.io.spellings import is_number

# Rarer in text comes first, and wins a tie.
_SEPARATORS = "\t;|,"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])')
_NOT_A_TABLE = re.compile(r'\s*(<(!doctype|html|\?xml|table)|\[\s*[{\[]|\{\s*")', re.IGNORECASE)
_SAMPLE_RECORDS, _SAMPLE_CHARACTERS, _SAMPLE_CELLS = 200, 2**18, 2000
_EDGE = 2**17  # bytes at each end of a long file, which hold any titles and notes
_BLOCK = 2**20
# After a backslash or padding, or inside a field: Arrow would read these without complaint.
_ODD_QUOTE = re.compile(rb'"(?:(?<=\\")|(?<=[\t;|, ] ")|(?<=[^\t;|, \n"]")[^\t;|, \r\n"])')


def split_text(stream: Any, encoding: str | None, sep: str | None) -> Grid:
    """The cells of an Arrow stream, by the separator that is given, declared in it, or evident."""
    if stream.size() > 4 * _EDGE and encoding is None and (grid := _long_grid(stream, sep)):
        return grid
    text = decode(stream.read_at(stream.size(), 0), encoding)
    if len(text) > 4 * _EDGE and (encoding or len(text.encode()) != stream.size()):
        return split_text(pa.BufferReader(text.encode()), None, sep)
    text, sep = _with_separator(text, sep)
    return Grid.from_records(_records(text, sep, strict=True), sep)


def _with_separator(text: str, sep: str | None) -> tuple[str, str]:
    if not text or text.isspace():
        raise DataError("It is empty.")
    if _NOT_A_TABLE.match(text):
        raise DataError("It is HTML, XML or JSON, not a delimited table. Save the table as CSV.")
    if hint := _EXCEL_HINT.match(text):
        sep, text = sep or hint[1], text[hint.end() :]
    if _escapes_quotes(text):
        text = text.replace('\\"', '""')
    return text, sep or _find_separator(text[: _SAMPLE_CHARACTERS + text.find("\n") * 4])


def _escapes_quotes(text: str) -> bool:
    """Whether a backslash escapes a quotation mark, as in R's write.table, or just ends a path."""
    if '\\"' not in text:
        return False
    start = text.rfind("\n", 0, text.index('\\"')) + 1
    line = text[start : start + 2**16].splitlines()[0]
    whole = r'(?:^|(?<=[\t;|, ]))"(?:[^"]|"")*"(?=$|[\t;|, ])'
    plain, escaped = ('"' in re.sub(whole, "", each) for each in (line, line.replace('\\"', '""')))
    return plain and not escaped


def _records(
    text: str, sep: str, *, strict: bool, first: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line that it starts on."""
    if strict and sep != " " and '" ' in text:
        # Padding after a closing quote is no fault.
        field = re.compile(f'("[^"]*") +(?={re.escape(sep)}|[\r\n]|$)|("[^"]*")')
        text = field.sub(lambda match: match[1] or match[2], text)
    stream = StringIO(text, newline=None)
    lines = (line.replace("\t", " ").strip() + "\n" for line in stream) if sep == " " else stream
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)
    start, limit = first, csv.field_size_limit(2**31 - 1)
    try:
        for record in reader:
            yield start, record
            start = reader.line_num + first
    except csv.Error:
        if strict:
            raise DataError(
                f"A quotation mark on line {start:,} is not closed where its field ends. Close "
                'it, and write a quotation mark inside a quoted field twice ("").'
            ) from None
    finally:
        csv.field_size_limit(limit)


def _evidence(text: str, sep: str) -> tuple[int, int] | None:
    """How much of the text a separator turns into numbers, and into rows of one length."""
    if sep not in text:
        return None
    sample = islice(_records(text, sep, strict=False), _SAMPLE_RECORDS)
    records = [record for _, record in sample if record and not record[0].startswith("#")]
    widths = Counter(len(record) for record in records if len(record) > 1)
    if not widths or widths.total() < len(records) / 3:
        return None
    cells = [cell for record in records if len(record) > 1 for cell in record]
    step = len(cells) // _SAMPLE_CELLS | 1
    return step * sum(map(len, filter(is_number, map(str.strip, cells[::step])))), max(
        widths.values()
    )


def _find_separator(text: str) -> str:
    found = {sep: evidence for sep in _SEPARATORS if (evidence := _evidence(text, sep))}
    if found:
        return max(found, key=found.__getitem__)
    spaced = _evidence(text.replace("\t", " "), " ")
    return " " if spaced and spaced[0] else ","


def _lines_between(stream: Any, start: int, stop: int) -> int | None:
    """None if that part needs more care than Arrow takes."""
    count = 0
    while start < stop:
        block = stream.read_at(min(_BLOCK, stop - start), start)
        block = block[: block.rfind(b"\n") + 1]
        if not block or (b'"' in block and _ODD_QUOTE.search(block)) or not is_plain_utf8(block):
            return None
        count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        start += len(block)
    return count


def _long_grid(stream: Any, sep: str | None) -> Grid | None:
    """None unless the middle of the file is regular."""
    from pyarrow import csv as arrow

    head, tail = stream.read_at(_EDGE, 0), stream.read_at(_EDGE, stream.size() - _EDGE)
    head, tail = head[: head.rfind(b"\n") + 1], tail[tail.find(b"\n") + 1 :]
    start, stop = len(head), stream.size() - len(tail)
    if head.count(b"\n") < 20 or not is_plain_utf8(head.removeprefix(b"\xef\xbb\xbf") + tail):
        return None
    if b'\\"' in head + tail or (count := _lines_between(stream, start, stop)) is None:
        return None
    text, sep = _with_separator(head.decode("utf-8-sig"), sep)
    first = head.count(b"\n") + 1
    try:
        top = list(_records(text, sep, strict=True))
        ends = [*top, *_records(tail.decode(), sep, strict=True, first=first + count)]
        grid, names = Grid.from_records(ends, sep), list(map(str, range(len(top[-1][1]))))
        middle = arrow.read_csv(
            stream.get_stream(start, stop - start),
            arrow.ReadOptions(column_names=names),
            arrow.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            memory_pool=POOL,
        )
    except (DataError, ValueError):
        return None
    is_blank = np.ones(len(middle), dtype=bool)
    for column in middle.columns:
        if is_blank.any():
            is_blank &= mask(pc.equal(pc.utf8_trim_whitespace(column), ""))
    is_padded = sep == " " and any(pc.any(pc.equal(each, "")).as_py() for each in middle.columns)
    if len(middle) != count or is_padded:
        return None
    middle = middle.filter(pa.array(~is_blank)) if is_blank.any() else middle
    at, empty = (
        int(np.searchsorted(grid.lines, first)),
        [pa.repeat("", len(middle) * (len(grid.columns) > len(names)))],
    )
    for j, column in enumerate(grid.columns):
        chunks = middle.column(j).chunks if j < len(names) else empty
        grid.columns[j] = pa.chunked_array([column[:at], *chunks, column[at:]])
    grid.lines = np.insert(grid.lines, at, first + np.flatnonzero(~is_blank))
    grid.widths = np.insert(grid.widths, at, np.full(len(middle), len(names)))
    return grid
