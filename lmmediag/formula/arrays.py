"""Build a design from arrays, pandas objects, or the matrices of patsy and formulaic."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.formula.design import Design, NewData
from lmmediag.formula.encoder import encode_groups, spread
from lmmediag.formula.errors.me_cov import checked_covariance, covariance_block, covariance_labels
from lmmediag.formula.errors.statements import warn_if_shared
from lmmediag.formula.evaluation.rows import any_gap
from lmmediag.formula.matrices.aliasing import Aliasing, Origin
from lmmediag.formula.table.columns import (
    Snapshot,
    float_column,
    get_column,
    kept_rows,
    missing_rows,
)
from lmmediag.formula.table.grouping import Grouping, Levels
from lmmediag.formula.table.weights import positive_rows, read_weights, weight_gaps
from lmmediag.support.arrays import FloatArray
from lmmediag.support.terms import ErrorModel, ErrorSource, RandomTerm
from lmmediag.support.wording import count, listing, suggestion


@dataclass(frozen=True, eq=False)
class _Table:
    """One argument as named columns."""

    what: str
    columns: dict[str, pd.Series]
    n: int
    index: pd.Index | None  # None unless the caller gave labels
    is_named: bool


def design_from_arrays(
    endog: Any,
    exog: Any,
    groups: Any = None,
    *,
    me_cov: Any = None,
    missing: str = "raise",
    weights: Any = None,
) -> Design:
    """The design with a random intercept for each factor in `groups`. No intercept is added."""
    response, fixed = _table(endog, "endog"), _table(exog, "exog")
    if len(response.columns) != 1:
        raise DataError(f"endog must be one column, and has {len(response.columns)}.")
    factors = _group_tables(groups)
    tables = [response, fixed, *factors]
    index = _common_index(tables)
    # Listed by table, since a name may serve in two of them.
    gaps = [(name, missing_rows(c)) for table in tables for name, c in table.columns.items()]
    by_name = {name: any_gap(gap for other, gap in gaps if other == name) for name, _ in gaps}
    if weights is not None:
        weights = read_weights(weights, pd.DataFrame(index=index), "the arrays")
    rows, n_dropped = kept_rows(index, by_name | weight_gaps(weights), None, missing)
    weights, rows = positive_rows(weights, rows, index)
    positions = np.arange(len(index)) if rows is None else rows
    y, x, labels = (_take(part, index, rows) for part in ([response], [fixed], factors))
    matrix, names = _matrix(x, len(positions)), tuple(x)
    groupings = {name: Grouping.of(name, [column]) for name, column in labels.items()}
    errors = _error_model(me_cov, matrix, names)
    data = {name: column.array for name, column in {**x, **y, **labels}.items()}
    kept = index if rows is None else index.take(rows)
    design = Design(
        formula=None,
        endog=_matrix(y, len(positions))[:, 0],
        endog_name=next(iter(y)),
        offset=None,
        exog=matrix,
        names=names,
        term_columns=_term_columns(exog, names),
        index=kept,
        n_dropped=n_dropped,
        used_columns=tuple(data),
        random=tuple(
            RandomTerm(name, g.codes, g.n_levels, ("Intercept",), None)
            for name, g in groupings.items()
        ),
        levels=Levels(groupings),
        errors=errors,
        snapshot=Snapshot(pd.DataFrame(data, index=kept, copy=True), positions, len(index)),
        _encoder=ArrayEncoder(fixed.is_named),
        aliasing=Aliasing.none(names),
        weights=weights,
    ).checked()
    readings = [matrix[:, source.columns[0]] for source in errors.sources]
    warn_if_shared(errors, readings, list(groupings.values()))
    return design


def _matrix_spec(values: Any) -> Any:
    """What patsy or formulaic records of the matrix that it made."""
    return getattr(values, "design_info", None) or getattr(values, "model_spec", None)


def _table(values: Any, what: str) -> _Table:
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    names = getattr(_matrix_spec(values), "column_names", None)
    values = getattr(values, "__wrapped__", values)  # formulaic's ModelMatrix is a proxy
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if isinstance(values, pd.DataFrame):
        names = list(values.columns)
    elif isinstance(values, pd.Series | pd.Index) and values.name is not None:
        names = [values.name]
    try:
        if np.ndim(values) not in (1, 2):
            raise ValueError(f"got {type(values).__name__} with {np.ndim(values)} dimensions")
        frame = pd.DataFrame(values, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be a dense vector or matrix ({error}).") from None
    columns = [column for _, column in frame.items()]
    labels = _default_names(what, columns) if names is None else [str(name) for name in names]
    if len(set(labels)) < len(labels):
        raise DataError(f"{what} repeats a column name: {listing(labels)}. Rename the columns.")
    return _Table(what, dict(zip(labels, columns)), len(frame), index, names is not None)


def _default_names(what: str, columns: list[pd.Series]) -> list[str]:
    """The names that statsmodels gives."""
    if what != "exog":
        stem = "y" if what == "endog" else "Group"
        return [stem] if len(columns) == 1 else [f"{stem}{j + 1}" for j in range(len(columns))]
    names = [f"x{j + 1}" for j in range(len(columns))]
    for j, column in enumerate(columns):
        if (column.dropna() == 1).all():
            return [*names[:j], "const", *names[j:-1]]
    return names


def _group_tables(groups: Any) -> list[_Table]:
    if groups is None:
        return []
    if isinstance(groups, str):
        raise DataError(f"groups must hold a label for each row, such as data[{groups!r}].")
    if not isinstance(groups, Mapping):
        return [_table(groups, "groups")]
    tables = []
    for name, labels in groups.items():
        table = _table(labels, f"groups[{name!r}]")
        if len(table.columns) != 1:
            raise DataError(f"{table.what} must be one column of labels.")
        (column,) = table.columns.values()
        tables.append(_Table(table.what, {str(name): column}, table.n, table.index, True))
    return tables


def _common_index(tables: list[_Table]) -> pd.Index:
    if len({table.n for table in tables}) > 1:
        sizes = ", ".join(f"{table.what} has {table.n:,}" for table in tables)
        raise DataError(f"The numbers of rows differ: {sizes}. Pass the same rows in each.")
    labelled = [(table.what, table.index) for table in tables if table.index is not None]
    for what, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise DataError(
                f"The indexes of {labelled[0][0]} and {what} differ, so their rows may not match. "
                "Give them the same index, or pass .to_numpy() to match rows by position."
            )
    return labelled[0][1] if labelled else pd.RangeIndex(tables[0].n)


def _take(tables: list[_Table], index: pd.Index, rows: Any) -> dict[str, pd.Series]:
    columns = {name: c.set_axis(index) for table in tables for name, c in table.columns.items()}
    return columns if rows is None else {name: c.take(rows) for name, c in columns.items()}


def _matrix(columns: Mapping[str, pd.Series], n: int) -> FloatArray:
    matrix = np.empty((n, len(columns)), order="F")
    for j, (name, column) in enumerate(columns.items()):
        matrix[:, j] = float_column(column, name, "endog and exog")
    return matrix


def _term_columns(exog: Any, names: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    info = _matrix_spec(exog)
    if info is None or tuple(info.column_names) != names:
        return {name: (j,) for j, name in enumerate(names)}
    slices = getattr(info, "term_name_slices", None) or info.term_slices
    return {
        "Intercept" if str(term) == "1" else str(term): tuple(range(len(names))[at])
        for term, at in slices.items()
    }


def _error_model(me_cov: Any, exog: FloatArray, names: tuple[str, ...]) -> ErrorModel:
    if me_cov is None:
        return ErrorModel()
    if isinstance(me_cov, Mapping | pd.Series | pd.DataFrame):
        found = {_position(label, names): label for label in covariance_labels(me_cov, "me_cov")}
        if len(found) < len(me_cov):
            raise DataError("me_cov names one column of exog twice. Keep one.")
        columns = sorted(found)
        covariance = covariance_block(me_cov, [found[j] for j in columns], "me_cov")
    else:
        columns = list(range(len(names)))
        covariance = checked_covariance(_square(me_cov, len(names)), names, "me_cov")
    # A zero that is there only to fill out the matrix declares nothing.
    keep = [k for k in range(len(columns)) if covariance[k, k] or len(columns) < len(names)]
    sources = []
    for j in (columns[k] for k in keep):
        if np.ptp(exog[:, j]) == 0 and covariance[columns.index(j)].any():
            raise DataError(
                f"me_cov gives an error variance to {names[j]!r}, which is constant. Check that "
                f"me_cov is in the order of exog's columns: {listing(names)}."
            )
        observed = float(np.var(exog[:, j], ddof=1)) if len(exog) > 1 else 0.0
        sources.append(ErrorSource(names[j], (j,), "me_cov", observed))
    return ErrorModel(tuple(sources), covariance[keep][:, keep])


def _position(label: Any, names: tuple[str, ...]) -> int:
    if str(label) in names:
        return names.index(str(label))
    if isinstance(label, int | np.integer) and 0 <= label < len(names):
        return int(label)
    raise DataError(
        f"me_cov names {label!r}, which is not a column of exog.{suggestion(label, names)} The "
        f"columns are {listing(names)}."
    )


def _square(me_cov: Any, p: int) -> FloatArray:
    try:
        matrix = np.array(me_cov, float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if matrix.shape not in ((p,), (p, p)) or not np.isfinite(matrix).all():
        raise DataError(
            f"me_cov must be a mapping from names to variances, or finite numbers for all "
            f"{count(p, 'column')} of exog: {p} variances or a {p} × {p} covariance, with zeros "
            f"for exact columns. Its shape is {matrix.shape}."
        )
    return np.diag(matrix) if matrix.ndim == 1 else matrix


@dataclass(frozen=True)
class ArrayEncoder:
    """The `Encoder` of a design that was made from arrays."""

    is_named: bool

    def origins(self, design: Design) -> list[Origin]:
        """A column of zeros and ones is taken for a factor's."""
        are_dummies = ((design.exog == 0) | (design.exog == 1)).all(axis=0)
        own = (frozenset([name]) for name in design.names)
        return [Origin(o) if dummy else Origin(numeric=o) for o, dummy in zip(own, are_dummies)]

    def encode(
        self, design: Design, new_data: Any, factors: Collection[str], groups: Any
    ) -> NewData:
        """New rows in the design's columns and groups."""
        fixed = self._fixed(new_data, design.aliasing.names)
        tables = _new_groups(groups, list(factors), fixed.n) if factors else []
        index = _common_index([fixed, *tables])
        columns = [column for table in (fixed, *tables) for column in table.columns.values()]
        gap = any_gap(map(missing_rows, columns))
        complete = np.ones(fixed.n, bool) if gap is None else ~gap
        rows = np.flatnonzero(complete)
        exog = spread(_matrix(_take([fixed], index, rows), len(rows)), complete)
        if not factors:
            return NewData(exog, None, index, complete)
        labels = {name: [column] for name, column in _take(tables, index, rows).items()}
        codes, unseen = encode_groups(design.levels.groupings, labels, complete)
        terms = tuple((codes[term.factor], None) for term in design.random if term.factor in codes)
        return NewData(exog, None, index, complete, terms, unseen)

    def slope_values(self, design: Design, new_data: Any) -> list[FloatArray | None]:
        """See `Encoder.slope_values`."""
        return [None] * len(design.random)

    def _fixed(self, new_data: Any, names: tuple[str, ...]) -> _Table:
        if isinstance(new_data, pd.Series) and set(names) <= set(map(str, new_data.index)):
            new_data = pd.DataFrame([new_data])
        elif np.ndim(new_data) == 1 and len(names) > 1:
            new_data = np.asarray(new_data)[None]
        table = _table(new_data, "the new exog")
        if self.is_named and isinstance(new_data, pd.DataFrame):
            frame = new_data.set_axis(list(table.columns), axis=1)
            columns = [get_column(frame, name, "the new exog") for name in names]
        else:
            columns = list(table.columns.values())
        if len(columns) != len(names):
            raise DataError(
                f"The new exog has {count(len(columns), 'column')}, and the fit had "
                f"{len(names)}: {listing(names)}."
            )
        return _Table(table.what, dict(zip(names, columns)), table.n, table.index, True)


def _new_groups(groups: Any, names: list[str], n: int) -> list[_Table]:
    if groups is None:
        raise DataError(
            f"The random effects need each new row's group ({listing(names)}). Pass groups=, or "
            "ask for population values."
        )
    tables = _group_tables([groups] * n if np.isscalar(groups) else groups)
    given = {name: table for table in tables for name in table.columns}
    is_named = all(table.is_named for table in tables)
    if set(names) <= given.keys():
        chosen = names
    elif len(given) == len(names) and (len(names) == 1 or not is_named):
        chosen = list(given)
    else:
        raise DataError(f"groups must hold the factors {listing(names)}; got {listing(given)}.")
    return [
        _Table("groups", {name: given[key].columns[key]}, given[key].n, given[key].index, True)
        for name, key in zip(names, chosen)
    ]
