"""The ``lmmediag`` command: from a file and a formula to a summary, a table and a report."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NoReturn, TextIO

import pandas as pd

from lmmediag._version import __version__
from lmmediag.exceptions import LmmediagError, LmmediagWarning
from lmmediag.formula import build_design
from lmmediag.formula.syntax.tokens import tokenize
from lmmediag.formula.table.columns import get_column
from lmmediag.io import read_table
from lmmediag.mixed.display.report import write_report
from lmmediag.mixed.influence.results import MixedMEInfluence
from lmmediag.mixed.model import MixedMEModel
from lmmediag.output.report_csv import write_csv
from lmmediag.support.files import check_writable, local_path

__all__: list[str] = []

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130
_READING_OPTIONS: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "of a text file that is not Unicode, such as cp1250"},
    "sep": {"metavar": "CHAR", "help": r"the character between fields; \t for a tab"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: . or ,"},
    "header": {
        "metavar": "LINE",
        "type": int,
        "action": "append",
        "help": "the line of column names, from 1; repeat it for lines of units to skip",
    },
    "na_values": {
        "metavar": "TEXT",
        "action": "append",
        "help": "what stands for a missing value, in place of the usual spellings; repeatable",
    },
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "name": {"metavar": "NAME", "help": "the data frame in an .RData file"},
}
_KEYWORD = re.compile(rf"(?<![\w'\"])({'|'.join(_READING_OPTIONS)})=(?=(['\d\[])?)")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = {"±": "+/-", "−": "-", "×": "x", "²": "^2", "…": "..."}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and ": -" not in message:
            message += ". Put the formula in quotes"
        _tell("error", f"{message}. See 'lmmediag fit --help'.")
        raise SystemExit(_MISUSED)

    def _print_message(self, message: str, file: Any = None) -> None:
        _print(message.rstrip("\n"), file)


def _parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would be broken by tomorrow's option.
    parser = _Parser(
        prog="lmmediag",
        description="Linear mixed models with measurement error, and their diagnostics.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lmmediag {__version__}")
    fit = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        help="fit a model to a file, and print its summary and the flagged cases",
        description="Fit a model to a file, and print its summary and the flagged cases.",
        epilog="A formula is code: run only those from someone you trust.",
        allow_abbrev=False,
    )
    add = fit.add_argument
    add("file", metavar="FILE", help="a CSV, TSV, xlsx, Parquet, Stata, .rds or .RData file")
    add("formula", metavar="FORMULA", help='such as "y ~ w + me(x, var=0.5) + (1|g)", in quotes')
    add("--reml", action="store_true", help="use the restricted likelihood; the default is ML")
    add("--weights", metavar="COLUMN", help="give each row the precision in this column")
    add("--index", metavar="COLUMN", help="label the cases by this column, not by number from 1")
    add("--by", metavar="COLUMN", help="also leave out each group of this column in turn")
    add("--influence", metavar="OUT.csv", help="write each case's measures (with --by, group's)")
    add("--report", metavar="OUT.html", help="write a self-contained page with tables and plots")
    reading = fit.add_argument_group("reading the file", "Needed only where a message asks.")
    for name, settings in _READING_OPTIONS.items():
        reading.add_argument(_flag(name), **settings)
    return parser


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _as_flags(message: object) -> str:
    """A message of `read_table`, with its keywords as they are typed here."""
    return _KEYWORD.sub(lambda found: _flag(found[1]) + " " * bool(found[2]), str(message))


def _print(text: str, stream: TextIO | None) -> None:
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


def _tell(kind: str, message: object) -> None:
    first, *others = (" ".join(line.split()) for line in str(message).strip().split("\n"))
    _print(f"lmmediag: {kind}: {first} {'; '.join(others)}".rstrip(), sys.stderr)


def _is_same_file(first: str, second: str) -> bool:
    paths = local_path(first), local_path(second)
    if all(map(os.path.exists, paths)):
        return os.path.samefile(*paths)
    return len({os.path.normcase(os.path.realpath(path)) for path in paths}) == 1


def _check_outputs(options: argparse.Namespace) -> None:
    named = {"--influence": options.influence, "--report": options.report}
    outputs = {flag: path for flag, path in named.items() if path is not None}
    for path in outputs.values():
        check_writable(path)
    files = {"the input": options.file, **outputs}
    for (other, taken), (flag, path) in combinations(files.items(), 2):
        if _is_same_file(taken, path):
            raise LmmediagError(f"{flag} {path!r} would overwrite {other}. Choose another name.")


def _read(options: argparse.Namespace) -> pd.DataFrame:
    keywords = {name: getattr(options, name) for name in _READING_OPTIONS}
    if options.sep == r"\t":
        keywords["sep"] = "\t"
    with warnings.catch_warnings(record=True) as caught:
        try:
            data = read_table(options.file, **keywords)
        except LmmediagError as error:
            raise LmmediagError(_as_flags(error)) from None
    for warning in caught:
        _tell("warning", _as_flags(warning.message))
    return data


def _labelled(data: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    """The data under the labels of --index, else the file's row names, else 1, 2, ..."""
    column = options.index
    if column is not None and (column in data.columns or column not in data.index.names):
        get_column(data, column, "the file, for --index")
        words = {token.text.strip("`'\"") for token in tokenize(options.formula)}
        # Unless it is named, the column must go, or "." would take it for a covariate.
        return data.set_index(column, drop=column not in {*words, options.by})
    if column is not None:
        return data.set_axis(data.index.get_level_values(column))
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None and data.index[0] == 0:
        data = data.set_axis(pd.RangeIndex(1, len(data) + 1))
    return data.rename_axis("case") if data.index.names == [None] else data


def _influence_table(influence: MixedMEInfluence) -> pd.DataFrame:
    """statsmodels' columns, then the measures that the flags rest on, then the flags."""
    flags = influence.flags()
    table = influence.summary_frame([*influence._default_columns(), *flags.columns[:-1]])
    return table.assign(**{f"flag_{name}": marks.to_numpy() for name, marks in flags.items()})


def _fit(options: argparse.Namespace) -> None:
    _check_outputs(options)
    data = _labelled(_read(options), options)
    # Not from_formula, which would offer the formula this module's names.
    design = build_design(options.formula, data, weights=options.weights)
    if options.by is not None and options.by not in design.levels:
        get_column(data, options.by, "the file, for --by")
    results = MixedMEModel._from_design(design).fit(reml=options.reml)
    _print(results.summary().as_text(), sys.stdout)
    groupings = [] if options.by is None else [options.by]
    for by in (None, *groupings):
        influence = results.influence(by)
        _print("\n" + influence.summary().as_text(), sys.stdout)
    if options.influence is not None:
        write_csv(_influence_table(influence), options.influence)
    if options.report is not None:
        write_report(results, options.report, groupings)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", LmmediagWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            _fit(_parser().parse_args(arguments))
        except LmmediagError as error:
            _tell("error", error)
        except MemoryError:
            _tell("error", "Out of memory. Use fewer rows or terms, or a larger machine.")
        except KeyboardInterrupt:
            _tell("error", "Interrupted.")
            return _INTERRUPTED
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            _tell(
                "error",
                f"Unexpected {type(error).__name__}: {error}. For a traceback to report, run "
                "'python -X dev -m lmmediag' with the same arguments.",
            )
        else:
            return 0
    return _FAILED
