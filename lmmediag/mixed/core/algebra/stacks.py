"""Linear algebra on stacks of small matrices, held in the last two axes."""

import numpy as np

from lmmediag.support.arrays import BoolArray, FloatArray

# For products with vectors up to this size, calling BLAS for each one costs more than the work.
_TINY_PRODUCT = 64
# The same holds for LAPACK on many small matrices.
_LARGEST_SWEPT = 20
_FEWEST_SWEPT = 100


def transpose(stack: FloatArray) -> FloatArray:
    """Each matrix transposed."""
    return stack.swapaxes(-1, -2)


def multiply(left: FloatArray, right: FloatArray) -> FloatArray:
    """The product of each pair of matrices."""
    if left.shape[-1] == 1:
        return left * right
    sizes = left.shape[-2], right.shape[-1]
    if 1 in sizes and max(sizes) * left.shape[-1] <= _TINY_PRODUCT:
        return np.einsum("...ij,...jk->...ik", left, right)
    return left @ right


def times(stack: FloatArray, vectors: FloatArray) -> FloatArray:
    """Each matrix times its own vector."""
    return multiply(stack, vectors[..., None])[..., 0]


def dot(left: FloatArray, right: FloatArray) -> FloatArray:
    """The inner product of each pair of vectors."""
    return np.einsum("...i,...i->...", left, right)


def trace_of_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """tr(left right) for each pair."""
    return np.einsum("...ij,...ji->...", left, right)


def invert(stack: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Inverses and log-determinants, the latter NaN unless the determinant is positive.

    The matrices may be unsymmetric, or complex with a tiny imaginary part.
    """
    size = stack.shape[-1]
    if size in (1, 2):
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse, determinant = _invert_by_formula(stack)
            return inverse, np.log(determinant.real)
    sign, logdet = np.linalg.slogdet(stack)
    usable = sign.real > 0
    if not usable.all():
        stack = np.where(usable[..., None, None], stack, np.eye(size))
    return np.linalg.inv(stack), np.where(usable, logdet, np.nan)


def _invert_by_formula(stack: FloatArray) -> tuple[FloatArray, FloatArray]:
    if stack.shape[-1] == 1:
        return 1.0 / stack, stack[..., 0, 0]
    determinant = stack[..., 0, 0] * stack[..., 1, 1] - stack[..., 0, 1] * stack[..., 1, 0]
    reciprocal = 1.0 / determinant
    inverse = np.empty_like(stack)
    np.multiply(stack[..., 1, 1], reciprocal, out=inverse[..., 0, 0])
    np.multiply(stack[..., 0, 0], reciprocal, out=inverse[..., 1, 1])
    reciprocal *= -1.0
    np.multiply(stack[..., 0, 1], reciprocal, out=inverse[..., 0, 1])
    np.multiply(stack[..., 1, 0], reciprocal, out=inverse[..., 1, 0])
    return inverse, determinant


def invert_definite(
    stack: FloatArray, floor: float = 0.0
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Inverses, log-determinants, and which symmetric matrices have all eigenvalues above `floor`.

    The others are replaced by the identity, so that one bad matrix does not stop the rest.
    """
    identity = np.eye(stack.shape[-1])
    if stack.ndim == 3 and 1 < len(identity) <= _LARGEST_SWEPT and len(stack) >= _FEWEST_SWEPT:
        return _sweep(stack, floor)
    if stack.shape[-1] == 1:
        definite = stack[..., 0, 0] > floor
    else:
        definite = np.asarray(np.isfinite(stack).all(axis=(-1, -2)))
        try:
            np.linalg.cholesky(stack - floor * identity)
        except np.linalg.LinAlgError:
            finite = np.where(definite[..., None, None], stack, identity)
            definite &= np.linalg.eigvalsh(finite)[..., 0] > floor
    if not definite.all():
        stack = np.where(definite[..., None, None], stack, identity)
    inverse, logdet = invert(stack)
    return inverse, logdet, definite & np.isfinite(logdet)


def _sweep(stack: FloatArray, floor: float) -> tuple[FloatArray, FloatArray, BoolArray]:
    """`invert_definite` by Gauss–Jordan steps that each run across the whole stack."""
    swept = stack.transpose(1, 2, 0).copy()
    pivots = np.empty(swept.shape[1:])
    with np.errstate(all="ignore"):
        for k in range(len(swept)):
            pivots[k] = swept[k, k]
            column = swept[:, k].copy()
            swept[:, k], swept[k, k] = 0.0, 1.0
            swept[k] /= pivots[k]
            column[k] = 0.0
            swept -= column[:, None] * swept[k]
        # The inverse's trace is within a factor of the size of 1 over the least eigenvalue.
        definite = (pivots > 0).all(axis=0) & (floor * np.einsum("iis->s", swept) < 1)
        logdet = np.where(definite, np.log(pivots).sum(axis=0), 0.0)
    inverse = np.ascontiguousarray(swept.transpose(2, 0, 1))
    inverse[~definite] = np.eye(len(swept))
    return inverse, logdet, definite


def map_eigenvalues(values: FloatArray, vectors: FloatArray) -> FloatArray:
    """The symmetric matrices with these eigenvalues and eigenvectors."""
    return (vectors * values[..., None, :]) @ transpose(vectors)
