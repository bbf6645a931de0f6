"""Numbers and labels as text, readable at any magnitude."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

_SMALLEST_FIXED = 1e-3
_LARGEST_FIXED = 1e7
_SIGNIFICANT = 4
_FIXED_DECIMALS = {"t": 3, "z": 3, "df": 1}


def label_text(label: Any) -> str:
    """One label as a reader would write it: no quotes, NumPy types or midnight."""
    if isinstance(label, tuple):
        return "(" + ", ".join(map(label_text, label)) + ")"
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def _is_float(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, Integral)


def format_value(value: Any) -> str:
    """A value that stands alone: six significant digits, or two decimals if that is more."""
    if isinstance(value, (bool, np.bool_)):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if _is_float(value):
        return f"{value:.2f}" if 1e4 <= abs(value) < 1e10 else f"{value:.6g}"
    return "" if value is None or value is pd.NA else label_text(value)


def _format_pvalue(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}"


def format_column(name: str, values: list[Any]) -> list[str]:
    """A column with its decimal points in line. Missing entries are blank."""
    is_pvalue = name.startswith("P>") or name.endswith(("(p)", "_p")) or name == "pvalue"
    fixed = [abs(v) for v in values if _is_float(v) and _SMALLEST_FIXED <= abs(v) < _LARGEST_FIXED]
    decimals = max(_SIGNIFICANT - 1 - math.floor(math.log10(min(fixed, default=1.0))), 2)

    def cell(value: Any) -> str:
        if not _is_float(value) or math.isinf(value):
            return format_value(value)
        if math.isnan(value):
            return ""
        if is_pvalue:
            return _format_pvalue(value)
        if name in _FIXED_DECIMALS and abs(value) < _LARGEST_FIXED:
            return f"{value:.{_FIXED_DECIMALS[name]}f}"
        if value == 0 or _SMALLEST_FIXED <= abs(value) < _LARGEST_FIXED:
            return f"{value + 0.0:.{decimals}f}"
        return f"{value:.{_SIGNIFICANT - 1}e}"

    return [cell(value) for value in values]
