"""Checks of the assumptions behind a generalized fit's intervals."""

from collections.abc import Sequence

import numpy as np

from lmmediag.diagnostics.findings import Finding, Flags
from lmmediag.diagnostics.spread import LEVEL
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.generalized.residuals import outlier_test, residuals, tails
from lmmediag.mixed.checks.findings import by_clusters, few_groups, p_text, slopes
from lmmediag.mixed.checks.residuals import ResidualTests
from lmmediag.mixed.core.deletion.sets import RowSets

_MATERIAL = 1.1


def _dispersion(record: GeneralizedRecord, overlap: float) -> Finding:
    """Pearson's ratio is no test where counts are small, so the quantile residuals give it."""
    from scipy.special import ndtr

    n, trials = record.fit.problem.nobs, record.criterion.trials
    if record.family.name == "binomial" and trials.max() == 1:
        return Finding("overdispersion", "a single yes or no cannot show it")
    if any(term.n_levels == n for term in record.design.random):
        return Finding("overdispersion", "each row has its own effect")
    squares = tails(record, RowSets.cases(n)).mean_squares
    squares = squares[np.isfinite(squares) & (trials > 0)]
    # Under the model their variance is at most 2, and less the more discrete the counts.
    error = np.sqrt(min(squares.var(), 2.0) * (1 + overlap) / len(squares))
    pvalue = float(ndtr((1 - squares.mean()) / error))
    pearson = np.sum(residuals(record, "pearson") ** 2) / np.sum(1 - record.working.rows.leverage)
    finding = Finding(
        "overdispersion",
        f"quantile residuals have variance {squares.mean():.2f}, and Pearson's ratio is "
        f"{pearson:.2f}; {p_text(pvalue)}",
    )
    if not (pvalue < 3 * LEVEL and squares.mean() > _MATERIAL):
        return finding
    problem = f"The counts vary more than a {record.family.name} model allows, so these intervals "
    other = "an effect for each row, as in (1|row) with the rows numbered in a column, or "
    return by_clusters(record, finding, problem + "are too narrow.", other)


def assumptions(record: GeneralizedRecord, with_residuals: bool) -> list[Finding]:
    """All but the outliers."""
    found = []
    if with_residuals:
        with record.fit.problem.threads():
            tests = ResidualTests(record.working)
            found = [_dispersion(record, tests.overlap), slopes(record, tests)]
    return [*found, few_groups(record, "bootstrap() for their intervals")]


def grouping_factors(record: GeneralizedRecord) -> list[str]:
    """Those that are not just the rows."""
    terms = record.design.random
    return list(dict.fromkeys(t.factor for t in terms if t.n_levels < len(t.codes)))


def flags_of(record: GeneralizedRecord, also_by: Sequence[str] = ()) -> Flags:
    """For the cases, each grouping factor and these columns."""
    return Flags.of(
        lambda by, layout: outlier_test(record, "bonf", by, True, layout),
        [*grouping_factors(record), *also_by],
    )


def all_findings(record: GeneralizedRecord, flags: Flags | None = None) -> list[Finding]:
    """The findings of `GeneralizedMixedMEResults.check`."""
    found, flags = assumptions(record, True), flags or flags_of(record)
    explains = found[0].remedy and len(flags.tables[None])
    return [
        *found,
        flags.finding(" The overdispersion may explain these flags." if explains else ""),
    ]
