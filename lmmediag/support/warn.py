"""Warnings that point at the caller's own line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lmmediag.exceptions import LmmediagError, LmmediagWarning


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside lmmediag, however deep a lazy member was reached."""
    frame: Any = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("lmmediag", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """For a fit that is only being tried: no warning, and a refusal just ends the block."""
    with warnings.catch_warnings(), suppress(LmmediagError):
        warnings.simplefilter("ignore", LmmediagWarning)
        yield
