"""The exact linear fit without rows, for whitened data W = (X, y) with W'W = I.

Both functions give the direction a of each deleted relation and its minimum of |Wa|² / a'Ta,
with NaN where the other rows determine no relation.
"""

import numpy as np

from lmmediag.support.arrays import BoolArray, FloatArray

# A unit direction with less than this along the response has no finite slopes.
VERTICAL = 1e-9
_NOTHING_LEFT = 1e-9
_MOST_STEPS = 100


def _masked(
    directions: FloatArray, minima: FloatArray, lost: BoolArray
) -> tuple[FloatArray, FloatArray]:
    lost = lost | ~(np.abs(directions[:, -1]) > VERTICAL * np.linalg.norm(directions, axis=1))
    directions[lost] = np.nan
    return directions, np.where(lost, np.nan, np.maximum(minima, 0.0))


def without_each_row(
    data: FloatArray, spectrum: FloatArray, axes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Solve the secular equation of each rank-one downdate, in time and memory like the data's.

    Along T's eigenvectors a row is (w, u), with u on the leading one and ρ the ratios of the
    other eigenvalues to the largest. Deleting it lowers the minimum by the share t that is the
    largest root of t (1 − Σ w² / (1 − ρ + ρt)) = u². The left side is convex, so Newton's method
    descends to that root from t = 1.
    """
    rotated = data @ axes
    w, u = rotated[:, :-1], rotated[:, -1]
    ratios = np.maximum(spectrum[:-1], 0.0) / spectrum[-1]
    lost = np.sum(data[:, :-1] ** 2, axis=1) > 1 - _NOTHING_LEFT
    share, active = np.ones(len(data)), np.flatnonzero(~lost)
    for _ in range(_MOST_STEPS):
        t = share[active]
        gaps = 1 - ratios + np.outer(t, ratios)
        terms = w[active] ** 2 / gaps
        excess = t * (1 - terms.sum(axis=1)) - u[active] ** 2
        slope = 1 - (terms / gaps) @ (1 - ratios)
        step = np.divide(excess, slope, out=np.zeros_like(t), where=slope > 0)
        share[active] = np.clip(t - step, 0.0, 1.0)
        active = active[step > 1e-15 + 1e-10 * t]
        if not len(active):
            break

    scaled = w / (1 - ratios + np.outer(share, ratios))
    slack = 1 - np.sum(w * scaled, axis=1)
    # The direction is (scaled, u / t), and t × slack = u². Take the multiple that cannot vanish.
    near = slack > share
    weight, last = np.where(near, u, share), np.where(near, slack, u)
    directions = np.column_stack([scaled * weight[:, None], last]) @ axes.T
    return _masked(directions, (1 - share) / spectrum[-1], lost)


def without_sets(removed: FloatArray, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the small eigenproblem of each set, given the cross-products of its rows."""
    kept = np.eye(len(errors)) - removed
    lost = np.linalg.eigvalsh(kept[:, :-1, :-1])[:, 0] < _NOTHING_LEFT
    # The kept moments are singular if the other rows fit exactly; adding T shifts the roots by 1.
    size = np.trace(errors)
    shifted = kept + errors / size
    values, vectors = np.linalg.eigh(shifted)
    lost |= values[:, 0] < _NOTHING_LEFT
    inverse_root = vectors / np.sqrt(np.maximum(values, _NOTHING_LEFT))[:, None, :]
    values, vectors = np.linalg.eigh(inverse_root.transpose(0, 2, 1) @ errors @ inverse_root / size)
    directions = np.einsum("sij,sj->si", inverse_root, vectors[:, :, -1])
    return _masked(directions, (1 / values[:, -1] - 1) / size, lost)
