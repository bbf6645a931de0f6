"""Checks on the options that the diagnostics take."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from lmmediag.exceptions import LmmediagError

_MOST_LISTED = 40


def unknown_choice(what: str, value: Any, choices: Iterable[Any]) -> LmmediagError:
    """The error for a name that is not among `choices`, with the near matches."""
    names = [str(choice) for choice in choices]
    near = get_close_matches(str(value), names, n=3)
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    return LmmediagError(f"Unknown {what} {value!r}.{hint} Choose from: {listed}.")


def check_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise unknown_choice(what, value, names)


def check_alpha(alpha: Any) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise LmmediagError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")


def check_count(name: str, value: Any, *, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise LmmediagError(f"{name} must be a whole number, at least {minimum}; got {value!r}.")
