"""Store a system as the call that built it, since its lags reach rows outside the fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.table.columns import Snapshot
from lmmediag.simultaneous.build import build_system
from lmmediag.simultaneous.design import SystemDesign
from lmmediag.storage.archive import Record
from lmmediag.storage.design import dump_data
from lmmediag.storage.rebuilt import dump_variables, load_variables
from lmmediag.storage.tables import load_frame
from lmmediag.storage.values import dump_value, load_value
from lmmediag.support.arrays import IntArray


class Call(NamedTuple):
    """What `from_formula` was given, and the rows that it chose."""

    equations: Any
    identities: Any
    endog: Any
    time: Any
    data: Snapshot
    variables: Scope  # its `kept`, since a scope can pickle a lambda
    positions: IntArray


def _texts(given: Any) -> Any:
    if given is None or isinstance(given, str):
        return given
    return {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else list(given)


def dump_system(call: Call, design: SystemDesign) -> Record:
    """With the rows that any refit left."""
    return {
        **{name: _texts(getattr(call, name)) for name in ("equations", "identities", "endog")},
        "time": dump_value(call.time),
        "data": dump_data(call.data.frame(), [c for e in design.encoders for c in e.used_columns]),
        "variables": dump_variables(call.variables.kept),
        "first_positions": call.positions,
        "positions": design.snapshot.positions,
        "n_dropped": int(design.n_dropped),
        "n_unlagged": int(design.n_unlagged),
    }


def load_system(record: Record, namespace: Mapping[str, Any]) -> tuple[Call, SystemDesign]:
    """The reverse of `dump_system`."""
    data, time = load_frame(record["data"]), load_value(record["time"])
    variables, first = load_variables(record["variables"], namespace), record["first_positions"]
    design = build_system(
        record["equations"],
        data,
        identity_texts=record["identities"],
        endog=record["endog"],
        time=time,
        subset=np.isin(np.arange(len(data)), first),
        missing="drop",
        namespace=variables,
    )
    texts = record["equations"], record["identities"], record["endog"]
    call = Call(*texts, time, Snapshot.of(data, None), Scope(kept=variables), first)
    design = design.take(pd.Index(design.snapshot.positions).get_indexer(record["positions"]))
    return call, replace(design, n_dropped=record["n_dropped"], n_unlagged=record["n_unlagged"])
