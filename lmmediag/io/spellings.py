"""How numbers and missing values are spelt in cells."""

import re
from collections.abc import Iterable

# Pasted from typeset text, or written by a spreadsheet in a French or Swiss locale.
GROUPING = " \u00a0\u202f\u2009'’"
MINUS = "−–"


def _number(mark: str, thousands: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{thousands}{GROUPING}][0-9]{{3}})+"
    indian = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    whole = f"(?:[0-9]+|{grouped}{indian})"
    digits = f"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"[-+{MINUS}]?(?:{digits}|[Ii]nf|INF|[Ii]nfinity)"


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
ANY_NUMBER = re.compile(f"(?:{'|'.join(NUMBER.values())})")
# Censored, bracketed, or with a unit or a trailing sign: what is meant cannot be told.
_UNIT = "(?: [^\\W\\d_]{1,8}| ?°[CF]?|[kmµμnc]?[glLms]|min|h|lbs?|oz|yrs?)[²³]?(?:/[^\\W_]{1,5})?"
_SPREAD = f" ?(?:±|[+]/?-) ?{ANY_NUMBER.pattern}"
DECORATED = re.compile(
    f"[<>≤≥~(]?=? ?[$€£]? ?{ANY_NUMBER.pattern}(?: ?[-%)*$€£]?|{_UNIT}|{_SPREAD})"
)
_AFFIXED = re.compile(f"(\\D*?)({ANY_NUMBER.pattern})((?: ?[^\\W\\d_](?!.*\\d{{4}}).*)?)")

# These are missing in any column.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "."}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#NV"}
)
# In a column of labels these may be labels: "None" is a treatment, "Na" an element, "-" a sign.
MISSING_NUMBER = frozenset(
    {spelling.lower() for spelling in MISSING}
    | {"none", "n.a.", "n.a", "-nan", "missing", "-", "--", "---", "–", "—", "..", "...", "?"}
)


def is_number(cell: str) -> bool:
    """Whether a cell reads as a number with either decimal mark."""
    return ANY_NUMBER.fullmatch(cell) is not None


def share_a_unit(cells: Iterable[str]) -> bool:
    """Whether all are numbers with the same words around them, and not identifiers such as S01."""
    units, count = set(), 0
    for cell in cells:
        found = _AFFIXED.fullmatch(cell)
        if not found or not (found[3] or found[1][-1:] == " "):
            return False
        units.add((found[1], found[3]))
        if len(units) > 1:
            return False
        count += bool(found[3]) or not found[2].isdigit()
    return count > 2


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a missing one."""
    return not is_number(cell) and cell.lower() not in MISSING_NUMBER
