"""Traces over pairs of variance parameters, from matrices on the random effects."""

from collections.abc import Sequence

import numpy as np

from lmmediag.mixed.core.algebra.layout import Layout
from lmmediag.support.arrays import FloatArray


def pair_traces(
    layout: Layout, directions: FloatArray, first: FloatArray, second: FloatArray, start: int = 0
) -> FloatArray:
    """tr(first D_j second D_k), for symmetric matrices on the levels from `start` on.

    All the traces for two levels come from one product, with their groups along its inner axis.
    """
    traces, offset = np.zeros((len(directions),) * 2), layout.ranges[start].start
    levels = [
        (level, directions[:, span, span], slice(extent.start - offset, extent.stop - offset))
        for level, span, extent in layout.parts
    ][start:]
    for index, (one, moves, rows) in enumerate(levels):
        for other, other_moves, columns in levels[: index + 1]:
            shape = (one.size, one.width, other.size, other.width)
            left, right = first[rows, columns], second[rows, columns]
            if one.width == other.width == 1:
                products = np.einsum("ij,ij->", left, right)
            else:
                left, right = (m.reshape(shape).transpose(1, 3, 0, 2) for m in (left, right))
                flat = (one.width * other.width, -1)
                products = left.reshape(flat) @ right.reshape(flat).T
            block = contracted(products[None], moves, other_moves)[0]
            traces += block if other is one else block + block.T
    return (traces + traces.T) / 2


def contracted(products: FloatArray, moves: FloatArray, other_moves: FloatArray) -> FloatArray:
    """Σ D_j[a, b] D_k[c, d] products[ac, bd], for each data set."""
    one, other = moves.shape[1], other_moves.shape[1]
    regrouped = products.reshape(-1, one, other, one, other).transpose(0, 1, 3, 2, 4)
    flat, other_flat = moves.reshape(len(moves), -1), other_moves.reshape(len(moves), -1)
    return flat @ regrouped.reshape(-1, one**2, other**2) @ other_flat.T


def moved_products(
    layout: Layout, directions: FloatArray, projected: Sequence[FloatArray]
) -> FloatArray:
    """Z'CV_jCZ, from each level's U'CZ as data sets × (slots × columns of Z) × groups."""
    total = 0.0
    for level, span, rows in zip(layout.levels, layout.spans, projected):
        count, width, size = len(rows), level.width, rows.shape[1] // level.width
        products = (rows @ rows.swapaxes(1, 2)).reshape(count, width, size, width, size)
        products = products.transpose(0, 1, 3, 2, 4).reshape(count, width**2, -1)
        total = total + directions[:, span, span].reshape(len(directions), -1) @ products
    return np.reshape(total, (count, len(directions), size, size))
