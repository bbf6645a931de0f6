"""Build a system from formulas, identities and a data frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FormulaError, LmmediagError
from lmmediag.formula import Design, build_design
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.parser import term_name
from lmmediag.formula.syntax.tokens import tokenize
from lmmediag.formula.table.columns import Snapshot, as_frame, get_column, kept_rows, missing_rows
from lmmediag.simultaneous.design import CONSTANT, SystemDesign
from lmmediag.simultaneous.lags import Lags, evaluate, rows_at
from lmmediag.simultaneous.periods import Calendar
from lmmediag.simultaneous.syntax import Equation, Identity, as_texts, read_equations, read_identity
from lmmediag.simultaneous.system import System
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.wording import count, listing, suggestion, where

# Published accounts are rounded, so an identity may miss by this share of its left side's SD.
_IDENTITY_TOLERANCE = 0.01


class _Variables:
    """The system's variables by name, each with its values and the columns that it reads."""

    def __init__(self, lags: Lags) -> None:
        self.lags = lags
        self.values: dict[str, FloatArray] = {}
        self.columns: dict[str, list[Any]] = {}

    def add(self, name: str, values: FloatArray, *parts: Any) -> None:
        self.values.setdefault(name, values)
        self.columns.setdefault(name, self.lags.scope.columns(*parts))

    def add_equation(self, equation: Equation, design: Design) -> None:
        self.add(design.endog_name, design.endog, equation.formula.response)
        for term in equation.formula.fixed:
            for position in design.term_columns.get(term_name(term), ()):
                self.add(design.names[position], design.exog[:, position], *term)

    def sources(self, endogenous: list[str]) -> dict[Any, str]:
        """The column that makes each endogenous variable so: the first unlagged one it reads."""
        found: dict[Any, str] = {}
        for name in endogenous:
            current = [c for c in self.columns[name] if c not in self.lags.columns]
            if not current:
                raise FormulaError(f"{name!r} is predetermined, so it cannot be endogenous.")
            found.setdefault(current[0], name)
        for name, columns in self.columns.items():
            for column in columns:
                if found.get(column, name) != name:
                    raise FormulaError(
                        f"{name!r} is a function of the endogenous variable {found[column]!r}, "
                        "and the system must be linear in those. Write that variable the same "
                        "way everywhere, as a numeric term of its own."
                    )
        return found


def _endogenous(
    equations: list[Equation], identities: list[Identity], extra: list[str], known: list[str]
) -> list[str]:
    stated = [Expression.parse(tokenize(n)).label if n not in known else n for n in extra]
    for name in stated:
        if name not in known:
            raise FormulaError(
                f"endog names {name!r}, which is not a numeric term of any equation or "
                f"identity.{suggestion(name, known)}"
            )
    left = [e.formula.response.label for e in equations] + [i.left.label for i in identities]
    names = list(dict.fromkeys([*left, *stated]))
    total = len(equations) + len(identities)
    if len(names) != total:
        way_out = (
            "Name in endog= the variables that the system determines but that stand on no left "
            "side, such as the price in a market."
            if len(names) < total
            else "Add an equation for each, such as its regression on the instruments."
        )
        raise FormulaError(
            f"The system has {count(len(names), 'endogenous variable')} ({listing(names)}) and "
            f"needs as many equations and identities, but has {total}. {way_out}"
        )
    return names


def _choose_rows(
    frame: pd.DataFrame, columns: list[Any], has_lags: BoolArray, subset: Any, missing: str
) -> tuple[IntArray, int, int]:
    """The rows to use, and how many were lost to a missing value and to a missing period."""
    if not has_lags.any():
        raise DataError("No row has all its lagged periods in the data. Use shorter lags.")
    gaps = {name: missing_rows(get_column(frame, name)) for name in columns}
    gaps = {name: None if gap is None else gap & has_lags for name, gap in gaps.items()}
    rows, n_dropped = kept_rows(frame.index, gaps, subset, missing)
    rows = np.arange(len(frame)) if rows is None else rows
    if not has_lags[rows].any():
        empty = [name for name, gap in gaps.items() if gap is not None and gap.any()]
        raise DataError(
            f"Every row that has its lagged periods lacks a value of {listing(empty)}. Fill them "
            "in, or leave those columns out of the model."
            if n_dropped
            else "No row in subset has all its lagged periods in the data. Choose later rows."
        )
    return rows[has_lags[rows]], n_dropped, int(np.sum(~has_lags[rows]))


