"""From the bytes of a text file to its text."""

from __future__ import annotations

import codecs
import re
import unicodedata
import warnings

from lmmediag.exceptions import DataError, LmmediagWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
_CODE_PAGES = (*_LATIN, "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950", "mac_roman")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_SAMPLE_LINES = 2000


def decode(content: bytes, encoding: str | None) -> str:
    """The text, in one Unicode form so that labels which look the same are the same."""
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
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _reject_binary(text: str) -> None:
    if "\x00" not in text:
        return
    before = text[: text.index("\x00")]
    if "\n" in before and "".join(before.split()).isprintable():
        line = before.count("\n") + 1
        raise DataError(f"Line {line:,} holds a NUL character, a sign of damage. Save it again.")
    raise DataError(
        "It is not text, nor an xlsx, Parquet, Stata or R file. Save the table in one of "
        "those formats."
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


def _decode_code_page(content: bytes) -> str:
    """Decode text that is not Unicode, with a warning unless the likely code pages agree."""
    lines = {n: line for n, line in enumerate(content.splitlines(), 1) if not line.isascii()}
    unicode_lines = [n for n, line in lines.items() if _reading(line, "utf-8") is not None]
    sample = b"\n".join(list(lines.values())[:_SAMPLE_LINES])
    # Other alphabets come in runs; accents stand among plain letters.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    is_latin = in_runs < len(_NOT_ASCII.findall(sample)) / 2
    if unicode_lines and (is_latin or len(unicode_lines) > len(lines) / 2):
        other = min(lines.keys() - unicode_lines)
        raise DataError(
            f"It mixes encodings: line {unicode_lines[0]:,} is UTF-8 and line {other:,} is not, so "
            "one label could be read as two. Save it again as UTF-8, or pass encoding=."
        )
    readings = {_reading(content, page) for page in _LATIN}
    if is_latin and len(readings) == 1 and (agreed := readings.pop()) is not None:
        return agreed
    for page in _likely_pages(sample, is_latin):
        if (text := _reading(content, page)) is not None:
            word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
            warnings.warn(
                f"The file is not Unicode, and was read as {page}. If {word and word[0]!r} is "
                "misspelt, pass the right encoding=, such as 'cp1250' or 'cp1251'.",
                LmmediagWarning,
                stacklevel=5,
            )
            return text
    raise DataError("Its encoding cannot be told. Pass encoding=, or save it again as UTF-8.")


def _likely_pages(sample: bytes, is_latin: bool) -> list[str]:
    """Code pages by how well the words read in them; the commoner of those that tie."""
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][@-z\x80-\xff]*", sample)))
    matches = from_bytes(words, cp_isolation=list(_CODE_PAGES), threshold=1.0)
    scores = {
        page: (round(match.chaos, 1), 0.0 if is_latin else -match.coherence)
        for match in matches
        for page in match.could_be_from_charset
    }
    return sorted(
        _CODE_PAGES,
        key=lambda page: ((page in (*_LATIN, "mac_roman")) != is_latin, scores.get(page, (9, 0))),
    )
