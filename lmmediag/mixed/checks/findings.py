"""What each check found, and what to do about it."""

from collections.abc import Sequence

import numpy as np

from lmmediag.base.clusters import is_within
from lmmediag.diagnostics.findings import Finding, Flags
from lmmediag.diagnostics.spread import LEVEL, shape
from lmmediag.mixed.checks.residuals import ResidualTests
from lmmediag.mixed.influence.outliers import outlier_test
from lmmediag.mixed.naming import factor_names
from lmmediag.mixed.record import FitRecord
from lmmediag.support.wording import count

_FEW_GROUPS = 15
_FEW_CLUSTERS = 10
_WEAK = 0.4
_LITTLE_ERROR = 0.1
# Rows times columns times factors: about a quarter of a second.
_CHEAP = 3_000_000


def p_text(value: float) -> str:
    """A p-value as evidence."""
    return "too few rows to test" if np.isnan(value) else f"p = {value:.2g}"


def _refit(record: FitRecord, options: str) -> str:
    is_calibrated = not (record.is_one_stage or record.design.link)
    return f"{'fit_calibrated' if is_calibrated else 'fit'}({options})"


def by_clusters(record: FitRecord, finding: Finding, problem: str, other: str = "") -> Finding:
    """The finding as one that clustered standard errors deal with."""
    remedy = other + _refit(record, "cov_type='cluster'")
    is_handled = record.jackknife is not None
    return finding._replace(remedy=remedy, problem=problem, is_handled=is_handled)


def _tails(record: FitRecord, tests: ResidualTests) -> Finding:
    found = tests.shape
    evidence = f"skewness {found.skewness:.2f}, excess kurtosis {found.kurtosis:.2f}"
    finding = Finding("tails", f"{evidence}; {p_text(found.pvalue)}")
    if not found.is_material:
        return finding
    what = "The residuals are skewed or have heavy tails, so"
    if tests.error_share < _LITTLE_ERROR:  # the coefficients' intervals then hold regardless
        problem = f"{what} a few rows may matter, and intervals for variances are too narrow."
        return finding._replace(remedy="outlier_test(stepwise=True)", problem=problem)
    return by_clusters(record, finding, f"{what} these intervals may be too narrow.")


def _variance(record: FitRecord, tests: ResidualTests) -> Finding:
    found, along = tests.uneven
    evidence = f"{found.ratio:.2g} times as large at high {along}; {p_text(found.pvalue)}"
    finding = Finding("equal variance", evidence if np.isfinite(found.pvalue) else p_text(np.nan))
    problem = f"The residual variance changes with {along}, so these intervals may be wrong."
    return by_clusters(record, finding, problem) if found.is_material else finding


def slopes(record: FitRecord, tests: ResidualTests) -> Finding:
    """Whether a random slope is missing."""
    found = tests.slope
    if found is None:
        return Finding("random slopes", "none could be added")
    finding = Finding(
        "random slopes",
        f"those of {found.term} by {found.factor} vary {found.ratio:.2g} times as much as "
        f"expected; {p_text(found.pvalue)}",
    )
    pvalue = (
        found.robust_pvalue if record.design.link or tests.uneven[0].is_material else found.pvalue
    )
    if not (pvalue < LEVEL and found.ratio > 1.2):
        return finding
    names = {source.name for source in record.source.errors.sources}
    parts = found.term.split(":")
    term = ":".join(f"me({part})" if part in names else part for part in parts)
    is_noisy, link = bool(names.intersection(parts)), record.design.link
    how = " with fit_calibrated()" if is_noisy and not link else ""
    other = "" if is_noisy and link == "log" else f"the term ({term}|{found.factor}){how}, or "
    problem = f"The slope of {found.term} differs by {found.factor}, so its interval is too narrow."
    return by_clusters(record, finding, problem, other)


