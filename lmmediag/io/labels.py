"""Keep labels that a person reads as one from becoming two groups unnoticed."""

import re
import unicodedata

import pandas as pd

from lmmediag.exceptions import LmmediagWarning
from lmmediag.io.request import Request
from lmmediag.support.warn import warn_at_caller

_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_WIDE_NUMBER = re.compile("[-.,＋－．，０-９]*[０-９]")
_INVISIBLE = re.compile("[\u00ad\ufeff\u200b\u200e\u200f\u2060]")
_SPACES_AND_ACCENTS = re.compile("[\\s\u0300-\u036f]")
_TYPESET = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")


def plain_text(text: str) -> str:
    """The text in one Unicode form, so that labels which look the same are the same."""
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def tidy(cell: str) -> str:
    """Trimmed, with no-break spaces and full-width numbers made plain."""
    if cell.isascii():
        return cell.strip()
    cell = _ODD_SPACE.sub(" ", cell).strip()
    return unicodedata.normalize("NFKC", cell) if _WIDE_NUMBER.fullmatch(cell) else cell


def _folded(label: str) -> str:
    if not label.isascii():
        label = unicodedata.normalize("NFKD", plain_text(label)).translate(_TYPESET)
    return _SPACES_AND_ACCENTS.sub("", label).casefold()


def _lookalikes(column: pd.Series) -> tuple[str, str] | None:
    try:
        values = column.unique().tolist()
    except (TypeError, NotImplementedError):  # cells that are lists
        return None
    labels = [value for value in values if isinstance(value, str)]
    whole = "\0".join(labels)  # folded in one piece, since identifiers can be many
    folded = "".join(whole.split()).lower() if whole.isascii() else _folded(whole)
    if len(set(folded.split("\0"))) >= len(labels):
        return None
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(_folded(label), label)
        if first != label:
            return first, label
    return None


def warn_of_lookalikes(frame: pd.DataFrame, request: Request) -> None:
    """They are not merged, since the genotypes 'Aa' and 'AA' are meant to differ."""
    for j, (name, dtype) in enumerate(zip(frame.columns, frame.dtypes)):
        if dtype.kind in "OU" and request.matters(name) and (pair := _lookalikes(frame.iloc[:, j])):
            # Two Unicode forms of one word print alike unless escaped.
            is_same_to_the_eye = len({unicodedata.normalize("NFC", label) for label in pair}) == 1
            first, second = map(ascii if is_same_to_the_eye else repr, pair)
            warn_at_caller(
                f"Column {name!r} holds both {first} and {second}, which differ only in case, "
                "spacing, accents or typography, and are kept as two labels. If they are one, "
                "spell them alike.",
                LmmediagWarning,
            )
