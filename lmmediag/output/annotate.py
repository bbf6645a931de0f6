"""Labels beside points, clear of each other, of the data and of the frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lmmediag.support.arrays import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT_SIZE = 8
_LONGEST_LABEL = 40
# Where a label's near edge may lie, in points from its marker: across, and up.
_SPOTS = np.array(
    [
        (side * across, 6.0 * row)
        for across in (4, 16, 32, 70)
        for row in range(20, -21, -1)
        for side in (1, -1)
    ]
)
_NEEDS_LEADER = 14
# Keeps a label legible where it has to lie on a crowd of points or on a line.
_BACKING = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.75}
_MOST_AVOIDED = 500  # a crowd is represented by this many of its points


def _half_size(text: str) -> FloatArray:
    """Half the width and height of a label in points, with a margin."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_FONT_SIZE)
    width = text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
    return np.array([0.55 * width + 1, 0.7 * _FONT_SIZE])


def _shorten(text: str) -> str:
    text, keep = " ".join(text.split()), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:keep]}…{text[1 - keep :]}"


def _overlaps(spots: FloatArray, centres: FloatArray, reach: FloatArray) -> IntArray:
    return (np.abs(spots[:, None] - centres) < reach).all(axis=2).sum(axis=1)


def label_points(
    ax: Axes, x: FloatArray, y: FloatArray, chosen: IntArray, texts: Sequence[str]
) -> None:
    """Label the chosen points, most important first. Call it last: it uses the axis limits."""
    ax.autoscale_view()
    to_points = 72 / ax.figure.dpi
    sample = np.r_[chosen, 0 : len(x) : 1 + len(x) // _MOST_AVOIDED]
    markers = ax.transData.transform(np.column_stack([x[sample], y[sample]])) * to_points
    low, high = ax.bbox.get_points() * to_points
    centres = markers[: len(chosen)]  # with `halves`, the boxes that must stay clear
    halves = np.full_like(centres, 2.0)
    distance = np.hypot(*_SPOTS.T)
    sides = np.sign(_SPOTS) * [1, 0]

    for row, anchor, text in zip(chosen, markers, map(_shorten, texts)):
        half = _half_size(text)
        spots = anchor + _SPOTS + sides * half
        clashes = _overlaps(spots, centres, half + halves)
        clashes += 2 * ((spots - half < low) | (spots + half > high)).any(axis=1)
        covered = np.minimum(_overlaps(spots, markers, half + 1), 3)
        best = np.argmin(1000 * clashes + 8 * covered + distance)
        on_right = _SPOTS[best, 0] > 0
        leader = {"arrowstyle": "-", "color": "0.55", "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
        leader["relpos"] = (0 if on_right else 1, 0.5)
        ax.annotate(
            text,
            (x[row], y[row]),
            xytext=tuple(_SPOTS[best]),
            textcoords="offset points",
            ha="left" if on_right else "right",
            va="center",
            fontsize=_FONT_SIZE,
            parse_math=False,
            bbox=_BACKING,
            arrowprops=leader if distance[best] > _NEEDS_LEADER else None,
        ).set_in_layout(False)
        centres, halves = np.vstack([centres, spots[best]]), np.vstack([halves, half])
