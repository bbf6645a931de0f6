"""Plots of estimates with their intervals: by level, along a covariate, or ranked."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.output.plots import name_axes, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 50
_MOST_BARS = 2000
_NAIVE = "ignoring the error"


def _text(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(f"{part:.6g}" if isinstance(part, float) else str(part) for part in parts)


def plot_estimates(
    table: pd.DataFrame, n_by: int, ylabel: str, ax: Axes | None, *, as_curves: bool = False
) -> Figure:
    """``mean``, ``lower``, ``upper`` and any ``naive``; a colour for the first `n_by` levels."""
    from matplotlib.lines import Line2D

    ax, names = new_axes(ax), table.index.names
    keys = table.index.droplevel(list(range(n_by, len(names)))).unique() if n_by else [""]
    size, legend = len(table) // len(keys), []
    levels = table.index.droplevel(list(range(n_by)))[:size]
    for k, key in enumerate(keys):
        own, colour = table.iloc[k * size : (k + 1) * size], f"C{k}"
        if as_curves:
            x = levels.to_numpy(float)
            ax.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.18, linewidth=0)
        else:
            x = np.arange(size) + (k - (len(keys) - 1) / 2) * min(0.12, 0.6 / len(keys))
            ax.vlines(x, own["lower"], own["upper"], color=colour)
        (line,) = ax.plot(x, own["mean"].to_numpy(), "-" if as_curves else "o", color=colour)
        legend += [(line, _text(key) if n_by else "corrected")] * bool(n_by or "naive" in table)
        if "naive" in table:
            ax.plot(x, own["naive"].to_numpy(), "--" if as_curves else "x", color=colour)
    if "naive" in table:
        style: Any = {"linestyle": "--"} if as_curves else {"marker": "x", "linestyle": ""}
        legend.append((Line2D([], [], color="0.3" if n_by else "C0", **style), _NAIVE))
    if not as_curves:
        ax.set_xticks(range(size), map(_text, levels), parse_math=False, rotation=90 * (size > 8))
        ax.set_xlim(-0.5, size - 0.5)
    if legend:
        # matplotlib's choice of a place does not see the bars.
        place: Any = {} if as_curves else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        # matplotlib before 3.10 leaves out a label that starts with an underscore.
        (lines, labels), title = zip(*legend), _text(tuple(names[:n_by]))
        box = ax.legend(lines, [" "] * len(lines), title=title, frameon=False, **place)
        for text, label in zip((*box.get_texts(), box.get_title()), (*labels, title)):
            text.set(text=label, parse_math=False)
    return name_axes(ax, _text(tuple(names[n_by:])), ylabel, None)


def caterpillar(values: pd.Series, margins: pd.Series, ax: Axes | None) -> Figure:
    """Values in rising order, each with its interval. Many are thinned evenly by rank."""
    ax, order = new_axes(ax), np.argsort(values.to_numpy(), kind="stable")
    ranks = np.linspace(0, len(order) - 1, min(len(order), _MOST_BARS)).round().astype(int)
    shown, margin = values.iloc[order[ranks]], margins.to_numpy()[order[ranks]]
    is_labelled, middle = len(order) <= _MOST_LABELS, shown.to_numpy()
    ax.axvline(0.0, color="0.45", linewidth=0.8)
    ax.hlines(ranks + 1, middle - margin, middle + margin, color="C0", alpha=0.5, linewidth=1)
    ax.plot(middle, ranks + 1, "o", ms=4 if is_labelled else 2, mew=0, color="C0")
    factor = _text(tuple(values.index.names))
    if is_labelled:
        size = min(10, 260 / len(order))
        ax.set_yticks(ranks + 1, map(_text, shown.index), parse_math=False, size=size)
    return name_axes(ax, values.name, factor if is_labelled else f"{factor} (rank)", None)
