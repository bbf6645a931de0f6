"""Type II and III hypotheses for the terms of a formula, whatever its contrasts.

Give every factor a column for each level. A term's hypothesis is then made of the estimable
functions that involve only that term and those that *contain* it, which have its covariates and
more factors. Of these it takes the ones orthogonal to the containing terms' own: as vectors of
coefficients for type III, and as least-squares estimates for type II.
"""

from collections.abc import Mapping
from math import prod

import numpy as np

from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.formula.matrices.layout import FactorCoding, Layout
from lmmediag.formula.syntax.parser import Term, Variable, term_name, variables
from lmmediag.support.arrays import BoolArray, FloatArray

_ZERO = 1e-9


def _probe_values(layout: Layout) -> tuple[dict[Variable, FloatArray], int]:
    """Rows that show every cell of every term. Any values in general position give one answer."""
    rng, codings = np.random.default_rng(0), layout.codings
    counts = [2 * prod(codings[v].size for v in term) + 4 for term in layout.positions]
    n, values = sum(counts), {}
    for variable in variables(layout.positions):
        size, is_coded = codings[variable].size, isinstance(codings[variable], FactorCoding)
        values[variable] = rng.integers(size, size=n) if is_coded else rng.normal(size=(n, size))
    for term, stop, count in zip(layout.positions, np.cumsum(counts), counts):
        cells = np.arange(count)
        for variable in (v for v in term if isinstance(codings[v], FactorCoding)):
            cells, values[variable][stop - count : stop] = np.divmod(cells, codings[variable].size)
    return values, n


def _every_level(
    layout: Layout, factors: set[Variable]
) -> tuple[FloatArray, dict[Term, BoolArray], BoolArray]:
    """M in [all levels' columns] = XM; each term's columns of it; and those of first levels."""
    values, n = _probe_values(layout)
    parts, owners, is_first = [], [], []
    for index, (term, blocks) in enumerate(layout.blocks.items()):
        columns, first = np.ones((1, n)), np.zeros(1, bool)
        for variable in term:
            is_full = variable in factors or any((variable, True) in block for block in blocks)
            own = layout.codings[variable].columns(values[variable], is_full)
            columns = (own[:, None] * columns).reshape(-1, n)
            first = ((np.arange(len(own)) < (variable in factors))[:, None] | first).ravel()
        parts.append(columns)
        owners += [index] * len(first)
        is_first += first.tolist()
    mapping = np.linalg.lstsq(layout.fill(values, n), np.vstack(parts).T, rcond=None)[0]
    terms = {term: np.array(owners) == index for index, term in enumerate(layout.blocks)}
    return mapping, terms, np.array(is_first)


def _without(mapping: FloatArray) -> FloatArray:
    """Rows that span the combinations of coefficients in which these columns have no part."""
    vectors, sizes, _ = np.linalg.svd(mapping)
    return vectors[:, np.count_nonzero(sizes > _ZERO) :].T


def _against_first_levels(rows: FloatArray, own: FloatArray, is_first: BoolArray) -> FloatArray:
    """The same hypothesis in lmerTest's basis, on which Satterthwaite's pooled df depend."""
    rows, pivots = np.hstack([rows @ own, rows]), 0
    for column in np.argsort(is_first, kind="stable"):
        sizes = np.abs(rows[pivots:, column])
        if sizes.max(initial=0.0) > _ZERO:
            best = pivots + int(sizes.argmax())
            rows[[pivots, best]] = rows[[best, pivots]]
            pivot = rows[pivots] / rows[pivots, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[pivots], pivots = pivot, pivots + 1
    return rows[:, own.shape[1] :]


def term_hypotheses(
    layout: Layout, aliasing: Aliasing, exog_root: FloatArray, kind: int
) -> Mapping[str, FloatArray]:
    """L for each term but the intercept, on the coefficients that were kept."""
    factors: set[Variable] = {
        variable
        for variable, coding in layout.codings.items()
        if isinstance(coding, FactorCoding) and len(coding.names(False)) == coding.size - 1
    }
    mapping, terms, is_first = _every_level(layout, factors)
    dropped = np.delete(np.arange(len(aliasing.names)), aliasing.kept)
    through = aliasing.null[aliasing.kept] @ np.linalg.inv(aliasing.null[dropped])
    mapping = mapping[aliasing.kept] - through @ mapping[dropped]
    metric, hypotheses = mapping if kind == 3 else np.linalg.inv(exog_root), {}
    # A basis has no natural zero, so type II leaves out its interactions, as it does a factor's.
    passed_over = factors | {v for v, own in layout.codings.items() if kind == 2 and own.size > 1}
    for term in filter(None, terms):
        others = ~terms[term]
        larger = [t for t in terms if set(t) > set(term) and set(t) - set(term) <= passed_over]
        for containing in larger:
            others &= ~terms[containing]
        both, theirs = _without(mapping[:, others]), _without(mapping[:, others | terms[term]])
        rows = _without(both @ theirs.T) @ both
        rows -= np.linalg.lstsq((theirs @ metric).T, (rows @ metric).T, rcond=None)[0].T @ theirs
        rows = _against_first_levels(rows, mapping[:, terms[term]], is_first[terms[term]])
        if kind == 2 and larger and len(rows):  # sequential rows, as in lmerTest
            root = np.linalg.qr((rows @ metric).T[:, ::-1])[1][::-1, ::-1]
            rows = np.linalg.solve((root / root.diagonal()[:, None]).T, rows)
        hypotheses[term_name(term)] = np.where(np.abs(rows) > 1e-12, rows, 0.0)
    return hypotheses
