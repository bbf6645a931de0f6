"""Store what a design needs to put new data into its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmmediag.formula import Design
from lmmediag.formula.arrays import ArrayEncoder
from lmmediag.formula.design import Encoder
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.matrices.layout import Coding, FactorCoding, Layout, NumericCoding
from lmmediag.formula.syntax.parser import Variable, parse
from lmmediag.formula.table.columns import Snapshot
from lmmediag.storage.archive import Record
from lmmediag.storage.relearning import LoadedEncoder, RefitEncoder, predictors
from lmmediag.storage.tables import dump_frame, dump_labels, load_frame, load_index
from lmmediag.storage.variables import dump_variable, load_variable


def dump_encoder(design: Design) -> Record:
    """The levels, contrasts, variables and rows that give the formula its meaning."""
    encoder = design._encoder
    if isinstance(encoder, ArrayEncoder):
        return {"named_columns": encoder.is_named}
    assert isinstance(encoder, FormulaEncoder)
    variables = {name: dump_variable(value) for name, value in encoder.namespace.items()}
    if isinstance(encoder, LoadedEncoder):
        dot, not_stored = encoder.dot, encoder.not_stored
    else:
        references = (r for part in predictors(encoder.formula) for r in part.references)
        bindings = (encoder.scope.bindings[reference] for reference in references)
        used = dict.fromkeys(binding.key for binding in bindings if binding.place == "caller")
        dot = _dot_columns(design, encoder)
        not_stored = tuple(name for name in used if variables[name] is None)
    first_rows = None
    if isinstance(encoder, RefitEncoder) and encoder.first_rows is not design.snapshot:
        frame = encoder.first_rows.frame()
        used_part = frame.loc[:, [name in design.used_columns for name in frame.columns]]
        first_rows = dump_frame(used_part, design.used_columns)[0]
    return {
        "dot": list(dot),
        "codings": list(map(_dump_coding, encoder.codings.values())),
        "variables": [
            [name, record]
            for name, record in variables.items()
            if record is not None and name not in not_stored
        ],
        "not_stored": list(not_stored),
        "first_rows": first_rows,
        "first_format": isinstance(encoder, LoadedEncoder) and encoder.is_first_format,
    }


def _dot_columns(design: Design, encoder: FormulaEncoder) -> tuple[str, ...]:
    """The columns that "." stood for, which may be more or fewer than a file will hold."""
    formula = encoder.formula
    if not formula.has_dot:
        return ()
    roles = [formula.response, *formula.readings, *formula.offsets, *formula.groups]
    taken = set(encoder.scope.columns(*roles, *formula.amounts))
    taken.add(design.weights and design.weights.column)
    free = tuple(str(name) for name in design.data.columns if name not in taken)
    # The caller's own per-row variables were added as last columns, and are not among them.
    guesses = (free[:size] for size in range(len(free), -1, -1))
    return next(dot for dot in guesses if parse(str(design.formula), dot) == formula)


def _dump_coding(coding: Coding) -> Record:
    if isinstance(coding, NumericCoding):
        spans = bool(coding.spans_intercept)
        return {"term": coding.label, "suffixes": list(coding.suffixes), "spans_intercept": spans}
    matrix, suffixes = coding.contrasts or (None, None)
    levels = dump_labels(coding.levels, f"the factor {coding.label!r}")
    return {"term": coding.label, "levels": levels, "contrasts": matrix, "suffixes": suffixes}


def _load_coding(record: Record) -> Coding:
    if "levels" not in record:
        return NumericCoding(record["term"], tuple(record["suffixes"]), record["spans_intercept"])
    contrasts = None
    if record["contrasts"] is not None:
        contrasts = np.asarray(record["contrasts"], float), record["suffixes"]
    return FactorCoding(record["term"], load_index(record["levels"]), contrasts)


def load_encoder(
    record: Record, text: str | None, data: Snapshot, namespace: Mapping[str, Any]
) -> Encoder:
    """The reverse of `dump_encoder`. `namespace` supplies only what could not be stored."""
    if text is None:
        return ArrayEncoder(record["named_columns"])
    dot, not_stored = tuple(record["dot"]), tuple(record["not_stored"])
    is_first_format = record.get("first_format", True)
    formula = parse(text, dot, as_first_release=is_first_format)
    variables: list[Variable] = [*formula.exact, *formula.mismeasured]
    by_label = {coding["term"]: coding for coding in record["codings"]}
    codings = {variable: _load_coding(by_label[variable.label]) for variable in variables}
    kept = {name: load_variable(stored) for name, stored in record["variables"]}
    kept.update({name: namespace[name] for name in not_stored if name in namespace})
    first_rows = data
    if record["first_rows"] is not None:
        first_rows = Snapshot.of(load_frame(record["first_rows"]), None)
    return LoadedEncoder(
        formula=formula,
        scope=Scope(kept=kept),
        codings=codings,
        fixed=Layout(formula.fixed, codings, 0),
        slopes=tuple(Layout(bar.terms, codings, 0) for bar in formula.bars),
        not_row_wise=frozenset(),
        first_rows=first_rows,
        dot=dot,
        not_stored=not_stored,
        is_first_format=is_first_format,
    )