def few_groups(record: FitRecord, remedy: str) -> Finding:
    """Counting the coefficients that only differences between groups can estimate."""
    design, clusters = record.design, record.jackknife
    if clusters is not None:
        finding = Finding("number of groups", count(clusters.n_clusters, "cluster"))
        problem = f"With only {finding.evidence}, the jackknife is rough and its intervals wide."
        is_few = clusters.n_clusters < _FEW_CLUSTERS
        return finding._replace(remedy=remedy, problem=problem) if is_few else finding
    term = min(design.random, key=lambda each: each.n_levels, default=None)
    if term is None:
        return Finding("number of groups", "there are no random effects")
    between = 1
    if term.n_levels < _FEW_GROUPS + len(design.names):
        between = max(sum(is_within(term.codes, column) for column in design.exog.T), 1)
    finding = Finding("number of groups", f"{term.factor} has {term.n_levels:,}")
    if term.n_levels - between + 1 >= _FEW_GROUPS:
        return finding
    shared = f" for {between} coefficients" if term.n_levels >= _FEW_GROUPS else ""
    problem = f"{term.factor} has only {term.n_levels} groups{shared}, so z tests may be liberal."
    is_handled = record.options.ddf is not None or record.options.shrinkage is not None
    return finding._replace(remedy=remedy, problem=problem, is_handled=is_handled)


def _reliability(record: FitRecord) -> list[Finding]:
    if record.source.errors.is_zero:
        return []
    found = record.reliabilities
    name, least = record.source.errors.sources[found.argmin()].name, found.min()
    finding = Finding("reliability", f"{least:.2f} for {name}, in this fit")
    if least >= _WEAK:
        return [finding]
    problem = f"Only {least:.0%} of the spread in {name} that this fit relies on is real, so the "
    problem += "correction is large and unsteady."
    is_handled = not record.is_one_stage
    return [finding._replace(remedy="fit_calibrated()", problem=problem, is_handled=is_handled)]


def is_cheap(record: FitRecord) -> bool:
    """Whether a summary can afford to look at the residuals."""
    problem = record.fit.problem
    work = (problem.n_fixed + 1) * (len(problem.layout.levels) + 1)
    return problem.nobs * work * (1 + problem.space.n_crossed / 100) <= _CHEAP


def assumptions(record: FitRecord, tests: ResidualTests | None) -> list[Finding]:
    """Without `tests`, only those that need no residuals."""
    found = []
    if tests is not None:
        with record.fit.problem.threads():
            found = [check(record, tests) for check in (_tails, _variance, slopes)]
    remedy = _refit(record, "reml=True, ddf='kenward-roger'")
    return [*found, few_groups(record, remedy), *_reliability(record)]


def flags_of(record: FitRecord, also_by: Sequence[str] = ()) -> Flags:
    """For the cases, each grouping factor and these columns."""
    return Flags.of(
        lambda by, layout: outlier_test(record, "bonf", by, None, True, layout),
        [*factor_names(record.design), *also_by],
    )


def _explanation(record: FitRecord, tests: ResidualTests, flags: Flags) -> str:
    """Whether the flagged cases stand apart from the rest, or only at the end of them."""
    from scipy.special import ndtri

    flagged = record.design.index.isin(flags.tables[None].index)[tests.usable]
    residuals, (uneven, along) = tests.studentized[tests.usable], tests.uneven
    if not flagged.any():
        return ""
    if uneven.is_material:
        within = np.abs(residuals / uneven.sizes) < -ndtri(flags.alpha / 2 / len(residuals))
        if within[flagged].mean() > 0.5:
            return f" The variance's change with {along} explains most of the flagged cases."
    if shape(residuals[~flagged], tests.overlap).pvalue < 0.05:
        return " The other residuals are not normal either, so the tails may explain these flags."
    return ""


def all_findings(record: FitRecord, flags: Flags | None = None) -> list[Finding]:
    """The findings of `MixedMEResults.check`."""
    tests, flags = ResidualTests(record), flags or flags_of(record)
    return [*assumptions(record, tests), flags.finding(_explanation(record, tests, flags))]
