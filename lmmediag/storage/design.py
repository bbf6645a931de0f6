"""Store a design: its arrays and labels in the caller's units, and the data of the fit."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import LmmediagWarning
from lmmediag.formula import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.formula.table.columns import Snapshot
from lmmediag.formula.table.grouping import Grouping, Levels
from lmmediag.formula.table.weights import Weights
from lmmediag.storage.archive import Record
from lmmediag.storage.encoder import dump_encoder, load_encoder
from lmmediag.storage.tables import dump_frame, dump_labels, load_frame, load_index
from lmmediag.storage.values import dump_value, load_value
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.terms import ErrorModel, ErrorSource, Pairing, RandomTerm
from lmmediag.support.warn import warn_at_caller


def dump_data(frame: pd.DataFrame, needed: Collection[Any]) -> Record:
    """The caller's table, with a warning for the columns that have to be left out."""
    data, left_out = dump_frame(frame, needed)
    if left_out:
        warn_at_caller(
            f"These columns cannot be stored and are left out: {', '.join(left_out)}. The fit does "
            "not use them. To keep one for influence(by=), convert it to text or numbers.",
            LmmediagWarning,
        )
    return data


def dump_design(design: Design) -> Record:
    """Its arrays, labels and data."""
    data = dump_data(design.data, design.used_columns)  # first, as its errors name the column
    return {
        "formula": design.formula,
        "response": {
            "name": design.endog_name,
            "values": design.endog,
            "offset": design.offset,
            "levels": design.endog_levels and list(map(dump_value, design.endog_levels)),
            "link": design.link,
            "trials": design.trials,
        },
        "fixed": {
            "names": list(design.names),
            "values": design.exog,
            "terms": [[term, list(map(int, at))] for term, at in design.term_columns.items()],
            "aliasing": {**vars(design.aliasing), "names": list(design.aliasing.names)},
            "collinear": design.collinear,
        },
        "factors": list(map(_dump_grouping, design.levels.groupings.values())),
        "random": [
            {"factor": term.factor, "names": list(term.columns), "values": term.values}
            for term in design.random
        ],
        "errors": {
            "sources": list(map(_dump_source, design.errors.sources)),
            "covariance": design.errors.covariance,
            "pairings": [pairing._asdict() for pairing in design.errors.pairings],
        },
        "weights": design.weights and design.weights._asdict(),
        "data": data,
        "used_columns": list(map(dump_value, design.used_columns)),
        "positions": design.snapshot.positions,
        "n_given": int(design.snapshot.n_given),
        "n_dropped": int(design.n_dropped),
        "encoding": dump_encoder(design),
    }


def _dump_grouping(grouping: Grouping) -> Record:
    parts = [
        {"levels": dump_labels(levels, f"the factor {grouping.name!r}"), "codes": members}
        for levels, members in zip(grouping.parts, grouping.members)
    ]
    return {"name": grouping.name, "codes": grouping.codes, "parts": parts}


def _dump_source(source: ErrorSource) -> Record:
    return {
        "name": source.name,
        "columns": list(map(int, source.columns)),
        "origin": source.origin,
        "observed_variance": float(source.observed_variance),
        "loadings": source.loadings,
        "row_scale": source.row_scale,
        "groups": source.groups,
        "by": source.by,
        "df": None if source.df is None else float(source.df),
        "readings": source.readings,
        "occasions": source.occasions,
        "slopes": [[int(term), loadings] for term, loadings in source.slopes],
    }


def numbers(stored: Any, *shape: int) -> FloatArray:
    """A stored array that must be finite and of this shape."""
    values = np.asarray(stored, float)
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError("an array has the wrong shape, or values that are not finite")
    return values


def _optional(stored: Any, *shape: int) -> FloatArray | None:
    return None if stored is None else numbers(stored, *shape)


def _codes(stored: Any, length: int, limit: int) -> IntArray:
    """Compiled code takes these as positions without checking them."""
    codes = np.asarray(stored).astype(np.intp, casting="same_kind", copy=False)
    if codes.shape != (length,) or (length and not 0 <= codes.min() <= codes.max() < limit):
        raise ValueError("some codes are out of range")
    return codes


