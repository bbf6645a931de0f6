"""The triangular factor of a tall matrix, and the columns that depend on each other."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmmediag.support.arrays import FloatArray

# The Gram matrix squares the condition number: up to here its factor keeps about eight digits.
_GRAM_CONDITION = 1e4
# A column is known to rounding error in its size, and is trusted to ten digits of its spread.
_ROUNDING = 4e-15
_SPREAD_TOLERANCE = 1e-10
_CHUNK_FLOATS = 2**16
_NAMES_SHOWN = 8


def triangular_root(x: FloatArray) -> FloatArray:
    """Upper-triangular R with ``x ≈ QR`` and no negative entry on the diagonal."""
    if x.shape[1] == 0:
        return np.zeros((0, 0))
    with np.errstate(all="ignore"):
        gram = x.T @ x
    if np.isfinite(gram).all() and gram.diagonal().min() > 1e-200:
        root, failed = lapack.dpotrf(gram)
        if not failed and _is_well_conditioned(root):
            return root
    return _householder_root(x)


class Dependency(NamedTuple):
    """``x[:, column] = x[:, others] @ weights``."""

    column: int
    others: list[int]
    weights: FloatArray


def dependent_columns(x: FloatArray, root: FloatArray) -> list[int]:
    """The first set of linearly dependent columns of `x`, or none, whatever their units."""
    first = next(dependencies(x, root), None)
    return [] if first is None else [*first.others, first.column]


def dependencies(
    x: FloatArray, root: FloatArray, order: Sequence[int] | None = None
) -> Iterator[Dependency]:
    """Each column that is zero, then each that combines the ones left before it in `order`."""
    if x.shape[1] == 0 or _is_well_conditioned(root):
        return
    unit = np.abs(root).max(axis=0)
    yield from (Dependency(int(j), [], np.zeros(0)) for j in np.flatnonzero(unit == 0))
    left = [j for j in (range(x.shape[1]) if order is None else order) if unit[j]]
    root = root[:, left] / unit[left]
    size = np.linalg.norm(root, axis=0)
    spread = np.array([np.std(x[:, j] / unit[j]) for j in left]) * np.sqrt(len(x))
    noise = _ROUNDING * size + _SPREAD_TOLERANCE * spread
    while left:
        root = _positive(np.linalg.qr(root, mode="r"))
        in_noise = root / noise
        np.fill_diagonal(in_noise, np.maximum(in_noise.diagonal(), 1e-8))
        # Column j of the inverse combines columns 0..j into a vector of length one; if the weights
        # are large in units of noise, that vector is nothing but noise.
        weights = np.abs(lapack.dtrtri(in_noise)[0])
        dependent = np.flatnonzero(~(weights.max(axis=0) < 1))
        if not dependent.size:
            return
        shares = (weights[:, dependent[0]] * size / noise)[: dependent[0] + 1]
        *others, last = _culprits(in_noise, shares)
        found = np.linalg.lstsq(root[:, others], root[:, last], rcond=1e-300)[0]
        column, others = left[last], [left[j] for j in others]
        yield Dependency(column, others, found * unit[column] / unit[others])
        del left[last]
        root, size, noise = (np.delete(part, last, axis=-1) for part in (root, size, noise))


def _culprits(in_noise: FloatArray, shares: FloatArray) -> list[int]:
    """The columns that a dependency needs, given each one's share in it.

    Rounding gives bystanders small shares, but a real member's is small too beside large
    offsets that cancel. So small shares are kept only if the dependency fails without them.
    """

    def are_dependent(columns: list[int]) -> bool:
        return bool(np.linalg.svd(in_noise[:, columns], compute_uv=False)[-1] <= 2)

    shares = shares / shares.max()
    for threshold in (1e-3, 1e-6, 1e-9, 1e-12, 0):
        involved = np.flatnonzero(shares >= threshold).tolist()
        if are_dependent(involved):
            break
    for doubtful in [j for j in involved if shares[j] < 1e-3][:_NAMES_SHOWN]:
        others = [j for j in involved if j != doubtful]
        if are_dependent(others):
            involved = others
    return involved


def _is_well_conditioned(root: FloatArray) -> bool:
    unit = np.abs(root).max(axis=0)
    if not unit.all():
        return False
    inverse, singular = lapack.dtrtri(root / unit)
    return not singular and bool(np.abs(inverse).max() < _GRAM_CONDITION)


def _householder_root(x: FloatArray) -> FloatArray:
    """QR by chunks of centred rows, so that an offset costs no digits and x is not copied."""
    n, p = x.shape
    means = np.array([column.mean() for column in x.T])
    step = max(_CHUNK_FLOATS // p, 8 * p)
    root: Any = np.zeros((p, p))
    for start in range(0, n, step):
        root = np.linalg.qr(np.vstack([root, x[start : start + step] - means]), mode="r")
    return _positive(np.linalg.qr(np.vstack([np.sqrt(n) * means, root]), mode="r"))


def _positive(root: Any) -> FloatArray:
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]
