"""The ``lmmediag`` command: from a file and a formula to a summary, a table and a report."""

import sys
import warnings
from collections.abc import Sequence

__all__: list[str] = []

_FAILED, _INTERRUPTED = 1, 130


def _run(arguments: Sequence[str] | None) -> int:
    from lmmediag.command.console import as_typed, tell
    from lmmediag.command.options import parser
    from lmmediag.exceptions import LmmediagError, LmmediagWarning

    warnings.simplefilter("default", LmmediagWarning)
    warnings.showwarning = lambda message, *_, **__: tell("warning", as_typed(message))
    try:
        options = parser().parse_args(arguments)
        from lmmediag.command.fit import run

        run(options)
    except LmmediagError as error:
        tell("error", as_typed(error))
    except MemoryError:
        tell("error", "Out of memory. Use fewer rows or terms, or a larger machine.")
    except Exception as error:
        # A compiled module that is interrupted while it loads reports that as another error.
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if sys.flags.dev_mode:
            raise
        tell(
            "error",
            f"Unexpected {type(error).__name__}: {error}. For a traceback to report, run "
            "'python -X dev -m lmmediag' with the same arguments.",
        )
    else:
        return 0
    return _FAILED


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    try:  # every slow import is inside, so that Ctrl-C prints no traceback
        with warnings.catch_warnings():
            return _run(arguments)
    except KeyboardInterrupt:
        print("lmmediag: error: Interrupted.", file=sys.stderr)
        return _INTERRUPTED
