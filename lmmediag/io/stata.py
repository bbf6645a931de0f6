"""Read a Stata file."""

import warnings
from io import BytesIO

import pandas as pd

from lmmediag.exceptions import DataError


def read_stata(content: bytes) -> pd.DataFrame:
    """The data set, with fully labelled variables as categoricals in the order of their codes."""
    codes = pd.read_stata(BytesIO(content), convert_categoricals=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
            frame = pd.read_stata(BytesIO(content), order_categoricals=False)
    except ValueError as error:
        raise DataError(
            f"Its value labels cannot be used ({' '.join(str(error).split())[:80]}...). Give "
            "each code its own label in Stata."
        ) from error
    for name in frame:
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            # A scale with only its ends labelled is still a number.
            if not all(isinstance(level, str) for level in column.cat.categories):
                frame[name] = codes[name]
        elif column.dtype.kind == "O":
            frame[name] = column.mask(column == "")  # Stata's missing string
    return frame
