"""Read Stata, SPSS and SAS files, whose codes may have labels."""

import warnings
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import pandas as pd

from lmmediag.io.request import Request

_READERS = {
    **{"Stata": "read_dta", "SPSS": "read_sav", "SPSS portable": "read_por"},
    **{"SAS": "read_sas7bdat", "SAS transport": "read_xport"},
}
KINDS = tuple(_READERS)


def _labelled(codes: pd.Series, labels: Mapping[Any, str], request: Request) -> Any:
    """A categorical in the order of the codes. A scale with only its ends labelled is a number."""
    present = sorted(codes.dropna().unique())
    if not present or not all(code in labels for code in present):
        return codes
    levels = [labels[code] for code in present]
    if len(set(levels)) == len(levels):
        return pd.Categorical(codes, present).rename_categories(levels)
    request.refuse(
        codes.name,
        f"The value labels of {codes.name!r} give one name to several codes. Give each code its "
        "own label.",
    )
    return codes


def read_labelled(content: bytes, kind: str, request: Request) -> pd.DataFrame:
    """The data set, with declared missing values as NaN."""
    import pyreadstat

    read = getattr(pyreadstat, _READERS[kind])
    if kind == "Stata":  # pandas keeps Stata's own types
        about = read(BytesIO(content), metadataonly=True)[1]
        frame = pd.read_stata(BytesIO(content), convert_categoricals=False)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of repeated names, which it numbers
            frame, about = read(BytesIO(content), dates_as_pandas_datetime=True)
    for name in frame:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")  # their missing text
        frame[name] = _labelled(frame[name], about.variable_value_labels.get(name, {}), request)
    return frame
