"""The *link* H: the block of U'U between the first level's groups and all the other effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from lmmediag.mixed.core.algebra.layout import Layout
from lmmediag.mixed.core.algebra.tiered import Panel, block_diagonal, densify_if_full, to_array
from lmmediag.support.arrays import FloatArray, IntArray

_MOST_PAIRS = 2**24
_NUMBERS_IN_A_CHUNK = 2**21


def _runs(starts: IntArray, lengths: IntArray) -> IntArray:
    """The ranges with these starts and lengths, end to end."""
    runs = np.repeat((starts - np.cumsum(lengths) + lengths).astype(np.int32), lengths)
    runs += np.arange(len(runs), dtype=np.int32)
    return runs


class Link:
    """U'U in three parts: the first level's blocks, H, and the dense rest.

    Blocks are groups × width × width. Of a symmetric m × m matrix only the lower triangle counts.
    """

    def __init__(self, layout: Layout, gram: Panel, is_reused: bool) -> None:
        level, first = layout.levels[0], layout.ranges[0].stop
        self.gram, self._is_reused, self._shape = gram, is_reused, (level.size, level.width, -1)
        if not isinstance(gram, np.ndarray) and densify_if_full(gram) is not gram:
            self.gram = gram = gram.toarray()
        self.largest = float(gram.diagonal().max())
        fold = np.tile(np.eye(level.width), (level.size, 1))
        self.own: FloatArray = (gram[:first, :first] @ fold).reshape(self._shape)
        self.panel: Panel = densify_if_full(gram[:first, first:])
        self.rest: Panel = gram[first:, first:]
        if not isinstance(gram, np.ndarray):
            self.rest = scipy.sparse.tril(self.rest, format="coo")

    @cached_property
    def _pairs(self) -> Panel | None:
        """The sparse map from blocks to the lower triangle of H' blocks H, where it pays to make.

        A fit multiplies by it, and by its transpose, in place of all products of sparse matrices.
        """
        link, width = self.panel, self._shape[1]
        if isinstance(link, np.ndarray) or not self._is_reused:
            return None
        size, counts = link.shape[1], np.diff(link.indptr)
        if np.sum(counts.reshape(-1, width).sum(axis=1) ** 2.0) > 2 * _MOST_PAIRS or size > 2**15:
            return None
        link.sort_indices()
        # Each nonzero of a row is paired with those up to its column in each row of the group.
        rows = np.repeat(np.arange(len(counts)), width)
        partners = rows // width * width + np.tile(np.arange(width), len(counts))
        first = _runs(link.indptr[rows], counts[rows])
        partners = np.repeat(partners, counts[rows])
        keys = np.repeat(np.arange(len(counts)), counts) * size + link.indices
        stops = np.searchsorted(keys, partners * size + link.indices[first], "right")
        lengths = stops - link.indptr[partners]
        second, columns = _runs(link.indptr[partners], lengths), link.indices.astype(np.int32)
        cells = np.repeat(columns[first] * np.int32(size), lengths)
        cells += columns.take(second)
        values = np.repeat(link.data[first], lengths)
        values *= link.data.take(second)
        starts = np.append(0, np.cumsum(lengths))[np.append(0, np.cumsum(counts[rows]))]
        return scipy.sparse.csc_array(
            (values, cells, starts.astype(np.int32)), (size**2, len(rows))
        )

    def squares(self, blocks: FloatArray) -> FloatArray:
        """H' blocks H."""
        link, size = self.panel, self.panel.shape[1]
        if self._pairs is not None:
            return (self._pairs @ blocks.ravel()).reshape(size, size)
        if isinstance(link, np.ndarray):
            return link.T @ (blocks @ link.reshape(self._shape)).reshape(link.shape)
        return np.ascontiguousarray(to_array(link.T @ (block_diagonal(blocks) @ link)))

    def complement(self, blocks: FloatArray) -> FloatArray:
        """The rest less H' blocks H."""
        matrix = self.squares(-blocks)
        if isinstance(self.rest, np.ndarray):
            return np.add(matrix, self.rest, out=matrix)
        matrix[self.rest.row, self.rest.col] += self.rest.data
        return matrix

    def blocks(self, matrix: FloatArray) -> FloatArray:
        """The diagonal blocks of H matrix H'."""
        link, (n_groups, width, _) = self.panel, self._shape
        if self._pairs is not None:
            diagonal = matrix.diagonal().copy()
            np.fill_diagonal(matrix, diagonal / 2)
            half = (self._pairs.T @ matrix.ravel()).reshape(self._shape)
            np.fill_diagonal(matrix, diagonal)
            return half + half.swapaxes(1, 2)
        matrix, found = symmetric(matrix), []
        step = width * max(_NUMBERS_IN_A_CHUNK // (width * len(matrix)), 1)
        for start in range(0, n_groups * width, step):
            rows, shape = link[start : start + step], (-1, width, len(matrix))
            found.append(
                (rows @ matrix).reshape(shape) @ to_array(rows).reshape(shape).swapaxes(1, 2)
            )
        return np.concatenate(found)


def symmetric(matrix: FloatArray) -> FloatArray:
    """The matrix itself, with its lower triangle copied over the upper one, strip by strip."""
    for start in range(0, len(matrix), 64):
        strip, below = slice(start, start + 64), slice(start + 64, None)
        corner = matrix[strip, strip]
        corner[:] = np.where(_LOWER[: len(corner), : len(corner)], corner, corner.T)
        matrix[strip, below] = matrix[below, strip].T
    return matrix


_LOWER = np.tri(64, dtype=bool)
