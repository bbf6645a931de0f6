"""The calibrated test of a joint mean shift: v_S against its covariance s²R + RNR on the set."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.stacks import (
    dot,
    invert_definite,
    times,
    trace_of_product,
    transpose,
)
from lmmediag.mixed.core.deletion.local import LocalSets
from lmmediag.mixed.core.deletion.patches import Frame
from lmmediag.mixed.core.deletion.removal import FullRemoval
from lmmediag.mixed.core.deletion.rows import NO_RESIDUAL, RowStatistics
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.deletion.stages import MeanShift, Piece
from lmmediag.support.arrays import FloatArray, IntArray

_MOST_GRADIENT_STEPS = 1000


def _tests(
    rows: RowStatistics,
    sizes: IntArray,
    explained: FloatArray,
    expected_noise: FloatArray | float,
    wald: Callable[[FloatArray], FloatArray],
) -> MeanShift:
    fit = rows.fit
    left = fit.problem.nobs - fit.problem.n_fixed - sizes
    deleted = (fit.state.quadratic - explained + expected_noise) / np.where(left > 0, left, np.nan)
    statistics = []
    for mean_square in (np.full(len(sizes), fit.mean_square), deleted):
        defined = np.isfinite(explained + mean_square)
        usable = np.where(defined, mean_square, 1.0)
        with np.errstate(divide="ignore"):
            statistic = wald(usable) if rows.has_error else explained / np.maximum(usable, 0.0)
        statistics.append(np.where(defined, statistic, np.nan))
    return MeanShift(explained, deleted, *statistics)


def _on_sets(
    rows: RowStatistics, frame: Frame, whitened: FloatArray | None = None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """v, R and RNR on each set."""
    fit, patch = rows.fit, frame.patch
    whitened = frame.project(patch.gather(fit.whitened)) if whitened is None else whitened
    fixed = whitened[:, :, :-1]
    shares = frame.restrict(fit.precision) - fixed @ fit.inverse @ transpose(fixed)
    if not rows.has_error:
        return whitened[:, :, -1], shares, np.zeros(0)
    half = fixed @ transpose(frame.project(patch.gather(rows.noise_partner)))
    return whitened[:, :, -1], shares, frame.restrict(fit.whitened_noise) + half + transpose(half)


def _patch_tests(rows: RowStatistics, local: LocalSets, sizes: IntArray) -> Piece:
    fit, frame, patch = rows.fit, local.frame, local.frame.patch
    if isinstance(fit.noise.diagonal, np.ndarray):
        spanning = [patch.gather(fit.whitened), patch.gather(rows.noise_partner)]
        frame = patch.frame(spanning)
        on_sets = _on_sets(rows, frame)
    else:  # Ψ lies in the frame that deletion uses
        on_sets = _on_sets(rows, frame, local.whitened)
    residuals, shares, noise = on_sets
    inverse, _, definite = invert_definite(shares, NO_RESIDUAL)
    shifts = np.where(definite[:, None], times(inverse, residuals), np.nan)
    expected: FloatArray | float = 0.0
    if rows.has_error:
        expected = trace_of_product(inverse, noise) + frame.trace_outside(fit.whitened_noise)

    def wald(mean_square: FloatArray) -> FloatArray:
        residuals, shares, noise = on_sets
        by_row = fit.noise.diagonal
        if isinstance(by_row, np.ndarray):
            # The covariance's diagonal now varies, so the solution lies in a reweighted span.
            by_row = by_row[patch.rows]
            weights = 1.0 / np.maximum(mean_square[:, None] + by_row, NO_RESIDUAL)
            weighted = patch.frame([*spanning, by_row[:, :, None] * patch.design], weights)
            residuals, shares, noise = _on_sets(rows, weighted)
        solved, _, positive = invert_definite(mean_square[:, None, None] * shares + noise)
        return np.where(positive, dot(times(solved, residuals), residuals), np.inf)

    tests = _tests(rows, sizes, dot(shifts, residuals), expected, wald)
    return Piece(patch.members, tests, patch.by_entry(frame.expand(shifts)))


def _oversized_tests(rows: RowStatistics, chosen: IntArray) -> tuple[MeanShift, FloatArray]:
    """One large set, through products with C[S,S]⁻¹ = I + U[S] T_(S) U[S]'."""
    fit, problem = rows.fit, rows.fit.problem
    space, design = problem.space, problem.layout.design[chosen]
    deleted = Covariance(space, fit.gamma, space.gram - space.weighted_gram(None, chosen))

    def solve_precision(columns: FloatArray) -> FloatArray:
        return columns + design @ deleted.effects(design.T @ columns)

    whitened = fit.whitened[chosen]
    fixed, residuals = whitened[:, :-1], whitened[:, -1]
    solved = solve_precision(whitened)
    system = FullRemoval((whitened.T @ solved)[None]).system(fit.penalized)
    solved = solved[:, :-1]
    if not system.definite[0]:
        return MeanShift(*np.full((4, 1), np.nan)), np.full(len(chosen), np.nan)
    left_inverse = np.linalg.inv(fit.penalized - fixed.T @ solved)

    def solve_shares(columns: FloatArray) -> FloatArray:
        return solve_precision(columns) + solved @ (left_inverse @ (solved.T @ columns))

    def on_set(apply: Callable[[FloatArray], FloatArray], columns: FloatArray) -> FloatArray:
        padded = np.zeros((problem.nobs, *columns.shape[1:]))
        padded[chosen] = columns
        return apply(padded)[chosen]

    expected = 0.0
    if rows.has_error:
        partner, noise = rows.noise_partner[chosen], problem.noise
        factor = problem.sums_without(chosen, np.array([0, len(chosen)])).factor(fit.gamma[None])
        expected = (noise.traces(fit.factor) - noise.traces(factor))[0] @ fit.loadings[:, -1, -1]
        expected += np.sum(left_inverse * (solved.T @ on_set(fit.whitened_noise.apply, solved)))
        expected += 2 * np.sum(partner * solve_shares(fixed))

    def wald(mean_square: FloatArray) -> FloatArray:
        def covariance(vector: FloatArray) -> FloatArray:
            shares = on_set(fit.precision.apply, vector) - fixed @ (fit.inverse @ (vector @ fixed))
            sides = fixed @ (vector @ partner) + partner @ (vector @ fixed)
            return mean_square[0] * shares + on_set(fit.whitened_noise.apply, vector) + sides

        return np.array([_inverse_form(covariance, solve_shares, residuals)])

    shifts = solve_shares(residuals)
    explained = np.array([shifts @ residuals])
    return _tests(rows, np.array([len(chosen)]), explained, expected, wald), shifts


def _inverse_form(
    apply: Callable[[FloatArray], FloatArray],
    precondition: Callable[[FloatArray], FloatArray],
    vector: FloatArray,
) -> float:
    """vector' M⁻¹ vector by conjugate gradients."""
    from scipy.sparse.linalg import LinearOperator, cg

    matrix, inverse = (
        LinearOperator((len(vector),) * 2, f, dtype=float) for f in (apply, precondition)
    )
    solution, failure = cg(matrix, vector, M=inverse, rtol=1e-10, maxiter=_MOST_GRADIENT_STEPS)
    return np.nan if failure else float(solution @ vector)


def mean_shift_tests(
    rows: RowStatistics, sets: RowSets, patches: Iterable[LocalSets], oversized: IntArray
) -> Iterator[Piece]:
    """`MeanShift`, and each row's estimated shift."""
    for local in patches:
        yield _patch_tests(rows, local, sets.sizes[local.frame.patch.members])
    for members in oversized[:, None]:
        tests, shifts = _oversized_tests(rows, sets.rows_of(members[0]))
        yield Piece(members, tests, (sets.entries(members), shifts))
