"""Read a data frame from R's .rds and .RData files. Nothing in them is run."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.io.layout import reject_repeated_names
from lmmediag.support.wording import listing, suggestion

_Attributes = Mapping[str, Any]


def _factor(codes: Any, attrs: _Attributes, *, ordered: bool) -> pd.Categorical:
    """addNA() makes NA a level, which pandas can hold only as text."""
    levels = ["NA" if level is None else str(level) for level in attrs["levels"]]
    codes = np.ma.filled(np.ma.masked_invalid(_unlabelled(codes)), 0).astype(np.int64)
    return pd.Categorical.from_codes(np.maximum(codes, 0) - 1, levels, ordered=ordered)


def _unlabelled(values: Any) -> Any:
    """A vector with names, or a matrix with dimnames, comes as an xarray."""
    return values.values if hasattr(values, "coords") else values


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(_unlabelled(values)).astype(float), np.nan)


def _moments(values: Any, attrs: _Attributes, *, seconds: int) -> Any:
    return pd.to_datetime(_floats(values) * seconds, unit="s")


def _integer64(values: Any, attrs: _Attributes) -> Any:
    """The package bit64 stores integers in the bits of doubles."""
    whole = np.ascontiguousarray(_unlabelled(values), dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _spss_labelled(values: Any, attrs: _Attributes) -> Any:
    """The package haven keeps SPSS's codes for missing values among the data."""
    column = pd.Series(_unlabelled(values))
    is_missing = column.isin(attrs.get("na_values", ()))
    if "na_range" in attrs:
        is_missing |= column.between(*attrs["na_range"])
    return column.mask(is_missing).array


def _columns(name: str, values: Any) -> Iterator[tuple[str, Any]]:
    """A column; or those of a matrix or nested frame, named as R prints them."""
    if isinstance(values, pd.DataFrame):
        yield from ((f"{name}.{part}", values[part].array) for part in values)
    elif getattr(values, "ndim", 1) == 2:
        width = values.shape[1]
        is_named = hasattr(values, "coords") and values.dims[1] in values.coords
        parts = values.coords[values.dims[1]].values if is_named else range(1, width + 1)
        for j, part in enumerate(parts):
            yield (name if width == 1 else f"{name}.{part}"), _unlabelled(values)[:, j]
    else:
        yield name, _unlabelled(values)


def _data_frame(columns: Mapping[str, Any], attrs: _Attributes) -> pd.DataFrame:
    from rdata.conversion import DEFAULT_CLASS_MAP

    # rdata hands the columns over by name, having kept only the last of any two that share one.
    reject_repeated_names(map(str, attrs["names"]))
    flat = [pair for name, values in columns.items() for pair in _columns(str(name), values)]
    reject_repeated_names(name for name, _ in flat)
    frame: pd.DataFrame = DEFAULT_CLASS_MAP["data.frame"](dict(flat), attrs)
    return frame


def _convert(parsed: Any, node: Any) -> Any:
    from rdata.conversion import convert

    constructors: dict[Any, Any] = {
        "data.frame": _data_frame,
        "factor": partial(_factor, ordered=False),
        "ordered": partial(_factor, ordered=True),
        "Date": partial(_moments, seconds=86400),
        "POSIXct": partial(_moments, seconds=1),
        "integer64": _integer64,
        "haven_labelled_spss": _spss_labelled,
    }
    return convert(replace(parsed, object=node), constructor_dict=constructors)


def _pairs(parsed: Any, node: Any) -> Iterator[tuple[str, Any]]:
    """The names and unconverted values of a pairlist."""
    while node is not None and node.tag is not None:
        yield str(_convert(parsed, node.tag)), node.value[0]
        node = node.value[1]


def _is_frame(parsed: Any, node: Any) -> bool:
    classes = dict(_pairs(parsed, node.attributes)).get("class")
    return classes is not None and "data.frame" in _convert(parsed, classes)


def _choose(parsed: Any, name: str | None) -> Any:
    """One data frame of a workspace. Fitted models and the like beside it are not converted."""
    objects = dict(_pairs(parsed, parsed.object))
    frames = {key: node for key, node in objects.items() if _is_frame(parsed, node)}
    if not frames:
        raise DataError(f"It holds no data frame, only {listing(objects) or 'nothing'}.")
    if name is None and len(frames) > 1:
        raise DataError(f"It holds several data frames: {listing(frames)}. Choose one with name=.")
    if name is not None and name not in frames:
        hint = suggestion(name, frames) or f" It holds {listing(frames)}."
        raise DataError(f"It has no data frame named {name!r}.{hint}")
    return next(iter(frames.values())) if name is None else frames[name]


def read_r(content: bytes, name: str | None, *, workspace: bool) -> pd.DataFrame:
    """The data frame in a file that saveRDS() or save() wrote."""
    from rdata.parser import parse_data

    with warnings.catch_warnings():
        # A class with no constructor, such as a tibble, is read as what it is built on.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown file type|Wrong extension")
        warnings.filterwarnings("ignore", "invalid value encountered")  # R's NA is a signalling NaN
        parsed = parse_data(content)
        node = _choose(parsed, name) if workspace else parsed.object
        if not _is_frame(parsed, node):
            raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
        frame: pd.DataFrame = _convert(parsed, node)
    return frame
