"""The report of a family that has no random effects."""

from functools import cache
from typing import Any

from lmmediag.diagnostics.findings import Flags
from lmmediag.diagnostics.opening import add_flagged, add_opening, add_ranking
from lmmediag.output.report import Page
from lmmediag.support.files import FilePath, check_writable


def write_plain_report(results: Any, path: FilePath) -> None:
    """The opening, the summary and the cases."""
    check_writable(path)
    summary, has_test = results.summary(), hasattr(results, "outlier_test")
    page = Page(summary.title, repr(results).strip("<>").partition(": ")[2])
    flags = cache(lambda: Flags.of(lambda _, how: results.outlier_test(stepwise=True, **how), ()))
    with page.section("What was found"):
        finding = flags().finding() if has_test else None
        add_opening(page, results, [finding] if finding and finding.remedy else [])
        if finding is None:
            page.paragraph("This family has no outlier test, so nothing here is flagged.")
        elif not finding.remedy:
            page.paragraph("No case was flagged as an outlier.")
    with page.section("Model"):
        page.summary(summary)
    with page.section("Cases"):
        if has_test:
            add_flagged(page, flags(), None)
        add_ranking(page, results.influence(), "case")
    page.write(path)
