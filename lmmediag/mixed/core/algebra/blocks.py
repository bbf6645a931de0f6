"""Algebra on one small matrix per group, for many data sets at once.

Arrays are rows × columns × data sets × groups. With the groups last, a product is a few long
elementwise operations.
"""

import numpy as np

from lmmediag.mixed.core.algebra.stacks import invert
from lmmediag.support.arrays import FloatArray, IntArray


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Each pair of matrices multiplied."""
    if left.shape[1] == 1:
        return left * right
    return np.einsum("ij...,jk...->ik...", left, right)


def flip(blocks: FloatArray) -> FloatArray:
    """Each matrix transposed."""
    return blocks.swapaxes(0, 1)


def sum_to_parents(blocks: FloatArray, parent: IntArray, size: int) -> FloatArray:
    """The matrices summed within each coarser group."""
    if np.iscomplexobj(blocks):
        real, imaginary = (
            sum_to_parents(part, parent, size) for part in (blocks.real, blocks.imag)
        )
        return real + 1j * imaginary
    n_sets = blocks.shape[2]
    cells = parent if n_sets == 1 else (np.arange(n_sets)[:, None] * size + parent).ravel()
    rows = blocks.reshape(-1, cells.size)
    sums = np.array([np.bincount(cells, row, n_sets * size) for row in rows])
    return sums.reshape(*blocks.shape[:3], size)


def outer_sums(left: FloatArray, right: FloatArray) -> FloatArray:
    """Σ over groups of left' right, as data sets × columns × columns."""
    return (left.transpose(0, 2, 1, 3) @ right.transpose(0, 2, 3, 1)).sum(axis=0)


def for_all_groups(matrices: FloatArray) -> FloatArray:
    """One matrix per data set, in this module's order of axes."""
    return matrices.transpose(1, 2, 0)[..., None]


def _rotate(blocks: FloatArray, axes: FloatArray) -> FloatArray:
    """axes @ block @ axes.T, with one set of axes per data set."""
    width, _, _, n_groups = blocks.shape
    both = np.einsum("bia,bjc->bijac", axes, axes).reshape(-1, width**2, width**2)
    rotated = both @ blocks.reshape(width**2, -1, n_groups).swapaxes(0, 1)
    return rotated.swapaxes(0, 1).reshape(width, width, -1, n_groups)


def invert_blocks(
    grams: FloatArray, gamma: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """(I + gram Γ)⁻¹, Γ times that, and log|I + gram Γ|, with one Γ per data set."""
    width = len(grams)
    if width == 1:
        prior = for_all_groups(gamma)
        matrix = 1.0 + grams * prior
        inverse = 1.0 / matrix
        return inverse, prior * inverse, np.log(matrix[0, 0].real)
    # Along Γ's own axes, a large and nearly singular Γ costs no digits.
    axes = np.linalg.eigh(gamma.real)[1]
    prior = for_all_groups(axes.swapaxes(1, 2) @ gamma @ axes)
    matrix = product(_rotate(grams, axes.swapaxes(1, 2)), prior)
    for i in range(width):
        matrix[i, i] += 1.0
    inverse, logdets = invert(matrix.transpose(2, 3, 0, 1))
    inverse = np.ascontiguousarray(inverse.transpose(2, 3, 0, 1))
    return _rotate(inverse, axes), _rotate(product(prior, inverse), axes), logdets
