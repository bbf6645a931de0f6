"""The variance parameters: which entries of Γ are free, and their units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmediag.mixed.core.algebra.layout import Layout, Profile
from lmmediag.mixed.core.algebra.stacks import map_eigenvalues, transpose
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.memory import require_memory
from lmmediag.support.terms import RandomTerm

# A standardized variance ratio this small is zero, to the accuracy of the solvers.
SINGULAR = 1e-10


def orthonormal_columns(term: RandomTerm) -> tuple[list[Profile], FloatArray]:
    """A term's columns made orthogonal with mean square 1, and the matrix that does so.

    The term's covariance is unstructured, so this changes only the units of its parameters.
    """
    basis = np.eye(len(term.columns))
    if term.values is None:
        return [None], basis
    columns: list[Profile] = []
    for index, values in enumerate(term.values.T):
        if index == 0 and term.columns[0] == "Intercept" and (values == 1).all():
            columns.append(None)
            continue
        for earlier, column in enumerate(columns):
            overlap = values.mean() if column is None else values @ column / len(values)
            values = values - (overlap if column is None else overlap * column)
            basis[:, index] -= overlap * basis[:, earlier]
        size = np.sqrt(values @ values / len(values))
        basis[:, index] /= size
        columns.append(values / size)
    return columns, basis


@dataclass(frozen=True, eq=False)
class Block:
    """Where one random term sits in Γ."""

    level: int
    slots: slice
    basis: FloatArray  # effects in the caller's units = basis @ standardized effects


class Components:
    """θ, the lower triangles of the terms' blocks of Γ. Methods take any leading axes."""

    def __init__(self, layout: Layout, blocks: Sequence[Block]) -> None:
        self.layout = layout
        self.blocks = tuple(blocks)
        entries = [
            (row, column, layout.levels[block.level].size)
            for block in blocks
            for row in range(block.slots.start, block.slots.stop)
            for column in range(block.slots.start, row + 1)
        ]
        self.rows, self.columns, self.n_groups = np.array(entries, dtype=np.intp).reshape(-1, 3).T
        self.size = len(entries)
        self.is_variance: BoolArray = self.rows == self.columns
        self.n_effects = int(self.n_groups[self.is_variance].sum())
        self.independent = bool(self.is_variance.all())
        require_memory(
            3 * self.size * layout.n_slots**2,
            f"Random terms with {self.size:,} variances and covariances",
            "Use fewer random slopes.",
        )
        self.directions = np.zeros((self.size, layout.n_slots, layout.n_slots))  # ∂Γ/∂θ
        self.directions[np.arange(self.size), self.rows, self.columns] = 1.0
        self.directions[np.arange(self.size), self.columns, self.rows] = 1.0
        self._flat = self.directions.reshape(self.size, layout.n_slots**2)

    def matrix(self, theta: FloatArray) -> FloatArray:
        """Γ."""
        return (theta @ self._flat).reshape(theta.shape[:-1] + self.directions.shape[1:])

    def entries(self, matrix: FloatArray) -> FloatArray:
        """θ."""
        return matrix[..., self.rows, self.columns]

    def derivative(self, block_sums: FloatArray) -> FloatArray:
        """A derivative with respect to θ, from the one with respect to Γ."""
        return block_sums.reshape(*block_sums.shape[:-2], self._flat.shape[1]) @ self._flat.T

    @cached_property
    def variances_of(self) -> tuple[IntArray, IntArray]:
        """For each parameter, the variances in its row and in its column."""
        position = np.zeros(self.layout.n_slots, dtype=np.intp)
        position[self.rows[self.is_variance]] = np.flatnonzero(self.is_variance)
        return position[self.rows], position[self.columns]

    def _spectral(self, theta: FloatArray, power: float) -> FloatArray:
        """Γ to a power, with eigenvalues that count as zero kept at zero."""
        gamma = self.matrix(theta)
        for block in self.blocks:
            values, vectors = np.linalg.eigh(gamma[..., block.slots, block.slots])
            kept = values > SINGULAR + 1e-14 * values[..., -1:]
            values = np.where(kept, values, 1.0) ** power * kept
            gamma[..., block.slots, block.slots] = map_eigenvalues(values, vectors)
        return gamma

    def snapped(self, theta: FloatArray) -> FloatArray:
        """θ with what is numerically on the boundary put exactly on it."""
        if self.independent:
            return theta * (theta > SINGULAR)
        return self.entries(self._spectral(theta, 1.0))

    def pseudo_inverse(self, theta: FloatArray) -> FloatArray:
        """Γ⁺, which gives no weight to directions without variance."""
        return self._spectral(theta, -1.0)

    def rank(self, theta: FloatArray) -> FloatArray:
        """The directions in which Γ has variance."""
        if self.independent:
            return (theta > SINGULAR).sum(axis=-1)
        return np.einsum("...ii->...", self._spectral(theta, 0.0)).round()

    def singular_blocks(self, theta: FloatArray) -> list[int]:
        """The terms with a variance at zero or a perfect correlation."""
        ranks = self._spectral(theta, 0.0).diagonal()
        return [i for i, b in enumerate(self.blocks) if ranks[b.slots].sum() < len(b.basis) - 0.5]

    def log_determinant(self, theta: FloatArray) -> FloatArray:
        """log|Γ| over all random effects; minus infinity on the boundary."""
        gamma, total = self.matrix(theta), np.zeros(theta.shape[:-1])
        for block in self.blocks:
            values = np.linalg.eigvalsh(gamma[..., block.slots, block.slots])
            logs = np.where(values > SINGULAR, np.log(np.maximum(values, SINGULAR)), -np.inf)
            total += self.layout.levels[block.level].size * logs.sum(axis=-1)
        return total

    def root(self, theta: FloatArray) -> FloatArray:
        """The entries of the symmetric square root of Γ.

        In these coordinates there is no boundary: a singular Γ is an ordinary stationary point.
        """
        return self.entries(self._spectral(theta, 0.5))

    def square(self, root: FloatArray) -> FloatArray:
        """θ from `root`."""
        matrix = self.matrix(root)
        return self.entries(matrix @ matrix)

    def root_jacobian(self, root: FloatArray) -> FloatArray:
        """∂θ/∂root, with θ down the rows."""
        half = self.matrix(root)[..., None, :, :] @ self.directions
        return transpose(self.entries(half + transpose(half)))

    def free_directions(self, theta: FloatArray) -> FloatArray:
        """Columns spanning the moves of θ that keep the rank of Γ: all of them, if it is full."""
        if not self.singular_blocks(theta):
            return np.eye(self.size)
        directions, sizes, _ = np.linalg.svd(self.root_jacobian(self.root(theta)))
        return directions[:, sizes > 1e-10 * sizes[0]]

    def in_caller_units(self, theta: FloatArray) -> FloatArray:
        """Γ for the caller's columns, term after term in the order of the formula."""
        gamma = self.matrix(theta)
        size = int(self.is_variance.sum())
        result, start = np.zeros((*theta.shape[:-1], size, size)), 0
        for block in self.blocks:
            place = slice(start, start + len(block.basis))
            result[..., place, place] = (
                block.basis @ gamma[..., block.slots, block.slots] @ block.basis.T
            )
            start = place.stop
        return result

    def split_effects(self, effects: FloatArray) -> list[FloatArray]:
        """A vector of q effects as one groups × columns array per term, in the caller's units."""
        layout, tables = self.layout, []
        for block in self.blocks:
            level, first = layout.levels[block.level], layout.spans[block.level].start
            table = effects[layout.ranges[block.level]].reshape(level.size, level.width)
            tables.append(
                table[:, block.slots.start - first : block.slots.stop - first] @ block.basis.T
            )
        return tables
