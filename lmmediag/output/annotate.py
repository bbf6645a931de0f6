"""Labels beside points, clear of each other, of the labelled points and of the frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lmmediag._typing import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT_SIZE = 8
_LONGEST_LABEL = 28
_DIRECTIONS = np.array([(1, 1), (-1, 1), (1, 0), (-1, 0), (0, 1), (1, -1), (-1, -1), (0, -1)])
_GAPS = np.array([3, 12, 22, 34, 48, 64, 84])  # points between a marker and its label
_NEEDS_LEADER = 10


def _half_size(text: str) -> FloatArray:
    """Half the width and height of a label in points, with a margin."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_FONT_SIZE)
    width = text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
    return np.array([0.55 * width + 1, 0.7 * _FONT_SIZE])


def label_points(ax: Axes, x: FloatArray, y: FloatArray, texts: Sequence[str]) -> None:
    """Label points, most important first. Call it last: it relies on the axis limits."""
    ax.autoscale_view()
    to_points = 72 / ax.figure.dpi
    anchors = ax.transData.transform(np.column_stack([x, y])) * to_points
    low, high = ax.bbox.get_points() * to_points
    centres, halves = anchors, np.full_like(anchors, 2.0)  # the boxes to keep clear of
    gaps = np.repeat(_GAPS, len(_DIRECTIONS))
    directions = np.tile(_DIRECTIONS, (len(_GAPS), 1))

    for point, anchor, text in zip(zip(x, y), anchors, texts):
        text = " ".join(text.split())
        if len(text) > _LONGEST_LABEL:
            text = f"{text[: _LONGEST_LABEL // 2]}…{text[-_LONGEST_LABEL // 2 + 1 :]}"
        half = _half_size(text)
        offsets = directions * (gaps[:, None] + half * [1, 0.5])
        spots = anchor + offsets
        overlaps = (np.abs(spots[:, None] - centres) < half + halves).all(axis=2).sum(axis=1)
        outside = ((spots - half < low) | (spots + half > high)).any(axis=1)
        best = np.argmin(overlaps + 2 * outside)  # the nearest of the least bad
        leader = {"arrowstyle": "-", "color": "0.55", "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
        ax.annotate(
            text,
            point,
            xytext=tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT_SIZE,
            parse_math=False,
            arrowprops=leader if gaps[best] > _NEEDS_LEADER else None,
        ).set_in_layout(False)
        centres, halves = np.vstack([centres, spots[best]]), np.vstack([halves, half])
