"""What any family's report says first, and how it lists the flagged cases."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from lmmediag.diagnostics.findings import Finding, Flags, notes_of
from lmmediag.diagnostics.labels import list_text
from lmmediag.output.report import Page, Plot

MOST_LISTED = 20
_MOST_FRAGILE = 3
_LARGE = 50_000


def _effects(results: Any, first: Sequence[str]) -> list[str]:
    """Which coefficients are significant, and what that rests on for those that matter most."""
    pvalues: pd.Series = results.pvalues
    pvalues = pvalues[[not str(name).endswith(("Intercept", "const")) for name in pvalues.index]]
    clear = pvalues[pvalues < 0.05].sort_values(ascending=False).index
    if clear.empty:
        return ["No coefficient but an intercept is significant at 5%, so none can be fragile."]
    chosen = list(dict.fromkeys([*(name for name in first if name in clear), *clear]))
    chosen = chosen[: _MOST_FRAGILE if results.nobs < _LARGE else 1]
    return [
        f"Significant at 5%: {list_text(pvalues.index[pvalues < 0.05])}.",
        " ".join(results.fragility(name)._finding() for name in chosen)
        + " A weak effect is fragile even in clean data.",
    ]


def add_opening(
    page: Page, results: Any, findings: Sequence[Finding], mismeasured: Sequence[str] = ()
) -> None:
    """A few plain sentences."""
    if not results.converged:
        page.paragraph("The fit did not converge, so nothing below can be relied on.")
        return
    for sentence in [*_effects(results, mismeasured), *notes_of(findings)]:
        page.paragraph(sentence)
    fine = [finding.name for finding in findings if not finding.remedy]
    if findings and not notes_of(findings):
        page.paragraph("Nothing was flagged, and no assumption needs attention.")
    elif "outliers" in fine:
        page.paragraph("No case or group was flagged as an outlier.")


def add_flagged(page: Page, flags: Flags, by: str | None) -> None:
    """Those that passed the test, or a sentence saying that none did."""
    table, unit = flags.tables[by], "case" if by is None else by
    test = f"the stepwise outlier test, with Bonferroni's p below {flags.alpha:.3g}"
    if table.empty:
        page.paragraph(f"No {unit} is flagged by {test}.")
        return
    shown = f" The first {MOST_LISTED} of {len(table):,} are shown." * (len(table) > MOST_LISTED)
    page.paragraph(f"Flagged by {test}. That is a reason to check, not to delete.{shown}")
    page.table(table.drop(columns="outlier").head(MOST_LISTED))


def add_ranking(page: Page, influence: Any, unit: str) -> None:
    """The most influential, and a plot of all."""
    page.paragraph(f"What follows is a ranking: some {unit} comes first even in clean data.")
    page.summary(influence.summary(top=5))
    reading = f"A {unit} that stands far above the rest moves the coefficients by itself."
    draw = partial(influence.plot_index, n_labels=3)
    page.plots([Plot(f"Influence of each {unit}", reading, draw)])
