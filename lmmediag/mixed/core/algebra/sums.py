"""The interface between the likelihood and the two ways of eliminating random effects."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from lmmediag.mixed.core.algebra.crossed import CrossedSums
from lmmediag.mixed.core.algebra.layout import Profile
from lmmediag.mixed.core.algebra.nested import NestedSums, NoiseWeights
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.support.arrays import FloatArray

Sums: TypeAlias = NestedSums | CrossedSums


class Factor(Protocol):
    """What the likelihood and its gradient need from V, with one leading axis of data sets.

    Z is [X y]. A *block sum* of a q × q matrix adds its diagonal blocks over each level's groups,
    which is how a derivative with respect to Γ arises.
    """

    logdet: FloatArray  # log|V|
    cross_products: FloatArray  # Z'CZ

    @property
    def block_sums(self) -> FloatArray:
        """The block sums of U'CU."""

    def weighted_traces(self) -> FloatArray:
        """tr(C diag(w)) for each weighting w of the rows."""

    def noise_sums(self, row_weights: FloatArray, by_slot: FloatArray | None) -> FloatArray:
        """The block sums of U'CNCU, for N = Σ row_weights diag(w) + U expand(by_slot) U'."""

    def projection_sums(self, weights: FloatArray) -> FloatArray:
        """The block sums of U'CZww'Z'CU."""

    def moved_products(self, directions: FloatArray) -> FloatArray:
        """Z'CV_jCZ, where V_j = U expand(directions[j]) U'."""

    def exact_curvature(
        self, directions: FloatArray, weights: FloatArray, noise: NoiseWeights | None
    ) -> FloatArray | None:
        """tr(CV_jCV_kC(2Zww'Z' − V − 2N)), if U'CU is small or block-diagonal."""

    def response_curvature(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """Its part tr(w'Z'CV_jCV_kCZw), for any design."""

    def cheap_traces(self, directions: FloatArray) -> FloatArray:
        """tr(CV_jCV_k), and NaN for those that would cost more than an evaluation."""

    def within_groups(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """The terms of tr(CV_jCV_k), and of `response_curvature`, within first-level groups."""

    def whitened_products(self) -> FloatArray:
        """Z'C²Z."""

    def effects(self, weights: FloatArray) -> FloatArray:
        """ΓU'CZw."""


def build_sums(space: EffectSpace, columns: FloatArray, weightings: Sequence[Profile]) -> Sums:
    """Pass over the rows once, so that no iteration has to."""
    if space.layout.is_nested:
        return NestedSums.build(space.layout, columns, weightings)
    return CrossedSums.build(space, columns, weightings)
