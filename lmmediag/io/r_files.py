"""Read a data frame from R's .rds and .RData files. Nothing in them is run."""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.io.request import Request, reject_repeated_names
from lmmediag.support.wording import listing, suggestion

_NEEDED = ("names", "row.names", "class", "levels", "dim", "dimnames")
_NEEDED_OF_HAVEN = ("labels", "na_values", "na_range")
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


def _broken_down(fields: Mapping[str, Any], attrs: _Attributes) -> Any:
    """POSIXlt keeps the clock's own time, field by field."""
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min"}
    parts = pd.DataFrame({new: _floats(fields[old]) for new, old in names.items()})
    moments = pd.to_datetime(parts + [1900, 1, 0, 0, 0], errors="coerce")  # noqa: RUF005
    return pd.DatetimeIndex(moments + pd.to_timedelta(_floats(fields["sec"]), unit="s"))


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


def _data_frame(request: Request, columns: Mapping[str, Any], attrs: _Attributes) -> pd.DataFrame:
    from rdata.conversion import DEFAULT_CLASS_MAP

    # rdata hands the columns over by name, having kept only the last of any two that share one.
    reject_repeated_names(map(str, attrs["names"]), request)
    flat = [pair for name, values in columns.items() for pair in _columns(str(name), values)]
    reject_repeated_names((name for name, _ in flat), request)
    frame: pd.DataFrame = DEFAULT_CLASS_MAP["data.frame"](dict(flat), attrs)
    return frame


def _convert(parsed: Any, node: Any, request: Request | None = None) -> Any:
    from rdata.conversion import convert

    constructors: dict[Any, Any] = {
        "data.frame": partial(_data_frame, request or Request()),
        "POSIXlt": _broken_down,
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
        raise DataError(
            f"It holds several data frames: {listing(frames)}. Choose one, as in "
            f"name={next(iter(frames))!r}."
        )
    if name is not None and name not in frames:
        hint = suggestion(name, frames) or f" It holds {listing(frames)}."
        raise DataError(f"It has no data frame named {name!r}.{hint}")
    return next(iter(frames.values())) if name is None else frames[name]


def _prune(parsed: Any, node: Any) -> None:
    """Drop the attributes that mean nothing here, such as groupedData's formulas and functions."""
    link, kept = node.attributes, []
    while link is not None and link.tag is not None:
        kept += [link] * (str(_convert(parsed, link.tag)) in _NEEDED + _NEEDED_OF_HAVEN)
        link = link.value[1]
    for each in reversed(kept):
        each.value, link = (each.value[0], link), each
    node.attributes = link if kept else None
    for part in node.value if node.info.type.name == "VEC" else ():
        _prune(parsed, part)


def _warn_of_value_labels(parsed: Any, node: Any, frame: pd.DataFrame, request: Request) -> None:
    """The package haven keeps a factor as its codes, with the names of those beside them."""
    names = _convert(parsed, dict(_pairs(parsed, node.attributes))["names"])
    for name, column in zip(map(str, names), node.value):
        labels = dict(_pairs(parsed, column.attributes)).get("labels")
        if labels is None or name not in frame or name in (request.groups or ()):
            continue
        codes = frame[name].dropna()
        if codes.dtype.kind in "if" and codes.isin(labels.value).all():
            request.warn(
                name,
                f"Column {name!r} holds codes that all have labels, and was read as numbers. If it "
                f"is a factor, write factor({name}) in the formula.",
            )


def read_r(content: bytes, request: Request, *, workspace: bool, file: str | None) -> pd.DataFrame:
    """The data frame that saveRDS() or save() wrote. `file` is given if it is known to be whole."""
    from rdata.parser import parse_data

    with warnings.catch_warnings():
        # A class with no constructor, such as a tibble, is read as what it is built on.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown file type|Wrong extension")
        warnings.filterwarnings("ignore", "Tag not implemented")
        warnings.filterwarnings("ignore", "invalid value encountered")  # R's NA is a signalling NaN
        try:
            parsed = parse_data(content)
        except (AssertionError, KeyError, NotImplementedError, RecursionError, ValueError):
            if file is None:
                raise
            raise _beyond_python(file, workspace) from None
        node = _choose(parsed, request.name) if workspace else parsed.object
        if not _is_frame(parsed, node):
            raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
        _prune(parsed, node)
        frame: pd.DataFrame = _convert(parsed, node, request)
    _warn_of_value_labels(parsed, node, frame, request)
    return frame


def _beyond_python(file: str, workspace: bool) -> DataError:
    quoted = json.dumps(file, ensure_ascii=False)
    if workspace:
        made = "frames.RData"
        line = f"e <- new.env(); load({quoted}, e); "
        line += f'save(list = names(Filter(is.data.frame, as.list(e))), envir = e, file = "{made}")'
    else:
        made = "table.csv"
        line = f'write.csv(as.data.frame(readRDS({quoted})), "{made}", row.names = FALSE)'
    return DataError(
        "It holds an object that only R can read, such as a fitted model or a compiled function. "
        f"Run this in R, and then read {made}: {line}"
    )
