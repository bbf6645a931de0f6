"""New designs for fits that must be repeated from the start: simulated, or resampled."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmmediag.base.clusters import is_within
from lmmediag.formula import Design
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.support.arrays import FloatArray, IntArray


def moved(design: Design, amounts: Mapping[str, FloatArray]) -> Design:
    """The design with these amounts added to covariates in me(), wherever they enter."""
    exog, random, sources = design.exog.copy(order="F"), list(design.random), []
    for source in design.errors.sources:
        amount = amounts.get(source.name)
        if amount is not None:
            loadings = 1.0 if source.loadings is None else source.loadings
            exog[:, list(source.columns)] += amount[:, None] * loadings
            for k, own in source.slopes:
                random[k] = replace(random[k], values=random[k].values + amount[:, None] * own)
            if source.readings is not None:
                source = replace(source, readings=source.readings + amount)
        sources.append(source)
    errors = replace(design.errors, sources=tuple(sources))
    return replace(design, exog=exog, random=tuple(random), errors=errors)


class Draw(NamedTuple):
    """A simulated data set, for any model of the same rows."""

    readings: Mapping[str, FloatArray]  # less the real ones
    endog: FloatArray

    def applied(self, source: Design) -> Design:
        """That model's design, with these data."""
        return replace(moved(source, self.readings), endog=self.endog)


def drawn_predictor(
    design: Design, params: FloatArray, covariance: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Xβ + Ub and any offset, with new effects b of this covariance."""
    total, start = design.exog @ params + (0.0 if design.offset is None else design.offset), 0
    for term in design.random:
        own = slice(start, start + len(term.columns))
        sd = np.sqrt(covariance.diagonal()[own].clip(1e-300))
        values, vectors = np.linalg.eigh(covariance[own, own] / sd / sd[:, None])
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T * sd
        effects = (rng.standard_normal((term.n_levels, len(sd))) @ root)[term.codes]
        total += (effects if term.values is None else effects * term.values).sum(axis=1)
        start = own.stop
    return total


def resampled(design: Design, codes: IntArray, rng: np.random.Generator) -> Design:
    """Whole groups drawn with replacement. A group drawn twice counts as two; labels are stale."""
    groups = RowSets.groups(codes)
    drawn = groups.take(rng.integers(len(groups), size=len(groups)))
    taken = design.take(drawn.rows)

    def apart(old: IntArray, new: IntArray) -> IntArray:
        if not is_within(old, codes):
            return new
        return np.unique(drawn.owners * (new.max() + 1) + new, return_inverse=True)[1]

    each = [apart(old.codes, new.codes) for old, new in zip(design.random, taken.random)]
    random = [replace(t, codes=c, n_levels=int(c.max()) + 1) for t, c in zip(taken.random, each)]
    sources = [
        new
        if old.groups is None or new.groups is None
        else replace(new, groups=apart(old.groups, new.groups))
        for old, new in zip(design.errors.sources, taken.errors.sources)
    ]
    return replace(taken, random=tuple(random), errors=replace(taken.errors, sources=(*sources,)))