def _assemble(
    names: list[str],
    values: FloatArray,
    designs: list[Design],
    identities: list[Identity],
    index: pd.Index,
) -> System:
    fixed = np.zeros((len(names), len(designs) + len(identities)))
    for g, design in enumerate(designs):
        fixed[names.index(design.endog_name), g] = 1.0
    for g, identity in enumerate(identities, len(designs)):
        left = names.index(identity.left.label)
        fixed[left, g] = 1.0
        for term, weight in identity.terms.items():
            fixed[names.index(CONSTANT if term is None else term.label), g] -= weight
        gap = np.abs(values @ fixed[:, g])
        rounding = 1e-12 * np.abs(values) @ np.abs(fixed[:, g])
        broken = gap > _IDENTITY_TOLERANCE * values[:, left].std() + rounding
        if broken.any():
            raise DataError(
                f"The identity {identity.text!r} fails in {where(broken, index)}, by up to "
                f"{gap.max():.4g}. Correct the data, or add the discrepancy as a term."
            )
    variable = [names.index(name) for design in designs for name in design.names]
    equation = np.repeat(range(len(designs)), [len(design.names) for design in designs])
    return System(values, fixed, np.array(variable), equation)


def _trace_lags(
    names: list[str], found: _Variables, sources: dict[Any, str], lengths: list[int]
) -> tuple[FloatArray, list[str]]:
    """Which variables are lagged copies of endogenous ones, and which hold them otherwise."""
    m, entangled = len(sources), []
    copies = np.zeros((len(lengths), m, len(names)))
    copies[0, :, :m] = np.eye(m)
    for position, name in enumerate(names):
        inner, length = found.lags.columns.get(name, (None, 0))
        if inner is not None and inner.label in names[:m]:
            copies[lengths.index(length), names.index(inner.label), position] = 1.0
        elif any(k and c in sources for c, k in found.lags.reads(found.columns[name])):
            entangled.append(name)
    return copies, entangled


def build_system(
    formulas: Any,
    data: Any,
    *,
    identity_texts: Any,
    endog: Any,
    time: Any,
    subset: Any,
    missing: str,
    namespace: Mapping[str, Any],
) -> SystemDesign:
    """The system on the rows that are complete in every equation and identity."""
    lags, calendar, frame = Lags(Scope()), Calendar(time), as_frame(data)
    equations = read_equations(formulas, lags)
    identities = [read_identity(text, lags) for text in as_texts(identity_texts, "identities")]
    if not len(frame):
        raise DataError("The data has no rows.")
    is_timed = lags.columns or time is not None
    periods = calendar.periods(frame) if is_timed else np.arange(len(frame))
    frame = lags.add_to(frame, periods, namespace)
    terms = {t.label: t for i in identities for t in (i.left, *i.terms) if t is not None}
    parts = [part for e in equations for part in (e.formula.response, *e.formula.exact)]
    frame = lags.scope.bind([*parts, *terms.values()], frame, namespace)
    for label, term in terms.items():
        if not lags.scope.columns(term):
            raise FormulaError(f"{label!r} in an identity is not a column. Write it as a number.")
    columns = lags.scope.columns(*parts, *terms.values())
    lengths = sorted({0} | {length for _, length in lags.reads(columns)})
    has_lags = np.all([rows_at(periods, -length) >= 0 for length in lengths], axis=0)
    rows, n_dropped, n_unlagged = _choose_rows(frame, columns, has_lags, subset, missing)
    used = frame.take(rows)

    found, designs = _Variables(lags), []
    for equation in equations:
        try:
            options: dict[str, Any] = {"namespace": namespace, "keeps_all_columns": True}
            designs.append(build_design(equation.source, used, **options))
        except LmmediagError as error:
            raise type(error)(f"In the equation {equation.name!r}: {error}") from error.__cause__
        found.add_equation(equation, designs[-1])
    for label, term in terms.items():
        found.add(label, evaluate(term, lags.scope, used), term)
    if any(None in identity.terms for identity in identities):
        found.add(CONSTANT, np.ones(len(rows)))
    lags.scope.is_learning = False

    endogenous = _endogenous(equations, identities, as_texts(endog, "endog"), list(found.values))
    sources = found.sources(endogenous)
    names = list(dict.fromkeys([*endogenous, *found.values]))
    values = np.column_stack([found.values[name] for name in names])
    copies, entangled = _trace_lags(names, found, sources, lengths)
    design = SystemDesign(
        system=_assemble(names, values, designs, identities, used.index),
        equations=equations,
        identities=identities,
        variables=names,
        responses=[names.index(design.endog_name) for design in designs],
        index=used.index,
        periods=periods[rows],
        n_dropped=n_dropped,
        n_unlagged=n_unlagged,
        snapshot=Snapshot(used, rows, len(frame)),
        lag_lengths=lengths,
        copies=copies,
        entangled=entangled,
        encoders=designs,
        identity_terms={label: term for label, term in terms.items() if label not in endogenous},
        lags=lags,
        calendar=calendar,
        placeholders={column: used[column].iloc[0] for column in sources},
    )
    if len(set(design.names)) < len(design.names):
        raise FormulaError("Two coefficients would get one name. Name the equations in a mapping.")
    return design
