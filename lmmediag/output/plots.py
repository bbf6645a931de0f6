"""The plots that all families share. Each takes `ax`, returns the figure and labels top cases."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import LmmediagError
from lmmediag.output.annotate import label_points
from lmmediag.output.numbers import label_text
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINT = "#2b6ca3"
_HIGHLIGHT = "#c8442b"
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8}
_MOST_STEMS = 300
_FARTHEST_CUTOFF = 2.0  # times the largest value; a line beyond would flatten the points
_CROWD = 2000  # beyond this many, markers shrink and vector formats get a bitmap of them


def largest(values: FloatArray, count: int) -> IntArray:
    """Positions of the largest finite values, largest first."""
    check_count("n_labels", count, minimum=0)
    candidates = np.flatnonzero(np.isfinite(values))
    if 0 < count < len(candidates):
        candidates = np.sort(candidates[np.argpartition(-values[candidates], count - 1)[:count]])
    return candidates[np.argsort(-values[candidates], kind="stable")][:count]


def new_axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        return new_figure(None, (7, 4.4)).subplots()
    if not hasattr(ax, "scatter"):
        raise LmmediagError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def new_figure(fig: Figure | None, size: tuple[float, float]) -> Figure:
    """The caller's figure, or a new one of pyplot's."""
    if fig is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained")
    if not hasattr(fig, "subplots"):
        raise LmmediagError(f"fig must be a matplotlib Figure; got {type(fig).__name__}.")
    return fig


def _draw_points(ax: Axes, x: FloatArray, y: FloatArray) -> None:
    crowded = len(x) > _CROWD
    size = 2.0 if crowded else 3.5
    ax.plot(
        x, y, "o", ms=size, mew=0, color=_POINT, alpha=0.6 if crowded else 0.9, rasterized=crowded
    )


def name_axes(ax: Axes, xlabel: Any, ylabel: Any, title: str | None) -> Figure:
    """Write these as plain text, and give the axes' figure."""
    writers: tuple[Any, ...] = ax.set_xlabel, ax.set_ylabel, ax.set_title
    for write, text in zip(writers, (xlabel, ylabel, title)):
        if text is not None:
            write(str(text), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.figure
    return figure.figure  # the whole figure, when the axes sit in a subfigure


def _finish(
    ax: Axes,
    x: FloatArray,
    y: FloatArray,
    labels: pd.Index,
    priority: FloatArray,
    n_labels: int,
    texts: tuple[Any, Any, str | None],
) -> Figure:
    """Name the axes and the plot, then mark and label the points of highest priority."""
    if not isinstance(n_labels, Integral) or n_labels < 0:
        raise LmmediagError(f"n_labels must be a whole number, 0 or more; got {n_labels!r}.")
    figure = name_axes(ax, *texts)
    ax.margins(0.05, 0.09)
    top = largest(np.where(np.isfinite(x) & np.isfinite(y), priority, np.nan), n_labels)
    if len(top):
        ax.plot(x[top], y[top], "o", ms=4, mew=0, color=_HIGHLIGHT)
        label_points(ax, x, y, top, [label_text(label) for label in labels[top]])
    return figure


def _case_axis(index: pd.Index) -> tuple[FloatArray, str]:
    """The labels themselves where they are rising whole numbers, else positions from 1."""
    if pd.api.types.is_integer_dtype(index) and index.is_monotonic_increasing and index.is_unique:
        return index.to_numpy(dtype=float), "Case" if index.name is None else str(index.name)
    name = ", ".join(str(part) for part in index.names if part is not None)
    return np.arange(1.0, len(index) + 1), f"{name or 'Case'} (in order)"


def index_plot(
    values: pd.Series,
    *,
    centre: float | None = None,
    threshold: float | None = None,
    n_labels: int = 5,
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Values in case order. With `centre`, both sides count and `threshold` is a distance."""
    from matplotlib.ticker import MaxNLocator

    ax = new_axes(ax)
    y = values.to_numpy(dtype=float)
    x, xlabel = _case_axis(values.index)
    base = 0.0 if centre is None else centre
    if len(y) <= _MOST_STEMS:
        ax.vlines(x, base, y, color=_POINT, linewidth=0.7, alpha=0.45)
    _draw_points(ax, x, y)
    ax.axhline(base, **_GUIDE)
    if threshold is not None:
        levels = [threshold] if centre is None else [base - threshold, base + threshold]
        if threshold > _FARTHEST_CUTOFF * np.abs(y[np.isfinite(y)] - base).max(initial=0.0):
            note = "Cut-off beyond the scale: " + " and ".join(f"{level:.3g}" for level in levels)
            ax.text(1, 1, note, transform=ax.transAxes, ha="right", va="top", size=8, color="0.35")
        else:
            for level in levels:
                ax.axhline(level, linestyle="--", **_GUIDE)
    ticks = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    ax.xaxis.set_major_locator(ticks)
    priority = y if centre is None else np.abs(y - centre)
    return _finish(ax, x, y, values.index, priority, n_labels, (xlabel, values.name, title))


def scatter_plot(
    x: pd.Series,
    y: pd.Series,
    *,
    priority: Any = None,
    hline: float | None = None,
    vline: float | None = None,
    n_labels: int = 5,
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """One Series against another, labelling the largest `priority` (by default, |y|)."""
    ax = new_axes(ax)
    across, up = x.to_numpy(dtype=float), y.to_numpy(dtype=float)
    _draw_points(ax, across, up)
    if hline is not None:
        ax.axhline(hline, linestyle="--", **_GUIDE)
    if vline is not None:
        ax.axvline(vline, linestyle="--", **_GUIDE)
    rank = np.abs(up) if priority is None else np.asarray(priority, dtype=float)
    return _finish(ax, across, up, y.index, rank, n_labels, (x.name, y.name, title))


def bubble_plot(
    x: pd.Series,
    y: pd.Series,
    size: pd.Series,
    *,
    x_cutoff: float | None = None,
    y_cutoff: float | None = None,
    n_labels: int = 5,
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Residuals against leverage, with bubbles whose area is proportional to `size`."""
    ax = new_axes(ax)
    across, up, weight = (series.to_numpy(dtype=float) for series in (x, y, size))
    _draw_points(ax, across, up)
    # In a crowd only the largest bubbles could be told from their points.
    shown = largest(weight, _MOST_STEMS if len(weight) <= _CROWD else 50)
    if len(shown) and weight[shown[0]] > 0:
        area = 500 * np.maximum(weight[shown], 0) / weight[shown[0]]
        ax.scatter(across[shown], up[shown], s=area, color=_POINT, alpha=0.22, linewidths=0.6)
    ax.axhline(0, **_GUIDE)
    if x_cutoff is not None:
        ax.axvline(x_cutoff, linestyle="--", **_GUIDE)
    for level in () if y_cutoff is None else (-y_cutoff, y_cutoff):
        ax.axhline(level, linestyle="--", **_GUIDE)
    title = f"Influence (area: {size.name})" if title is None else title
    return _finish(ax, across, up, y.index, weight, n_labels, (x.name, y.name, title))


def qq_plot(
    values: pd.Series, *, n_labels: int = 3, title: str | None = None, ax: Axes | None = None
) -> Figure:
    """A normal quantile plot, with a line through the quartiles."""
    from scipy.special import ndtri

    ax = new_axes(ax)
    raw = values.to_numpy(dtype=float)
    order = np.flatnonzero(np.isfinite(raw))
    order = order[np.argsort(raw[order], kind="stable")]
    y = raw[order]
    x = ndtri((np.arange(1, len(y) + 1) - 0.375) / (len(y) + 0.25))
    _draw_points(ax, x, y)
    middle = 0.0
    if len(y):
        lower, upper = np.quantile(y, [0.25, 0.75])
        middle, ends = (lower + upper) / 2, x[[0, -1]]
        ax.plot(ends, middle + ends * (upper - lower) / (2 * ndtri(0.75)), **_GUIDE)
    texts = ("Normal quantile", values.name, title)
    return _finish(ax, x, y, values.index[order], np.abs(y - middle), n_labels, texts)


def band_plot(
    estimate: pd.Series,
    lower: Any,
    upper: Any,
    *,
    hline: float | None = None,
    vline: float | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A curve over its numeric index, inside a shaded band."""
    ax = new_axes(ax)
    x, y = estimate.index.to_numpy(dtype=float), estimate.to_numpy(dtype=float)
    limits = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    ax.fill_between(x, *limits, color=_POINT, alpha=0.18, linewidth=0)
    ax.plot(x, y, color=_POINT)
    if hline is not None:
        ax.axhline(hline, **_GUIDE)
    if vline is not None:
        ax.axvline(vline, linestyle="--", **_GUIDE)
    return _finish(ax, x, y, estimate.index, y, 0, (estimate.index.name, estimate.name, title))


def envelope_plot(
    bands: pd.DataFrame,
    *,
    priority: FloatArray,
    name: str,
    level: float,
    n_labels: int = 5,
    ax: Axes | None = None,
) -> Figure:
    """Observed order statistics against their simulated medians, from `Envelope.bands`."""
    ax = new_axes(ax)
    x, y = bands["median"].to_numpy(), bands["observed"].to_numpy()
    for low, high, shade, label in (
        ("min", "max", "0.92", "simulated range"),
        ("lower", "upper", "0.8", f"{100 * level:g}% at each rank"),
    ):
        limits = bands[low].to_numpy(), bands[high].to_numpy()
        ax.fill_between(x, *limits, color=shade, linewidth=0, label=label)
    ax.plot(x, x, **_GUIDE)
    _draw_points(ax, x, y)
    ax.legend(loc="upper left", frameon=False, fontsize=8)
    texts = ("Simulated median at the same rank", name, None)
    return _finish(ax, x, y, bands.index, priority, n_labels, texts)
