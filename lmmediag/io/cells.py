"""Inspect a column of text that is not plain numbers: one spelling at a time, not one cell."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from lmmediag.io.grid import joined
from lmmediag.io.labels import tidy
from lmmediag.io.request import Request
from lmmediag.io.spellings import (
    DECORATED,
    GROUPING,
    MINUS,
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    is_number,
    share_a_unit,
)
from lmmediag.support.arrays import BoolArray, IntArray

_LARGEST_EXACT = 2**53
_PATTERNS = {mark: re.compile(pattern) for mark, pattern in NUMBER.items()}
_NOT_UNDER = {mark: re.compile(f"(?!(?:{each})$)").match for mark, each in NUMBER.items()}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(GROUPING + other), **dict.fromkeys(MINUS, "-"), mark: "."})
    for mark, other in (".,", ",.")
}
_TICKED = re.compile(r"([1-9][0-9]?)(,(?!\1$)[1-9][0-9]?)?")
_MOST_TICKS, _MOST_CODES = 12, 5


class Column:
    """Its distinct spellings, and the decimal marks under which all of them are numbers."""

    def __init__(
        self,
        name: str,
        cells: Any,
        lines: IntArray,
        stored: BoolArray | None,
        missing: frozenset[str] | None,
        request: Request,
    ) -> None:
        self.name, self._lines, self._missing, self._request = name, lines, missing, request
        encoded = pc.dictionary_encode(joined([cells]))
        self._codes, self.words = np.asarray(encoded.indices), encoded.dictionary.to_pylist()
        self.words = list(map(tidy, self.words))
        self._stored = np.zeros(len(self.words), dtype=bool)  # a sheet's numbers need no mark
        if stored is not None:
            keys, self._codes = np.unique(2 * self._codes + stored, return_inverse=True)
            self.words, self._stored = [self.words[k] for k in keys // 2], keys % 2 == 1
        self.marks = {
            m for m, known in _PATTERNS.items() if all(map(known.fullmatch, self._written()))
        }

    def _is_gap(self, word: str) -> bool:
        return word.lower() in MISSING_NUMBER if self._missing is None else word in self._missing

    def _written(self) -> Iterable[str]:
        return (w for w, stored in zip(self.words, self._stored) if not (stored or self._is_gap(w)))

    def _example(self, test: Callable[[str], Any]) -> str:
        word = next(filter(test, self._written()))
        first = np.isin(
            self._codes, [k for k, own in enumerate(self.words) if own == word]
        ).argmax()
        return f"{word!r} on line {self._lines[first]:,}"

    def _any(self, pattern: str) -> bool:
        return any(map(re.compile(pattern).search, self._written()))

    @cached_property
    def may_be_ticks(self) -> bool:
        """Whether it could be the boxes ticked in a question, as in "1,2"."""
        if self.marks != {","} or not all(map(_TICKED.fullmatch, self._written())):
            return False
        return len({part for word in self._written() for part in word.split(",")}) <= _MOST_TICKS

    def mark(self, evident: set[str], sep: str | None) -> str | None:
        """The column's decimal mark; None if it is not numbers."""
        decimal, refuse = self._request.decimal, self._request.refuse
        if not (self.marks or all(map(is_number, self._written()))):
            return None
        if decimal is not None:
            return decimal if decimal in self.marks else None
        if not self.marks:
            point, comma = (self._example(_NOT_UNDER[mark]) for mark in ",.")
            refuse(
                self.name,
                f"Column {self.name!r} mixes decimal points ({point}) and decimal commas "
                f"({comma}). Correct it, or pass decimal='.' to leave it as text.",
            )
            return None
        if len(self.marks) == 1:
            # Among decimal points, "1,2" is more likely a list than a number.
            is_list = self.marks == {","} and (sep == "," or (self.may_be_ticks and sep != ";"))
            return None if is_list and "." in evident else next(iter(self.marks))
        # Nothing that writes 12.000 for twelve would write 5 for five.
        is_grouped = self._any("[.][0-9][0-9]0$") and self._any("^-?[1-9][0-9]*$")
        if len(evident) == 1 and not (is_grouped and evident == {"."}):
            return next(iter(evident))
        # Where points group thousands, commas mark decimals and so do not separate fields.
        doubtful = "[.,]" if sep != "," or evident or is_grouped else ","
        if not self._any(doubtful):
            return "."
        if sep == ";" and not evident and not self._any("[.]"):
            return ","
        refuse(
            self.name,
            f"In column {self.name!r}, {self._example(re.compile(doubtful).search)} could have "
            "three decimals or a thousands separator. Pass decimal='.' or decimal=','.",
        )
        return None

    def numbers(self, mark: str) -> Any:
        """The column as numbers; None for identifiers that numbers would merge."""
        texts = [
            "nan" if self._is_gap(word) else word if stored else word.translate(_PLAIN[mark])
            for word, stored in zip(self.words, self._stored)
        ]
        values = np.array(texts, dtype=float)
        gaps, largest = np.isnan(values), np.nanmax(np.abs(values), initial=0.0)
        is_whole = not gaps.all() and all(
            text == "nan" or text.lstrip("+-").isdigit() for text in texts
        )
        merges = len(set(values[~gaps])) < len(set(texts) - {"nan"})
        if is_whole and ((merges and self._any("^0[0-9]")) or largest >= 2.0**63):
            return None
        if self._missing is None and "none" in map(str.lower, self.words):
            self._request.warn(
                self.name,
                f"'None' in column {self.name!r} was read as missing. If it means zero, write 0; "
                "if it is a label, pass na_values=['NA'].",
            )
        if not is_whole or (gaps.any() and largest < _LARGEST_EXACT):
            return values[self._codes]
        whole = np.array([0 if gap else int(text) for text, gap in zip(texts, gaps)], np.int64)
        return (
            pd.arrays.IntegerArray(whole, gaps)[self._codes] if gaps.any() else whole[self._codes]
        )

    def _by_word(self, numbers: Any) -> Iterable[tuple[str, Any]]:
        return zip(self.words, numbers[np.unique(self._codes, return_index=True)[1]])

    def warn_of_merging(self, numbers: Any) -> None:
        """If two spellings became one of these numbers. Rounding leaves -0.0 beside 0.0."""
        seen: dict[Any, str] = {}
        for text, value in self._by_word(numbers):
            if not self._is_gap(text) and value and seen.setdefault(value, text) != text:
                self._request.warn(
                    self.name,
                    f"{seen[value]!r} and {text!r} in column {self.name!r} were read as one "
                    f"number. If they are different labels, pass labels=[{self.name!r}].",
                )
                return

    def is_written_as(self, numbers: Any) -> bool:
        """Whether these numbers would print as the cells were typed."""
        pairs = self._by_word(numbers)
        return all(self._is_gap(w) or w == str(number).removesuffix(".0") for w, number in pairs)

    def _spellings(self) -> Any:
        missing = MISSING if self._missing is None else self._missing
        return np.array([np.nan if word in missing else word for word in self.words], object)

    def text(self) -> Any:
        """The cells as they were typed."""
        return self._spellings()[self._codes]

    def labels(self, gaps_in_file: Callable[[], list[str]]) -> Any:
        """The column as booleans if it is TRUE and FALSE, and otherwise as text."""
        missing = MISSING if self._missing is None else self._missing
        present = [word for word in self.words if word not in missing]
        if all(word.lower() in ("true", "false") for word in present):
            truth = np.array([word.lower() == "true" for word in self.words])[self._codes]
            gaps = np.array([word in missing for word in self.words])[self._codes]
            return pd.arrays.BooleanArray(truth, gaps) if gaps.any() else truth
        is_coded = all(len(word) == 2 and word.isalpha() and word.isupper() for word in present)
        if self._missing is None and is_coded and "NA" in self.words:
            self._request.warn(
                self.name,
                f"'NA' in column {self.name!r} was read as missing. If it is a code like "
                f"{present[0]!r}, pass na_values=[].",
            )
        if self._request.matters(self.name) and self.name not in (self._request.groups or ()):
            self._explain_text(gaps_in_file)
        return pd.Series(self._spellings()).array.take(self._codes)  # each is converted only once

    def _explain_text(self, gaps_in_file: Callable[[], list[str]]) -> None:
        """Say why a column that looks like numbers is not."""
        odd: list[str] = []
        for word in (word for word in self._written() if not is_number(word)):
            odd.append(word)
            if len(odd) > _MOST_CODES:
                break
        if not odd:
            return
        is_few = len(odd) <= _MOST_CODES
        n_numbers = sum(map(is_number, self.words)) if is_few else 0
        is_censored = all(word[0] in "<>≤≥" for word in odd)
        is_decorated = all(map(DECORATED.fullmatch, self._written()))
        if n_numbers >= (1 if is_censored else 4 * len(odd)) and (is_censored or not is_decorated):
            codes = list(dict.fromkeys([*odd, *gaps_in_file()]))
            why = (
                f"is not a number. To read it as missing, pass na_values={codes}; but if it is a "
                "value beyond a limit, leaving it out biases the fit"
            )
        elif is_decorated or share_a_unit(self._written()):
            why = "is not a plain number. To use it as a number, write such values plainly"
        else:
            return
        self._request.warn(
            self.name,
            f"Column {self.name!r} was left as text, because {self._example(odd[0].__eq__)} {why}. "
            f"If these are labels, pass labels=[{self.name!r}].",
        )
