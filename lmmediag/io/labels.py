"""Keep labels that a person reads as one from becoming two groups unnoticed."""

import re
import unicodedata

import pandas as pd

from lmmediag.exceptions import LmmediagWarning
from lmmediag.support.warn import warn_at_caller

ODD_SPACE = "[\u00a0\u2000-\u200a\u202f\u205f\u3000]"
_INVISIBLE = re.compile("[\u00ad\ufeff\u200b\u200e\u200f\u2060]")
_SPACES_AND_ACCENTS = re.compile("[\\s\u0300-\u036f]")
_TYPESET = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")


def plain_text(text: str) -> str:
    """The text in one Unicode form, so that labels which look the same are the same."""
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _folded(label: str) -> str:
    if not label.isascii():
        label = unicodedata.normalize("NFKD", plain_text(label)).translate(_TYPESET)
    return _SPACES_AND_ACCENTS.sub("", label).casefold()


def _lookalikes(column: pd.Series) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for label in dict.fromkeys(value for value in column.tolist() if isinstance(value, str)):
        first = seen.setdefault(_folded(label), label)
        if first != label:
            return first, label
    return None


def warn_of_lookalikes(frame: pd.DataFrame) -> None:
    """They are not merged, since the genotypes 'Aa' and 'AA' are meant to differ."""
    for name, column in frame.items():
        if column.dtype.kind in "OU" and (pair := _lookalikes(column)):
            # Two Unicode forms of one word print alike unless escaped.
            is_same_to_the_eye = len({unicodedata.normalize("NFC", label) for label in pair}) == 1
            first, second = map(ascii if is_same_to_the_eye else repr, pair)
            warn_at_caller(
                f"Column {name!r} holds both {first} and {second}, which differ only in case, "
                "spacing, accents or typography, and are kept as two labels. If they are one, "
                "spell them alike.",
                LmmediagWarning,
            )
