"""The command's arguments."""

import argparse
from typing import Any, NoReturn

from lmmediag._version import __version__
from lmmediag.command.console import flag, show, tell

_MISUSED = 2
READING_OPTIONS: dict[str, dict[str, Any]] = {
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
    "labels": {
        "metavar": "COLUMN",
        "action": "append",
        "help": "keep this column as it was typed; grouping columns always are; repeatable",
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and ": -" not in message:
            message += ". Put the formula in quotes"
        tell("error", f"{message}. See 'lmmediag fit --help'.")
        raise SystemExit(_MISUSED)

    def _print_message(self, message: str, file: Any = None) -> None:
        show(message.rstrip("\n"), file)


def parser() -> argparse.ArgumentParser:
    """Of the whole command line."""
    # An abbreviation that works today would be broken by tomorrow's option.
    whole = _Parser(
        prog="lmmediag",
        description="Mixed models with measurement error, and their diagnostics.",
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=f"lmmediag {__version__}")
    fit = whole.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        help="fit a model to a file, and print its summary and the influential cases",
        description="Fit a model to a file, and print its summary and the influential cases.",
        epilog="A formula is code: run only those from someone you trust.",
        allow_abbrev=False,
    )
    add = fit.add_argument
    add("file", metavar="FILE", help="a table in any common format; - is standard input")
    add("formula", metavar="FORMULA", help='such as "y ~ w + me(x, var=0.5) + (1|g)", in quotes')
    add("--reml", action="store_true", help="use the restricted likelihood; the default is ML")
    add("--family", choices=("binomial", "poisson"), help="for a yes/no or a count response")
    add("--link", choices=("logit", "probit", "log"), help="with --family")
    add("--weights", metavar="COLUMN", help="each row's precision, or a proportion's trials")
    add("--calibrate", action="store_true", help="fit by regression calibration")
    add(
        "--cov-type",
        choices=("sandwich", "cluster", "information"),
        default="sandwich",
        help="the standard errors",
    )
    add("--cluster", metavar="COLUMN", action="append", help="with --cov-type cluster; repeatable")
    add(
        "--ddf",
        choices=("satterthwaite", "kenward-roger"),
        help="degrees of freedom for few groups",
    )
    add("--collinear", choices=("raise", "drop"), default="raise", help="for a redundant column")
    add("--index", metavar="COLUMN", help="label the cases by this column, not by number from 1")
    add("--by", metavar="COLUMN", help="also leave out each group of this column in turn")
    add("--influence", metavar="OUT.csv", help="write each case's measures (with --by, group's)")
    add("--report", metavar="OUT.html", help="write a self-contained page with tables and plots")
    add("--save", metavar="OUT", help="write the fit, for lmmediag.load() in Python")
    reading = fit.add_argument_group("reading the file", "Needed only where a message asks.")
    for name, settings in READING_OPTIONS.items():
        reading.add_argument(flag(name), **settings)
    return whole