def _load_grouping(record: Record, n: int) -> Grouping:
    size = len(record["parts"][0]["codes"])
    parts = tuple(load_index(part["levels"]) for part in record["parts"])
    members = (_codes(p["codes"], size, len(levels)) for p, levels in zip(record["parts"], parts))
    return Grouping(record["name"], _codes(record["codes"], n, size), parts, tuple(members))


def _load_term(record: Record, groupings: Mapping[str, Grouping]) -> RandomTerm:
    grouping, names = groupings[record["factor"]], tuple(record["names"])
    values = _optional(record["values"], len(grouping.codes), len(names))
    return RandomTerm(grouping.name, grouping.codes, grouping.n_levels, names, values)


def _load_source(record: Record, n: int, n_fixed: int) -> ErrorSource:
    columns = _codes(record["columns"], len(record["columns"]), n_fixed)
    occasions: Any = record.get("occasions")
    return ErrorSource(
        name=record["name"],
        columns=tuple(columns.tolist()),
        origin=record["origin"],
        observed_variance=float(record["observed_variance"]),
        loadings=_optional(record["loadings"], n, len(columns)),
        row_scale=_optional(record["row_scale"], n),
        groups=None if record["groups"] is None else _codes(record["groups"], n, n),
        by=record["by"],
        df=record["df"],
        readings=_optional(record.get("readings"), n),
        occasions=_optional(occasions, n, *np.shape(occasions)[-1:]),
        slopes=tuple(
            (int(term), numbers(loadings, n, np.shape(loadings)[-1]))
            for term, loadings in record.get("slopes", ())
        ),
    )


def _load_aliasing(record: Record | None, names: tuple[str, ...]) -> Aliasing:
    if record is None:
        return Aliasing.none(names)
    every = tuple(record["names"])
    null = numbers(record["null"], len(every), len(every) - len(names))
    return Aliasing(every, _codes(record["kept"], len(names), len(every)), null)


def _load_weights(record: Record | None, n: int) -> Weights | None:
    if record is None:
        return None
    values = numbers(record["values"], n)
    if values.min() <= 0:
        raise ValueError("some weights are not positive")
    return Weights(values, record["column"], int(record["n_zero"]))


def load_design(record: Record, namespace: Mapping[str, Any]) -> Design:
    """The reverse of `dump_design`. Nothing in the formula is run here."""
    data, response, fixed = load_frame(record["data"]), record["response"], record["fixed"]
    n, names = len(data), tuple(fixed["names"])
    if n <= len(names):
        raise ValueError("it has no more rows than coefficients")
    positions = _codes(record["positions"], n, np.iinfo(np.intp).max)
    least = max(n + record["n_dropped"], int(positions.max()) + 1)
    snapshot = Snapshot(data, positions, max(record.get("n_given", 0), least))
    aliasing = _load_aliasing(fixed.get("aliasing"), names)
    groupings = {factor["name"]: _load_grouping(factor, n) for factor in record["factors"]}
    sources = tuple(_load_source(source, n, len(names)) for source in record["errors"]["sources"])
    covariance = numbers(record["errors"]["covariance"], len(sources), len(sources))
    levels = response.get("levels")
    pairings = record["errors"].get("pairings", ())
    encoder = load_encoder(record["encoding"], record["formula"], snapshot, namespace)
    if isinstance(encoder, FormulaEncoder) and encoder.fixed.names != aliasing.names:
        raise ValueError("the formula does not give the coefficients' names")
    return Design(
        formula=record["formula"],
        endog=numbers(response["values"], n),
        endog_name=response["name"],
        offset=_optional(response["offset"], n),
        exog=np.asfortranarray(numbers(fixed["values"], n, len(names))),
        names=names,
        term_columns={term: tuple(columns) for term, columns in fixed["terms"]},
        index=data.index,
        n_dropped=record["n_dropped"],
        used_columns=tuple(map(load_value, record["used_columns"])),
        random=tuple(_load_term(term, groupings) for term in record["random"]),
        levels=Levels(groupings),
        errors=ErrorModel(sources, covariance, tuple(Pairing(**each) for each in pairings)),
        snapshot=snapshot,
        _encoder=encoder,
        aliasing=aliasing,
        collinear=fixed.get("collinear", None if record["formula"] is None else "raise"),
        weights=_load_weights(record.get("weights"), n),
        endog_levels=levels and (load_value(levels[0]), load_value(levels[1])),
        link=response.get("link"),
        trials=_optional(response.get("trials"), n),
    )
