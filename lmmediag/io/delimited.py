"""Split delimited text into a grid of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from io import StringIO
from itertools import islice

from lmmediag.exceptions import DataError
from lmmediag.io.layout import Grid
from lmmediag.io.spellings import is_number

# Rarer in text comes first, and wins a tie.
_SEPARATORS = "\t;|,"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])')
_NOT_A_TABLE = re.compile(r'\s*(<(!doctype|html|\?xml|table)|\[\s*[{\[]|\{\s*")', re.IGNORECASE)
_SAMPLE_RECORDS, _SAMPLE_CHARACTERS = 200, 2**20


def split_text(text: str, sep: str | None) -> Grid:
    """The cells of a text, by the separator that is given, declared in it, or evident."""
    if not text.strip():
        raise DataError("It is empty.")
    if _NOT_A_TABLE.match(text):
        raise DataError("It is HTML, XML or JSON, not a delimited table. Save the table as CSV.")
    if hint := _EXCEL_HINT.match(text):
        sep, text = sep or hint[1], text[hint.end() :]
    sep = sep or _find_separator(text[:_SAMPLE_CHARACTERS])
    return Grid.from_records(_records(text, sep, strict=True), sep)


def _records(text: str, sep: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line that it starts on."""
    if strict and sep != " " and '" ' in text:
        # Padding after a closing quote is no fault.
        field = re.compile(f'("[^"]*") +(?={re.escape(sep)}|[\r\n]|$)|("[^"]*")')
        text = field.sub(lambda match: match[1] or match[2], text)
    stream = StringIO(text, newline=None)
    lines = (line.replace("\t", " ").strip() + "\n" for line in stream) if sep == " " else stream
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for record in reader:
            yield start, record
            start = reader.line_num + 1
    except csv.Error:
        if strict:
            raise DataError(
                f"A quotation mark on line {start:,} is not closed where its field ends. Close "
                'it, and write a quotation mark inside a quoted field twice ("").'
            ) from None


def _evidence(text: str, sep: str) -> tuple[int, int] | None:
    """How much of the text a separator turns into numbers, and into rows of one length."""
    sample = islice(_records(text, sep, strict=False), _SAMPLE_RECORDS)
    records = [record for _, record in sample if record and not record[0].startswith("#")]
    widths = Counter(len(record) for record in records if len(record) > 1)
    if not widths or widths.total() < len(records) / 3:
        return None
    cells = (cell.strip() for record in records if len(record) > 1 for cell in record)
    return sum(len(cell) for cell in cells if is_number(cell)), max(widths.values())


def _find_separator(text: str) -> str:
    found = {sep: evidence for sep in _SEPARATORS if (evidence := _evidence(text, sep))}
    if found:
        return max(found, key=found.__getitem__)
    spaced = _evidence(text, " ")
    return " " if spaced and spaced[0] else ","
