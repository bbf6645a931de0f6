"""What the command prints: safe for any console, and with advice as it is typed there."""

import ast
import os
import re
import shlex
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from lmmediag.exceptions import LmmediagError

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = {"±": "+/-", "−": "-", "×": "x", "²": "^2", "…": "..."}
_OPTIONS = (
    "encoding|sep|decimal|header|na_values|sheet|name|labels|weights|family|link|cov_type|cluster"
    "|ddf|collinear"
)
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_TEXT}|\d+|\(\d+(?:, \d+)*\)|\[(?:(?:{_TEXT})(?:, )?)*\]"
# Inside me(), name= is the formula's own.
_KEYWORD = re.compile(rf"me\((?:[^()]|\([^()]*\))*\)|(?<![\w'\"])({_OPTIONS})=({_VALUE})?")
_CALLS = {
    r"\bfit_calibrated\(\)": "--calibrate",
    r"\bfit_calibrated\((.+?)\)": r"--calibrate \1",
    r"\bfit\(((?:reml|cov_type)=.+?)\)": r"\1",
    r"reml=True,? ?(?=ddf)": "--reml ",
    r"reml=True": "--reml",
    r"\bcheck\(\)": "--report",
    r"(?<![\w.])((?:me_sensitivity|refit|outlier_test|envelope|bootstrap|variance_table|fit_ridge"
    r"|pandas\.to_numeric)\([^()]*\))": r"\1 in Python",
}
_PATIENCE = 1.0  # seconds


def flag(keyword: str) -> str:
    """The option for a keyword."""
    return "--" + keyword.replace("_", "-")


def _quoted(value: str) -> str:
    """Also a bare mark, which would be lost in the sentence's own punctuation."""
    return f"'{value}'" if value in (".", ",") else shlex.quote(value)


def _typed(found: re.Match[str]) -> str:
    if found[1] is None:
        return found[0]
    if found[2] is None:
        return flag(found[1])
    value = ast.literal_eval(found[2])
    values = map(str, (value or [""]) if isinstance(value, list | tuple) else [value])
    return " ".join(flag(found[1]) + " ="[each[:1] == "-"] + _quoted(each) for each in values)


def as_typed(message: object) -> str:
    """A message of the library, with its advice as options."""
    text = str(message)
    for call, options in _CALLS.items():
        text = re.sub(call, options, text)
    return _KEYWORD.sub(_typed, text)


def show(text: str, stream: TextIO | None) -> None:
    """Print whatever the console's encoding, and carry on if nobody is reading."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)  # a label must not steer it
    for symbol, spelling in _IN_ASCII.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # Python would otherwise try the buffered text again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise LmmediagError(f"Cannot write the output. {error.strerror}.") from None


def tell(kind: str, message: object) -> None:
    """An error or a warning, on one line."""
    first, *others = (" ".join(line.split()) for line in str(message).strip().split("\n"))
    show(f"lmmediag: {kind}: {first} {'; '.join(others)}".rstrip(), sys.stderr)


@contextmanager
def working(task: str) -> Iterator[None]:
    """On a terminal, show that a long task is still going, and for how long."""
    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        line = ""
        while not done.wait(_PATIENCE):
            line = f"lmmediag: {task}, {time.monotonic() - start:.0f} s"
            print(f"{line}\r", end="", file=sys.stderr, flush=True)
        print(f"{' ' * len(line)}\r" * bool(line), end="", file=sys.stderr, flush=True)

    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    (ticker := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
