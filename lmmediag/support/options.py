"""Checks on the options that the diagnostics take."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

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


def check_flags(**flags: Any) -> None:
    """Refuse what Python would only take for True or False, such as "no" or NaN."""
    for name, value in flags.items():
        if value is not None and not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
            raise LmmediagError(f"{name} must be True or False; got {value!r}.")


def check_number(name: str, value: Any) -> None:
    """Refuse anything but None or a number."""
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Real) or value != value
    ):
        raise LmmediagError(f"{name} must be a number; got {value!r}.")


def check_workers(n_jobs: Any, progress: Any) -> None:
    """Refuse bad options for repeated fits, even where none turn out to be needed."""
    check_flags(progress=progress)
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0
    ):
        raise LmmediagError(
            "n_jobs must be a number of workers, -1 for every core, or None to follow "
            f"joblib.parallel_config; got {n_jobs!r}."
        )
