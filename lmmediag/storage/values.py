"""Labels and other plain Python values as JSON, each coming back with its own type."""

import datetime as dt
import math
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from lmmediag.support.memory import require_memory


class Unstorable(Exception):
    """A value that the format has no place for. The message names its type."""


# Periods' units as pandas wrote them before 2.2, and as it has since.
_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_AS_TEXT: dict[str, type] = {
    "float": float,
    "complex": complex,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": UUID,
}
_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_TAGS = {kind: tag for tag, kind in {**_AS_TEXT, **_COLLECTIONS}.items()}


def require_room(n_floats: float) -> None:
    """Refuse to load what memory cannot hold."""
    require_memory(n_floats, "Loading this model", "Load it on a machine with more.")


def load_range(ends: list[int]) -> range:
    """A range takes no room in a file, and a lot once it is used."""
    numbers = range(*ends)
    require_room(8 * len(numbers))
    return numbers


def _numpy_scalar(stored: list[Any]) -> Any:
    if np.dtype(stored[0]).kind not in "biufcmM":
        raise ValueError("a number has a dtype that is not numeric")
    return np.array(load_value(stored[1])).astype(stored[0])[()]


def dump_frequency(text: str) -> str:
    """A period's frequency, in the later spelling."""
    return re.sub(r"^(\d*)([AHTSLUN])\b", lambda found: found[1] + _UNITS[found[2]], text)


def load_frequency(text: str) -> str:
    """The frequency as this pandas spells it; the old ones read all the new units but years."""
    return re.sub(r"^(\d*)Y-", r"\1A-", text) if pd.__version__.startswith("2.1.") else text


def dump_zone(zone: Any) -> str | float | None:
    """A time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return str(name)
    if zone.utcoffset(None) is not None:
        return float(zone.utcoffset(None).total_seconds())
    if hasattr(zone, "_filename"):  # dateutil's
        return str(zone._filename).rpartition("zoneinfo/")[2]
    raise Unstorable(f"times in the zone {zone!r}")


def load_zone(stored: str | float) -> Any:
    """What pandas takes for that time zone."""
    return stored if isinstance(stored, str) else dt.timezone(dt.timedelta(seconds=stored))


def dump_value(value: Any) -> Any:
    """The value itself if JSON has it, else an object whose one key names its type."""
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind in _TAGS:
        is_text = _TAGS[kind] in _AS_TEXT
        return {_TAGS[kind]: str(value) if is_text else [dump_value(item) for item in value]}
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"numpy": [value.dtype.name, int(value.astype(np.int64))]}
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic | bytes | tuple):
        return {"numpy": [value.dtype.name, dump_value(value.item())]}
    if kind is dict:
        return {"dict": [[dump_value(key), dump_value(item)] for key, item in value.items()]}
    if kind is range:
        return {"range": [value.start, value.stop, value.step]}
    if kind is bytes:
        return {"bytes": value.hex()}
    if kind is pd.Interval:
        return {"interval": [dump_value(value.left), dump_value(value.right), value.closed]}
    return _dump_time(value)


def _dump_time(value: Any) -> Any:
    kind = type(value)
    if kind in (pd.Timestamp, dt.datetime):
        moment = [dump_value(pd.Timestamp(value).asm8), dump_zone(value.tzinfo)]
        return {"timestamp" if kind is pd.Timestamp else "datetime": moment}
    if kind is pd.Timedelta:
        return {"duration": dump_value(value.asm8)}
    if kind is dt.timedelta:
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if kind in (dt.date, dt.time):
        return {kind.__name__: value.isoformat()}
    if kind is pd.Period:
        return {"period": [value.ordinal, dump_frequency(value.freqstr)]}
    raise Unstorable(f"values of type {kind.__name__}")


def _timestamp(stored: list[Any]) -> pd.Timestamp:
    moment, zone = pd.Timestamp(load_value(stored[0])), stored[1]
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(load_zone(zone))


_LOADERS: dict[str, Callable[[Any], Any]] = {
    **_AS_TEXT,
    "missing": lambda name: {"NA": pd.NA, "NaT": pd.NaT}[name],
    "numpy": _numpy_scalar,
    "dict": lambda pairs: {load_value(key): load_value(item) for key, item in pairs},
    "range": load_range,
    "bytes": bytes.fromhex,
    "interval": lambda parts: pd.Interval(*map(load_value, parts)),
    "timestamp": _timestamp,
    "datetime": lambda stored: _timestamp(stored).to_pydatetime(),
    "duration": lambda stored: pd.Timedelta(load_value(stored)),
    "timedelta": lambda parts: dt.timedelta(*parts),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "period": lambda pair: pd.Period(ordinal=pair[0], freq=load_frequency(pair[1])),
}


def load_value(stored: Any) -> Any:
    """The reverse of `dump_value`."""
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](map(load_value, content))
    return _LOADERS[tag](content)
