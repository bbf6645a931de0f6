"""From the bytes of a text file to its text."""

import codecs
import re
from collections.abc import Iterable
from itertools import islice

from lmmediag.exceptions import DataError, LmmediagWarning
from lmmediag.io.code_pages import LATIN, east_asian_pages, likely_pages, looks_latin
from lmmediag.io.labels import plain_text
from lmmediag.support.warn import warn_at_caller

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_LINES = 2000


def decode(content: bytes, encoding: str | None) -> str:
    """The text, by its byte-order mark, the encoding given, or the one that it seems to be in."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _wide_encoding(content)
    try:
        text = content.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen is not None:
            line = content[: error.start].decode(chosen, "replace").count("\n") + 1
            raise DataError(
                f"Line {line:,} is not valid {chosen}. Pass the file's true encoding=, or save it "
                "again as UTF-8."
            ) from None
        _reject_binary(content.decode("latin-1"))
        text = _decode_code_page(content)
    text = text.rstrip("\x1a\x00")  # old DOS programs end a file so
    _reject_binary(text)
    return plain_text(text)


def is_plain_utf8(content: bytes) -> bool:
    """Whether `decode` would only decode it."""
    text = "" if content.isascii() else _reading(content, "utf-8")
    return (
        text is not None and plain_text(text) == text and not any(c in content for c in b"\0\x1a")
    )


def _reject_binary(text: str) -> None:
    if "\x00" not in text:
        return
    before = text[: text.index("\x00")]
    if "\n" in before and "".join(before.split()).isprintable():
        line = before.count("\n") + 1
        raise DataError(f"Line {line:,} holds a NUL character, a sign of damage. Save it again.")
    raise DataError(
        "It is not text, nor a workbook or a Parquet, Feather, Stata, SPSS, SAS or R file. Save "
        "the table in one of those formats."
    )


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 with no byte-order mark shows in the zero byte of every digit and separator."""
    even, odd = content[:2000:2], content[1:2000:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 4 and others.count(0) < len(others) / 20:
            return name
    return None


def _reading(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None


def _sample(lines: Iterable[bytes]) -> bytes:
    return b"\n".join(islice(lines, _SAMPLE_LINES))


def _reject_mixture(lines: dict[int, bytes], is_latin: bool) -> None:
    """Refuse UTF-8 lines among others, unless they are double-byte text that is UTF-8 by chance."""
    valid = {n: line for n, line in lines.items() if _reading(line, "utf-8") is not None}
    if not valid or not (is_latin or len(valid) > len(lines) / 2):
        return
    others = {n: line for n, line in lines.items() if n not in valid}
    pages = [set(east_asian_pages(_sample(part.values()))) for part in (valid, others)]
    if not pages[0] & pages[1]:
        raise DataError(
            f"It mixes encodings: line {min(valid):,} is UTF-8 and line {min(others):,} is not, so "
            "one label could be read as two. Save it again as UTF-8, or pass encoding=."
        )


def _decode_code_page(content: bytes) -> str:
    """Decode text that is not Unicode, with a warning unless the likely code pages agree."""
    lines = {n: line for n, line in enumerate(content.splitlines(), 1) if not line.isascii()}
    sample = _sample(lines.values())
    is_latin = looks_latin(sample)
    _reject_mixture(lines, is_latin)
    if is_latin and not east_asian_pages(sample):
        readings = {_reading(content, page) for page in LATIN}
        if len(readings) == 1 and (agreed := readings.pop()) is not None:
            return agreed
    for page in likely_pages(sample):
        if (text := _reading(content, page)) is not None:
            word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
            warn_at_caller(
                f"The file is not Unicode, and was read as {page}. If {word and word[0]!r} is "
                "misspelt, name the right one, such as encoding='cp1250' or encoding='gbk'.",
                LmmediagWarning,
            )
            return text
    raise DataError("Its encoding cannot be told. Pass encoding=, or save it again as UTF-8.")
