"""What a mixed model's report says."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

from lmmediag.diagnostics.findings import check_summary
from lmmediag.diagnostics.labels import list_text
from lmmediag.diagnostics.opening import add_flagged, add_opening
from lmmediag.mixed.checks.findings import all_findings, flags_of
from lmmediag.mixed.display.plots import plot_qq, plot_ranef_qq, plot_residuals
from lmmediag.mixed.inference.comparisons import compare_naive
from lmmediag.mixed.influence.results import MixedMEInfluence, influence_of
from lmmediag.mixed.naming import factor_names
from lmmediag.mixed.record import FitRecord
from lmmediag.output.report import Page, Plot
from lmmediag.support.files import FilePath, check_writable

_MOST_RANKED = 5
_MOST_EFFECT_PLOTS = 8
_N_LABELS = 3
_FAR_BELOW = 10  # a cut-off this many times the largest value would flatten its plot


def write_report(results: Any, path: FilePath, also_by: Sequence[str] = ()) -> None:
    """Write the page, with a section for each grouping factor and each column in `also_by`."""
    check_writable(path)
    record: FitRecord = results._record
    design, summary = record.source, results.summary()
    page = Page(summary.title, design.formula or f"Response: {design.endog_name}")
    flags = cache(lambda: flags_of(record, also_by))
    findings = cache(lambda: all_findings(record, flags()))
    with page.section("What was found"):
        add_opening(page, results, findings(), [source.name for source in design.errors.sources])
    with page.section("Model"):
        page.paragraph(_model_reading(record))
        page.summary(summary)
    with page.section("Naive against corrected"):
        add_comparison(page, record)
    with page.section("Cases"):
        add_flagged(page, flags(), None)
        _add_cases(page, record)
    for by in dict.fromkeys([*factor_names(design), *also_by]):
        with page.section(f"Groups: {by}"):
            add_flagged(page, flags(), by)
            _add_groups(page, record, by)
    with page.section("Assumptions"):
        page.table(check_summary(findings()).tables["Checks"])
        _add_assumptions(page, record)
    page.write(path)


def _model_reading(record: FitRecord) -> str:
    text = (
        "Each coefficient is the change in the response for one unit of its term, the other "
        "terms held fixed."
    )
    if record.design.random:
        text += " The variances divide what is left between the groups and the rows within them."
    if not record.source.errors.is_zero:
        text += " The reliability is the share of a covariate's variance that is not error,"
        text += " and that in the fit is the same for the variation that the coefficient rests on."
    return text


def add_comparison(page: Page, record: FitRecord) -> None:
    """The naive fit beside the corrected one."""
    if record.source.errors.is_zero:
        page.paragraph(
            "No covariate is stated to have measurement error, so nothing was corrected and the "
            "naive fit is the one above."
        )
        return
    page.paragraph(
        "The naive fit takes every covariate as exact, which tends to pull the coefficient of a "
        "mismeasured one towards zero. Where the change is large beside the standard error, the "
        "conclusion rests on the error variance being right."
    )
    page.table(compare_naive(record))


def _measures_reading(record: FitRecord) -> str:
    random = "cooks_ranef in the random effects, cooks_gamma in the variances, "
    return (
        "cooks_beta measures the change in the coefficients, "
        f"{random if record.design.random else ''}and cov_trace in the coefficients' precision; "
        "student_resid is how far the case lies from what the others predict, in standard errors."
    )


def _add_ranking(page: Page, influence: MixedMEInfluence) -> None:
    page.summary(influence.summary(top=_MOST_RANKED))
    undefined = influence.cooks_beta.index[influence.cooks_beta.isna()]
    if len(undefined):
        page.paragraph(
            "The model cannot be fitted without these, so they have no measures, though it rests "
            f"on each of them: {list_text(undefined)}."
        )


def _add_cases(page: Page, record: FitRecord) -> None:
    influence = influence_of(record)
    page.paragraph(
        "What follows is a ranking: some case comes first even in clean data. Each is left out in "
        f"turn. {_measures_reading(record)}"
    )
    _add_ranking(page, influence)
    index_plot = partial(influence.plot_index, n_labels=_N_LABELS)
    plots = [
        Plot(
            "Influence on the coefficients",
            "A case whose Cook's distance stands far above the rest moves them by itself.",
            partial(index_plot, "cooks_distance"),
        ),
        Plot(
            "Residuals against leverage",
            "Outliers lie beyond the dashed lines and cases with unusual covariates or small "
            "groups to the right; the larger the bubble, the more the case moves the coefficients.",
            partial(influence.plot_influence, n_labels=_N_LABELS),
        ),
        Plot(
            "Influence on precision",
            "Leaving out a case below 1 would make the coefficients more precise, and one above 1 "
            "less so.",
            partial(index_plot, "cov_ratio"),
        ),
    ]
    if record.design.random:
        reading = "A case that stands far above the rest moves the predicted effect of its group."
        plots.append(
            Plot("Influence on the random effects", reading, partial(index_plot, "cooks_ranef"))
        )
    page.plots(plots)


def _add_groups(page: Page, record: FitRecord, by: str) -> None:
    influence = influence_of(record, by)
    page.paragraph(
        f"The ranking leaves out all the rows of each {by} together, which can show what no single "
        "case does. The measures are those for cases, except that student_resid tests all the "
        "group's rows at once and has no sign."
    )
    _add_ranking(page, influence)
    index_plot = partial(influence.plot_index, n_labels=_N_LABELS)
    measure, reading = "cooks_beta", "Leaving out a group above the dashed line"
    if influence.cooks_beta.max() < (influence._cutoff(measure) or 0.0) / _FAR_BELOW:
        measure, reading = "cooks_distance", "The highest groups matter most, but none left out"
    reading += " would take the coefficients outside their 90% confidence region."
    title = f"Influence of each {by} on the coefficients"
    plots = [Plot(title, reading, partial(index_plot, measure))]
    if record.design.random:
        plots.append(
            Plot(
                f"Influence of each {by} on the variances",
                "A group that stands far above the rest largely decides the variance components.",
                partial(index_plot, "cooks_gamma"),
            )
        )
    page.plots(plots)


def _add_assumptions(page: Page, record: FitRecord) -> None:
    page.paragraph("The model takes its errors and any random effects as normal, with even spread.")
    plots = [
        Plot(
            "Residuals against fitted values",
            "Expect an even band around zero: a curve suggests a missing term, and a funnel a "
            "variance that is not constant.",
            partial(plot_residuals, record, "conditional", _N_LABELS),
        ),
        Plot(
            "Normality of the residuals",
            "Normal residuals follow the line; ends that bend away show heavy tails or skew.",
            partial(plot_qq, record, "conditional", _N_LABELS),
        ),
    ]
    add_effect_plots(page, record, plots)


def add_effect_plots(page: Page, record: FitRecord, plots: list[Plot]) -> None:
    """These plots, and one of each random effect."""
    variances = record.vcomp
    varying = variances.index[variances > 0]
    plots += [
        Plot(
            f"Normality of the random effect {effect}",
            "Each point is a group, and one far from the line differs from the others by more "
            "than a normal distribution allows.",
            partial(plot_ranef_qq, record, effect, _N_LABELS),
        )
        for effect in varying[:_MOST_EFFECT_PLOTS]
    ]
    page.plots(plots)
    for names, why in (
        (variances.index[variances <= 0], "their variance being zero"),
        (varying[_MOST_EFFECT_PLOTS:], "for lack of room"),
    ):
        if len(names):
            page.paragraph(f"Random effects not plotted, {why}: {', '.join(names)}.")
