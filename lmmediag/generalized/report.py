"""What a generalized mixed model's report says."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from lmmediag.diagnostics.findings import check_summary
from lmmediag.diagnostics.opening import add_flagged, add_opening, add_ranking
from lmmediag.generalized.checks import all_findings, flags_of, grouping_factors
from lmmediag.mixed.display.report import add_comparison, add_effect_plots
from lmmediag.output.report import Page, Plot
from lmmediag.support.files import FilePath, check_writable


def write_report(results: Any, path: FilePath, also_by: Sequence[str] = ()) -> None:
    """Write the page, with a section for each grouping factor and each column in `also_by`."""
    check_writable(path)
    record, summary = results._record, results.summary()
    page = Page(summary.title, record.source.formula)
    flags = cache(lambda: flags_of(record, also_by))
    findings = cache(lambda: all_findings(record, flags()))
    with page.section("What was found"):
        add_opening(page, results, findings(), [s.name for s in record.source.errors.sources])
    with page.section("Model"):
        page.paragraph(
            f"Each coefficient is the change on the {record.family.link} scale for one unit of its "
            "term, the other terms and the group held fixed."
        )
        page.summary(summary)
    with page.section("Naive against corrected"):
        add_comparison(page, record)
    for by in dict.fromkeys([None, *grouping_factors(record), *also_by]):
        with page.section("Cases" if by is None else f"Groups: {by}"):
            add_flagged(page, flags(), by)
            add_ranking(page, results.influence(by), by or "case")
    with page.section("Assumptions"):
        page.table(check_summary(findings()).tables["Checks"])
        plots = [
            Plot(
                "Quantile residuals",
                "Expect an even band around zero: a curve suggests a missing term or another link.",
                results.plot_residuals,
            ),
            Plot(
                "Fit of the distribution",
                "Under the model these residuals are normal; a steeper line shows overdispersion.",
                results.plot_qq,
            ),
        ]
        add_effect_plots(page, record, plots)
    page.write(path)
