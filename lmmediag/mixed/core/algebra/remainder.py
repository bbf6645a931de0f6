"""The dense step of the elimination: the m effects of factors that are crossed with the chain.

With C₁ the precision of the model with the chain alone and Γ = LL' on the remainder, the work is
done on the columns U₂L. Their link to the chain is F = U₁'C₁U₂L, their own block is S = L'U₂'C₁U₂L,
and with M = (I + S)⁻¹,

    U'CU = [[U₁'C₁U₁ − FMF', FM], [MF', I − M]]

Nothing larger than m × m is dense, and an evaluation costs one Cholesky inversion.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.tiered import Panel, Tier, TieredMatrix, densify_if_full, to_array
from lmmediag.support.arrays import FloatArray

# A variance ratio of zero is raised to this, which changes no digit but lets L be inverted.
# Cholesky's method is as accurate on rows of such different scales as on equal ones.
LEAST_RATIO = 1e-40


def _invert(own: FloatArray) -> tuple[FloatArray, float]:
    """(I + own)⁻¹ and log|I + own|, which is NaN if rounding has made the matrix indefinite."""
    matrix = own.copy()
    matrix.flat[:: len(matrix) + 1] += 1.0
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        return np.eye(len(matrix)), np.nan
    logdet = 2 * float(np.log(factor.diagonal()).sum())
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower.T + lower
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse if inverse.flags.c_contiguous else inverse.T, logdet


def multiply_large(left: FloatArray, right: FloatArray) -> FloatArray:
    """The product in SciPy's BLAS. NumPy's own would leave threads spinning against LAPACK's."""
    return blas.dgemm(1.0, right.reshape(len(right), -1).T, left.T).T.reshape(right.shape)


def _transposed(panel: Panel) -> Panel:
    """By rows, so that a product with it comes out in the order of the dense arrays."""
    return panel.T if isinstance(panel, np.ndarray) else panel.T.tocsr()


class Remainder:
    """The crossed factors' share of P and of U'CU. `basis` is such that U @ basis = C₁U₂."""

    def __init__(self, space: EffectSpace, gamma: FloatArray, gram: Panel, basis: Panel) -> None:
        self._space, layout = space, space.layout
        root, self._unscale = np.zeros((2, *gamma.shape))  # L and L⁻¹, by slot
        for span in layout.spans[layout.depth :]:
            values, vectors = np.linalg.eigh(gamma[span, span])
            sizes = np.sqrt(np.maximum(values, LEAST_RATIO))
            root[span, span], self._unscale[span, span] = vectors * sizes, (vectors / sizes).T
        self._scale, self._restore = self._expand(root), self._expand(self._unscale.T)
        self._basis = densify_if_full(basis @ self._scale)
        self._link = gram[: space.remainder.start] @ self._basis
        self._own = self._own_block(gram)
        self._inverse, self.logdet = _invert(self._own)

    def _own_block(self, gram: Panel) -> FloatArray:
        return to_array((self._scale.T @ gram[self._space.remainder]) @ self._basis)

    def _expand(self, by_slot: FloatArray) -> sparse.csr_array:
        return self._space.expand(by_slot)[self._space.remainder, self._space.remainder]

    def _lift(self, columns: FloatArray) -> FloatArray:
        return np.concatenate([self._link @ -columns, self._restore @ columns])

    def tier(self) -> Tier:
        """Its term in P, with a dense q × m panel."""
        return Tier(self._space.layout.depth, self._basis, self._lift(self._inverse))

    def whiten(self, projected: FloatArray) -> FloatArray:
        """The transpose of that term, times a few columns."""
        return self._lift(multiply_large(self._inverse, self._basis.T @ projected))

    def _pairs(self, crossed: bool) -> Iterator[tuple[tuple[int, int], slice, slice]]:
        """Each pair of slots within a level, with their rows of the chain or of the remainder."""
        layout = self._space.layout
        chosen = slice(layout.depth, None) if crossed else slice(layout.depth)
        first = self._space.remainder.start * crossed
        for span, extent in zip(layout.spans[chosen], layout.ranges[chosen]):
            width = span.stop - span.start
            rows = [
                slice(extent.start - first + i, extent.stop - first, width) for i in range(width)
            ]
            for i, j in np.ndindex(width, width):
                yield (span.start + i, span.start + j), rows[i], rows[j]

    def _crossed_sums(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """The block sums of left @ right.T, in the units of U₂."""
        sums = np.zeros(self._unscale.shape)
        for slots, first, second in self._pairs(crossed=True):
            sums[slots] = np.einsum("ij,ij->", left[first], right[second])
        return self._unscale.T @ sums @ self._unscale

    def _link_products(self, middle: TieredMatrix | None) -> dict[tuple[int, int], FloatArray]:
        """For each pair of the chain's slots, F's rows for one against those of middle @ F."""
        link = other = self._link
        if middle is not None:
            chain = slice(self._space.remainder.start)
            terms = (left[chain] @ (right[chain].T @ link) for _, left, right in middle.tiers)
            other = sum(terms, 0.0 * link)
        pairs = self._pairs(crossed=False)
        return {slots: to_array(_transposed(link[i]) @ other[j]) for slots, i, j in pairs}

    @cached_property
    def _links(self) -> dict[tuple[int, int], FloatArray]:
        return self._link_products(None)

    def _chain_sums(
        self, products: dict[tuple[int, int], FloatArray], middle: FloatArray
    ) -> FloatArray:
        sums = np.zeros(self._unscale.shape)
        for slots, product in products.items():
            sums[slots] = np.einsum("ij,ij->", product, middle)
        return sums

    def block_sums(self) -> FloatArray:
        """What it adds to the block sums of U'CU."""
        taken = self._chain_sums(self._links, self._inverse)
        return self._crossed_sums(self._inverse, self._own) - taken

    @cached_property
    def _solved_links(self) -> dict[tuple[int, int], FloatArray]:
        """The only m × m products, one for each pair of the chain's slots."""
        return {
            slots: multiply_large(self._inverse, product) for slots, product in self._links.items()
        }

    @cached_property
    def _explained(self) -> FloatArray:
        """I − M, whose diagonal would lose its digits where a variance is tiny."""
        explained, kept = -self._inverse, self._inverse.diagonal()
        direct = np.einsum("ij,ij->i", self._inverse, self._own)
        np.fill_diagonal(explained, np.where(kept > 0.5, direct, 1.0 - kept))
        return explained

    def squared_sums(self, by_slot: FloatArray, chained: TieredMatrix) -> FloatArray:
        """What it adds to the block sums of U'CU Σ U'CU. `chained` is U₁'C₁U₁ Σ."""
        middle = self._expand(self._unscale @ by_slot @ self._unscale.T)
        solved = np.zeros(self._inverse.shape)  # MF'ΣF
        for slots, product in self._solved_links.items():
            solved += by_slot[slots] * product
        sums = self._crossed_sums(self._explained.T, (middle @ self._explained).T)
        sums += self._crossed_sums(solved, self._inverse)
        sums += self._chain_sums(self._solved_links, solved.T + middle @ self._inverse)
        side = self._chain_sums(self._link_products(chained), self._inverse)
        return sums - side - side.T
