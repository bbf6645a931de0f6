"""The tests behind `check()` that look at the residuals."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmediag.diagnostics.spread import Shape, Unevenness, shape, unevenness
from lmmediag.mixed.core.calibration.stack import indicator
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray, IntArray


class Slope(NamedTuple):
    """The term whose slope differs most surely between the groups of some factor."""

    term: str
    factor: str
    ratio: float  # the spread of the groups' slopes, over what the model expects
    pvalue: float
    robust_pvalue: float  # allowing for unequal residual variance


def _within(columns: FloatArray, codes: IntArray, spanned: list[FloatArray]) -> FloatArray:
    """The columns less their regression, group by group, on these."""
    sums = indicator(codes)
    done: list[FloatArray] = []
    for axis in spanned:
        size = sums @ axis**2
        for earlier in done:
            axis = axis - earlier * (sums @ (earlier * axis))[codes]
        left = sums @ axis**2
        done.append(axis / np.sqrt(np.where(left > 1e-12 * size, left, np.inf))[codes])
        columns = columns - done[-1][:, None] * (sums @ (done[-1][:, None] * columns))[codes]
    return columns


class ResidualTests:
    """The tests, each run when first asked for.

    A residual and its row's covariates share the measurement error, so the covariates are first
    freed of what the residual reveals of it.
    """

    def __init__(self, record: FitRecord) -> None:
        self._record, self._fit, rows = record, record.fit, record.rows
        variance = rows.conditional_variance(record.fit.mean_square)
        self.usable = variance > 0
        self._variance = np.where(self.usable, variance, np.inf)
        self.studentized = record.fit.residuals / np.sqrt(self._variance)
        self.error_share = float(np.mean(rows.residual_noise / self._variance))
        kept = rows.precision[self.usable]
        self.overlap = float(min((1 - kept).sum() / max(kept.sum(), 1e-9), 1.0))

    @cached_property
    def shape(self) -> Shape:
        """Skew and tails."""
        return shape(self.studentized[self.usable], self.overlap)

    @cached_property
    def _revealed(self) -> FloatArray:
        """The error in the standardized columns that each residual points to."""
        fit = self._fit
        share = self._record.rows.residual_noise / self._variance * fit.residuals
        return np.outer(share, fit.residuals @ fit.problem.columns[:, :-1]) / (
            share @ fit.residuals or np.inf
        )

    @cached_property
    def _terms(self) -> list[str]:
        columns = self._record.design.term_columns.items()
        return [term for _, term in sorted((j, term) for term, own in columns for j in own)]

    @cached_property
    def _covariates(self) -> FloatArray:
        """In the caller's columns, without the weights."""
        design, problem = self._record.design, self._fit.problem
        moved = self._revealed @ np.linalg.inv(problem.transform[:-1, :-1])
        is_noisy = np.isin(range(moved.shape[1]), self._noisy)
        return design.exog - moved * is_noisy / design.root_weights[:, None]

    @property
    def _noisy(self) -> list[int]:
        return [j for source in self._record.design.errors.sources for j in source.columns]

    @cached_property
    def uneven(self) -> tuple[Unevenness, str]:
        """Along the fitted values, a covariate or its pull on its coefficient; and which."""
        record, fit = self._record, self._fit
        moved = (self._covariates - record.design.exog) @ record.params.to_numpy()
        pulls = (fit.whitened[:, :-1] - self._revealed) @ fit.inverse @ fit.problem.to_caller.T
        varies = np.ptp(record.design.exog, axis=0) > 0
        terms = [term for term, kept in zip(self._terms, varies) if kept]
        columns = [record.fittedvalues + moved, self._covariates[:, varies]]
        columns.append(np.abs(pulls[:, varies]))
        names = ["the fitted values", *terms, *(f"distance from the middle of {t}" for t in terms)]
        if record.design.weights is not None:
            columns, names = [*columns, np.log(record.design.root_weights)], [*names, "the weights"]
        candidates = np.column_stack(columns)[self.usable]
        found = unevenness(self.studentized[self.usable], candidates, self.overlap)
        return found, names[found.column]

    def _slope_spread(self, codes: IntArray, column: FloatArray) -> tuple[float, int, float]:
        """The groups' squared scores over their variances, their number, and the rows' own size."""
        fit, sums = self._fit, indicator(codes, column)
        plain = sums @ column
        # With the random effects taken out: z'Cz for each group's z.
        kept = plain - fit.covariance.posterior.quadratic_forms(sums @ fit.problem.layout.design)
        noise = np.bincount(codes, column**2 * self._record.rows.spread_diagonal(fit.noise))
        used = kept > 1e-9 * plain.max()
        variances = kept[used] * (fit.mean_square + noise[used] / plain[used])
        scores = (sums @ fit.residuals)[used]
        own = np.bincount(codes, (column * self.studentized) ** 2)[used] / plain[used]
        return float(np.sum(scores**2 / variances)), int(used.sum()), float(own.sum())

    @cached_property
    def slope(self) -> Slope | None:
        """None if no covariate varies within the groups of a factor that lacks its slope."""
        from scipy.special import chdtrc

        design, found = self._record.design, []
        root, columns = design.root_weights, self._covariates * design.root_weights[:, None]
        sizes = np.sum((columns - np.outer(root, root @ columns / (root @ root))) ** 2, axis=0)
        for factor, grouping in design.levels.groupings.items():
            own = [term for term in design.random if term.factor == factor]
            slopes = [root * c for term in own if term.values is not None for c in term.values.T]
            spanned, codes = [root, *slopes], grouping.codes
            varies = np.sum(_within(design.exog * root[:, None], codes, spanned) ** 2, axis=0)
            varies = (varies > 1e-6 * sizes) & (np.ptp(design.exog, axis=0) > 0)
            for j, column in zip(
                np.flatnonzero(varies), _within(columns[:, varies], codes, spanned).T
            ):
                total, n_groups, of_rows = self._slope_spread(codes, column)
                if n_groups > 2:
                    df = n_groups - 1
                    tails = chdtrc(df, [total, total / max(of_rows / n_groups, 1.0)])
                    found.append(Slope(self._terms[j], factor, total / df, *tails))
        if not found:
            return None
        best = min(found, key=lambda each: (each.pvalue, -each.ratio))
        return Slope(*best[:3], *(min(len(found) * p, 1.0) for p in best[3:]))
