"""``lmmediag fit``: read the file, fit the model, and print and write the results."""

import argparse
import os
import sys
import warnings
from itertools import combinations
from typing import Any

import pandas as pd

from lmmediag.command.console import as_typed, show, tell, working
from lmmediag.command.options import READING_OPTIONS
from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.formula import Design, build_design
from lmmediag.formula.syntax.parser import parse
from lmmediag.formula.syntax.tokens import tokenize
from lmmediag.formula.table.columns import get_column
from lmmediag.generalized.model import GeneralizedMixedMEModel
from lmmediag.generalized.response import read_link
from lmmediag.io.reading import read_request
from lmmediag.io.request import Request
from lmmediag.mixed.model import MixedMEModel
from lmmediag.output.report_csv import write_csv
from lmmediag.output.summary import Summary
from lmmediag.support.files import check_writable, local_path


def _is_same_file(first: str, second: str) -> bool:
    paths = local_path(first), local_path(second)
    if all(map(os.path.exists, paths)):
        return os.path.samefile(*paths)
    return len({os.path.normcase(os.path.realpath(path)) for path in paths}) == 1


def _check_outputs(options: argparse.Namespace) -> None:
    named = {"--influence": options.influence, "--report": options.report, "--save": options.save}
    outputs = {flag: path for flag, path in named.items() if path is not None}
    for path in outputs.values():
        check_writable(path)
    files = {"the input": options.file, **outputs}
    for (other, taken), (flag, path) in combinations(files.items(), 2):
        if _is_same_file(taken, path):
            raise LmmediagError(f"{flag} {path!r} would overwrite {other}. Choose another name.")


def _check_options(options: argparse.Namespace) -> None:
    if options.family is None and options.link is not None:
        raise LmmediagError("--link goes with --family. Add that, or leave it out.")
    for name in ("reml", "ddf", "calibrate") if options.family else ():
        if getattr(options, name):
            raise LmmediagError(
                f"--{name} is for a continuous response. Leave it out with --family."
            )


def _words(formula: str) -> list[str]:
    """Whatever could name a column. In x.mean() the column is x."""
    words = [token.text.strip("`'\"") for token in tokenize(formula)]
    return [
        ".".join(parts[: k + 1])
        for parts in (w.split(".") for w in words)
        for k in range(len(parts))
    ]


def _request(options: argparse.Namespace) -> Request:
    """With the columns that are needed, and those that serve only as labels."""
    formula, others = parse(options.formula), [options.by, options.index, *(options.cluster or ())]
    factors = [
        part for part in formula.exact if part.label.startswith(("factor(", "as.factor(", "C("))
    ]
    labels = [*formula.groups, *factors]
    numeric = [formula.response, *formula.readings, *formula.amounts, *formula.offsets]
    numeric += [part for part in formula.exact if part not in factors]

    def names(parts: list[Any]) -> set[str]:
        return {name for part in parts for name, called in part.references if not called}

    # In factor(x > 2) it is a number still.
    plain = [part for part in labels if not {*"<>=+-*/%"} & {*part.label} or part.name]
    groups = {*names(plain), *filter(None, others)} - names(
        [*numeric, *(p for p in labels if p not in plain)]
    )
    used = None if formula.has_dot else {*_words(options.formula), *others, options.weights}
    keywords = {name: getattr(options, name) for name in READING_OPTIONS}
    keywords["sep"] = "\t" if options.sep == r"\t" else options.sep
    return Request(**keywords, used=used, groups=groups - {options.weights})


def _labelled(data: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    """The data under the labels of --index, else the file's row names, else 1, 2, ..."""
    column = options.index
    if column is not None and (column in data.columns or column not in data.index.names):
        get_column(data, column, "the file, for --index")
        words = {*_words(options.formula), *(options.cluster or ()), options.weights}
        # Unless it is named, the column must go, or "." would take it for a covariate.
        return data.set_index(column, drop=column not in {*words, options.by})
    if column is not None:
        return data.set_axis(data.index.get_level_values(column))
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None and data.index[0] == 0:
        data = data.set_axis(pd.RangeIndex(1, len(data) + 1))
    return data.rename_axis("case") if data.index.names == [None] else data


def _design(options: argparse.Namespace) -> Design:
    with working("reading"), warnings.catch_warnings(record=True) as caught:
        data = read_request(options.file, _request(options))
    messages, data = [str(warning.message) for warning in caught], _labelled(data, options)
    link = options.family and read_link(options.family, options.link)
    try:
        # Not from_formula, which would offer the formula this module's names.
        design = build_design(
            options.formula,
            data,
            weights=options.weights,
            collinear=options.collinear,
            allow_binary_response=link not in (None, "log"),
            link=link,
        )
    except DataError as error:
        # The reader knows the line, and a way out that needs no Python.
        for message in (each for each in messages if "was left as text" in each):
            if str(error).startswith(message.removeprefix("Column ").partition(" was left")[0]):
                messages.remove(message)
                raise DataError(message) from None
        raise
    finally:
        for message in messages:
            tell("warning", as_typed(message))
    if options.by is not None and options.by not in design.levels:
        get_column(data, options.by, "the file, for --by")
    return design


def _fitted(design: Design, options: argparse.Namespace) -> Any:
    errors = {"cov_type": options.cov_type, "cluster": options.cluster}
    if options.family:
        return GeneralizedMixedMEModel._from_design(design).fit(**errors)
    model = MixedMEModel._from_design(design)
    fit = model.fit_calibrated if options.calibrate else model.fit
    return fit(reml=options.reml, ddf=options.ddf, **errors)


def _influence_table(results: Any, by: str | None) -> pd.DataFrame:
    """statsmodels' columns, then the measures that the flags rest on, then the flags."""
    influence = results.influence(by)
    if hasattr(influence, "flags"):
        flags = influence.flags()
    else:
        flags = (results.outlier_test(by=by)["bonf(p)"] < 0.05).to_frame("outlier")
    table = influence.summary_frame([*influence._default_columns(), *flags.columns[:-1]])
    return table.assign(**{f"flag_{name}": marks.to_numpy() for name, marks in flags.items()})


def _text(summary: Summary) -> str:
    summary.notes = list(map(as_typed, summary.notes))
    return summary.as_text()


def run(options: argparse.Namespace) -> None:
    """Do all that the options ask."""
    _check_options(options)
    _check_outputs(options)
    design = _design(options)
    with working("fitting"):
        results = _fitted(design, options)
        text = _text(results.summary())
    show(text, sys.stdout)
    if options.save is not None:
        results.save(options.save)
    groupings = [] if options.by is None else [options.by]
    for by in (None, *groupings):
        with working(f"leaving out each {by or 'case'}"):
            text = _text(results.influence(by).summary())
        show("\n" + text, sys.stdout)
    with working("writing"):
        if options.influence is not None:
            write_csv(_influence_table(results, options.by), options.influence)
        if options.report is not None:
            results._write_report(options.report, groupings)
