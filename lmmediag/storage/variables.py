"""The caller's objects that a formula names: values are stored, and code is only named."""

import sys
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.storage.archive import Record
from lmmediag.storage.tables import dump_column, dump_index, load_column, load_index, load_series
from lmmediag.storage.values import Unstorable, dump_value, load_value

# Installed wherever lmmediag is. No other module is ever imported on a file's word.
_LIBRARIES = ("numpy", "pandas", "math", "scipy", "scipy.special", "scipy.stats", "patsy")


def dump_variable(value: Any) -> Record | None:
    """A plain value, or where a library keeps the object; None if only the caller has it."""
    name = str(getattr(value, "__name__", ""))
    for library in _LIBRARIES:
        module = sys.modules.get(library)
        if module is not None and (value is module or vars(module).get(name, module) is value):
            return {"library": library, "member": None if value is module else name}
    try:
        if isinstance(value, pd.Series):
            return {"series": dump_column(value), "index": dump_index(value.index)}
        if isinstance(value, pd.Index):
            return {"index": dump_index(value)}
        if type(value) is np.ndarray:
            flat = pd.Series(value.ravel(), dtype=object if value.dtype.kind in "OUS" else None)
            return {"array": dump_column(flat), "shape": list(value.shape)}
        return {"value": dump_value(value)}
    except Unstorable:
        return None


def is_plain_value(value: Any) -> bool:
    """Whether a variable is data, and not code."""
    record = dump_variable(value)
    return record is not None and "library" not in record


def load_variable(record: Record) -> Any:
    """The reverse of `dump_variable`."""
    if "library" in record:
        module = import_module(_LIBRARIES[_LIBRARIES.index(record["library"])])
        return module if record["member"] is None else getattr(module, record["member"])
    if "series" in record:
        return load_series(record["series"]).set_axis(load_index(record["index"]))
    if "index" in record:
        return load_index(record["index"])
    if "array" in record:
        return np.asarray(load_column(record["array"])).reshape(record["shape"])
    return load_value(record["value"])
