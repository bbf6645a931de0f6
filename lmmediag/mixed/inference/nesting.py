"""Whether one model is a special case of another, and how it differs."""

from typing import NamedTuple

import numpy as np

from lmmediag.exceptions import LmmediagError
from lmmediag.formula import Design
from lmmediag.mixed.core.algebra.layout import Level, parents
from lmmediag.support.arrays import FloatArray
from lmmediag.support.terms import RandomTerm

_SPANNED = 1e-7  # of a column's size


class Difference(NamedTuple):
    """What the smaller model holds fixed: Lβ = values, and some variances at zero."""

    rows: FloatArray
    values: FloatArray
    n_variances: int


def _title(design: Design) -> str:
    return repr(design.formula or " + ".join(design.names))


def _combination(columns: FloatArray, targets: FloatArray) -> FloatArray | None:
    """M with targets = columns @ M, if there is one."""
    sizes = np.linalg.norm(columns, axis=0)
    found = np.linalg.lstsq(columns / sizes, targets, rcond=None)[0] / sizes[:, None]
    left = np.linalg.norm(targets - columns @ found, axis=0)
    allowed = _SPANNED * np.linalg.norm(targets - targets.mean(axis=0), axis=0)
    return found if (left <= allowed + 1e-11 * np.linalg.norm(targets, axis=0)).all() else None


def _columns(term: RandomTerm) -> FloatArray:
    return np.ones((len(term.codes), 1)) if term.values is None else term.values


def _holds(big: RandomTerm, small: RandomTerm) -> bool:
    first, second = (Level(term.factor, term.codes, term.n_levels, ()) for term in (small, big))
    same_groups = first.size == second.size and parents(first, second) is not None
    return same_groups and _combination(_columns(big), _columns(small)) is not None


def check_same_data(small: Design, big: Design) -> None:
    """Refuse fits whose likelihoods are of different data."""
    titles = f"{_title(small)} and {_title(big)}"
    if not small.index.equals(big.index):
        raise LmmediagError(
            f"{titles} were fitted to different rows ({len(small.index):,} and "
            f"{len(big.index):,}), or in another order, perhaps because of missing values. Fit the "
            "larger model, and make the smaller from it with update('. ~ . - x')."
        )
    if small.link != big.link:
        raise LmmediagError(f"{titles} have different families or links. Fit both with the same.")
    if not np.all(small.trials == big.trials) or not np.allclose(
        small.endog, big.endog, rtol=1e-12, atol=0.0
    ):
        raise LmmediagError(f"{titles} have different responses. Fit both to the same one.")
    if not np.allclose(small.root_weights, big.root_weights, rtol=1e-12, atol=0.0):
        raise LmmediagError(f"{titles} have different weights. Fit both with the same ones.")


def _check_errors(small: Design, big: Design, mapping: FloatArray) -> None:
    """Each error of the smaller model must be the larger one's, and reach the same columns."""
    own = {source.name: k for k, source in enumerate(small.errors.sources)}
    shared = {k: own[s.name] for k, s in enumerate(big.errors.sources) if s.name in own}
    expected = np.zeros(small.errors.covariance.shape)
    theirs, ours = list(shared), list(shared.values())
    expected[np.ix_(ours, ours)] = big.errors.covariance[np.ix_(theirs, theirs)]
    agree = np.allclose(small.errors.covariance, expected, rtol=1e-9, atol=0.0)
    reach = np.abs(mapping) * np.linalg.norm(big.exog_root, axis=0)[:, None]
    is_used = (reach > _SPANNED * np.linalg.norm(small.exog_root, axis=0)).any(axis=1)
    for k, source in enumerate(big.errors.sources):
        if k in shared:
            other = small.errors.sources[shared[k]]
            first, second = (1.0 if s.row_scale is None else s.row_scale for s in (source, other))
            agree &= source.by == other.by and np.allclose(first, second, rtol=1e-9, atol=0.0)
        elif big.errors.covariance[k, k]:
            agree &= not is_used[list(source.columns)].any()
    if not agree:
        raise LmmediagError(
            f"{_title(small)} and {_title(big)} state different errors for a covariate, and the "
            "data cannot choose between those. State the same, or see me_sensitivity()."
        )


def difference(small: Design, big: Design) -> Difference:
    """Or an error, if the smaller model is not nested in the larger."""
    offsets = [np.zeros(len(d.endog)) if d.offset is None else d.offset for d in (small, big)]
    mapping = _combination(big.exog, np.column_stack([small.exog, offsets[0] - offsets[1]]))
    lost = [term for term in small.random if not any(_holds(own, term) for own in big.random)]
    if mapping is None or lost:
        what = f"random effects of {lost[0].factor!r}" if lost else "fixed effects"
        raise LmmediagError(
            f"{_title(small)} is not nested in {_title(big)}: its {what} are not a special case of "
            "the other's. No test applies; without me(), compare the aic of their ML fits."
        )
    _check_errors(small, big, mapping[:, :-1])
    # In orthonormal columns the restrictions are well scaled, whatever the units.
    axes = np.linalg.qr(big.exog_root @ mapping[:, :-1], mode="complete")[0]
    rows = axes[:, len(small.names) :].T @ big.exog_root
    widths = [sum(len(term.columns) for term in design.random) for design in (small, big)]
    return Difference(rows, rows @ mapping[:, -1], widths[1] - widths[0])
