"""Refuse rows that hold a total, a mean or the like, and would be fitted as cases."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.support.arrays import FloatArray, IntArray

_WORDS = re.compile(
    r"(grand |sub-?)?(totals?|sum|mean|average|avg|median|s\.?d\.?|std\.?( ?dev\w*)?|overall"
    r"|summe|gesamt|insgesamt|mittelwert|durchschnitt|somme|moyenne|totale?|suma|soma|promedio"
    r"|totaal|gemiddelde|summa|razem|итого|всего|среднее|合計|合计|总计|平均)\W*(\(.*\)|n ?=.*)?",
    re.IGNORECASE,
)
_STATISTICS = (
    *("sum", "mean", "standard deviation"),
    *("median", "variance", "standard error", "minimum", "maximum", "count"),
)
_USUAL = 3  # the others must show in two columns
_LAST_ROWS = 12
_MOST_WORDS = 100_000


def _last_place(value: float) -> float:
    return 10.0 ** -len(f"{value:.10f}".rstrip("0").partition(".")[2])


def _chances(value: float, others: FloatArray) -> FloatArray:
    """For each statistic of the others, about how likely a case is to match it as well as this.

    It is 1 where this does not match.
    """
    others, found = others[np.isfinite(others)], np.ones(len(_STATISTICS))
    if len(others) < 3 or not np.ptp(others):
        return found
    sd, n, ends = others.std(ddof=1), len(others), (others.min(), others.max())
    each = others.sum(), others.mean(), sd, np.median(others), sd**2, sd / n**0.5, *ends, n
    is_outside = not ends[0] - sd <= value <= ends[1] + sd
    # 10.00 has lost its zeros, but the cases show how many places there were.
    for place in (_last_place(value), min(map(_last_place, (value, *others[:20])))):
        width = place + 1e-9 * abs(value)
        chance = min(width / sd, 1.0) * (1e-3 if is_outside and n > 4 else 1.0)
        found[np.abs(value - np.array(each)) <= width / 2] = chance
    # A value that many cases have is often their median or an extreme.
    found[_USUAL:] = np.maximum(found[_USUAL:], np.mean(others == value))
    return found


def _likeliest(numbers: Sequence[FloatArray], row: int, body: slice) -> tuple[float, str]:
    """The statistic that this row is most surely, and the chance that a case would seem so."""
    total, matches, misses = np.ones(len(_STATISTICS)), np.zeros(len(_STATISTICS)), 0
    for column in (column for column in numbers if np.isfinite(column[row])):
        own = _chances(float(column[row]), column[body])
        total, matches, misses = total * own, matches + (own < 1), misses + (own.min() == 1)
        if (total.min() < 1e-12 and matches.max() > 1) or misses > 2 + len(numbers) // 500:
            break
    total[_USUAL:][matches[_USUAL:] < 2] = 1.0
    return float(total.min()), _STATISTICS[total.argmin()]


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", label))


def _stands_apart(labels: Any, row: int, body: slice) -> bool:
    """Whether its label is unlike the cases': blank, alone among repeats, or of another form."""
    label, others = labels[row], pd.Series(labels[body][-2000:])
    if not isinstance(label, str):
        return bool(others.notna().all())
    kinds = others.dropna().unique()
    is_alone = 2 * len(kinds) <= len(others) and "0" not in _shape(label)  # s9 follows s8
    return label not in kinds and (is_alone or _shape(label) not in map(_shape, kinds))


def _candidates(n: int) -> Iterator[tuple[int, slice]]:
    """Each row near an end, with the rows that it might sum up."""
    yield 0, slice(1, None)
    yield from ((row, slice(row)) for row in range(max(n - _LAST_ROWS, 2), n))


def _refuse(line: int, why: str, otherwise: str) -> DataError:
    return DataError(
        f"Line {line:,} {why}, and would be fitted as one more case. Delete it and any like it, or "
        f"{otherwise} if it is a case."
    )


def reject_summary_rows(
    columns: Sequence[Any], words: Mapping[int, list[str]], lines: IntArray
) -> None:
    """They show by their label, their place or their values. `words` has each text column's."""
    numbers = [c for c in columns if isinstance(c, np.ndarray) and c.dtype.kind in "if"]
    texts = [columns[j] for j in list(words)[:3]]
    for row, body in _candidates(len(lines)) if len(lines) > 2 else ():
        if not any(np.isfinite(column[row]) for column in numbers):
            continue
        label = next((own[row] for own in texts if isinstance(own[row], str)), "")
        is_apart = any(_stands_apart(own, row, body) for own in texts)
        is_new = bool(texts) and not any((own[body][-2000:] == label).any() for own in texts)
        is_last = row == len(lines) - 1
        if is_new and _WORDS.fullmatch(label) and (is_apart or is_last) and label != "SD":
            raise _refuse(lines[row], f"is labelled {label!r}", "give it another label")
        is_alone = is_last and not texts
        is_novel = is_new and "0" not in _shape(label)
        chance, what = (
            _likeliest(numbers, row, body) if is_apart or is_novel or is_alone else (1, "")
        )
        if chance < (1e-2 if is_apart else 1e-5):
            why = f"holds the {what} of the other rows"
            raise _refuse(lines[row], why, "move it in among them")
        has_gap = (
            row > 0 and lines[row] > lines[row - 1] + 1 and lines[row - 1] - lines[0] == row - 1
        )
        if has_gap and is_apart and len({*texts[0][row:]}) == len(lines) - row:
            raise _refuse(
                lines[row], "stands apart below the table", "remove the blank line above it"
            )

    for own, labels in zip(texts, words.values()):  # a subtotal under each group
        for label in filter(_WORDS.fullmatch, labels if len(labels) < _MOST_WORDS else ()):
            row = int((own == label).argmax())
            if _likeliest(numbers, row, slice(row))[0] < 0.05:
                raise _refuse(lines[row], f"is labelled {label!r}", "give it another label")
