"""Say which error variance is too large for the data, and what would work."""

import numpy as np

from lmmediag.exceptions import ErrorVarianceError
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.solvers.solve import Settings, follow_error
from lmmediag.support.arrays import BoolArray
from lmmediag.support.terms import ErrorSource


def _at_fault(problem: Problem, settings: Settings, share: float) -> tuple[BoolArray, float]:
    """The one source without whose error the fit works, or else all, and the share that works."""
    present = problem.errors.mean_variances > 0
    if present.sum() < 2:
        return present, share

    def largest_share(scaled: BoolArray) -> float:
        return follow_error(
            lambda share: problem.with_error_scaled(np.where(scaled, share, 1.0)), settings
        )[1]

    shares = [(alone, largest_share(alone)) for alone in np.eye(len(present), dtype=bool)[present]]
    helping = [(alone, found) for alone, found in shares if 0 < found < 1]
    return helping[0] if len(helping) == 1 else (present, share)


def too_much_error(problem: Problem, settings: Settings, share: float) -> ErrorVarianceError:
    """The error to raise when only this share of the measurement error can be corrected for."""
    errors = problem.errors
    blamed, share = _at_fault(problem, settings, share)
    sized = [(errors.sources[i], errors.mean_variances[i]) for i in np.flatnonzero(blamed)]
    described = " and ".join(
        f"{variance:.4g}{'' if source.row_scale is None else ' on average'} for {source.name!r} "
        f"(from {source.origin}; observed variance {source.observed_variance:.4g})"
        for source, variance in sized
    )
    advice = [_limit_and_advice(source, variance, share) for source, variance in sized]
    largest = " and ".join(limit for limit, _ in advice)
    checks = " ".join(dict.fromkeys(check for _, check in advice))
    return ErrorVarianceError(
        f"The error variance, {described}, is too large for these data: correcting for it takes "
        "away more variation than the model leaves in the covariate or in the residuals, so the "
        f"corrected likelihood has no proper maximum. The largest that works is about {largest}. "
        f"{checks} A variance that is right can be refused too, when little of the covariate's "
        "spread within groups is real: then use fit_calibrated(). To see what the error does, fit "
        "with a smaller var= and call me_sensitivity()."
    )


def _limit_and_advice(source: ErrorSource, variance: float, share: float) -> tuple[str, str]:
    """The largest error that works, also in the terms it was given in, and what to check."""
    limit, keyword = f"{_round_down(share * variance):.3g}", source.origin.partition("=")[0]
    if source.df:
        return limit, (
            "The replicates disagree this much, so check that they are readings of one quantity, "
            "in the same units, with no codes for missing values."
        )
    if keyword == "reliability":
        lowest = 1 - _round_down(share * variance / source.observed_variance)
        return f"{limit} (reliability={lowest:.10g})", (
            "Check that the reliability was measured on data like these: it depends on how much "
            "the covariate varies, and not only on the instrument."
        )
    power = 0.5 if keyword == "sd" else 1.0
    if source.row_scale is not None:
        limit += f" ({_round_down(share**power):.3g} times each value of {source.origin})"
    elif keyword == "sd":
        limit += f" (sd={_round_down((share * variance) ** power):.3g})"
    kinds = ["standard deviations", "variances"]
    wanted, mistaken = kinds if keyword == "sd" else kinds[::-1]
    given = f"{keyword}=" if "=" in source.origin else source.origin
    return limit, f"Check that {given} holds {wanted}, not {mistaken}, in the covariate's units."


def _round_down(value: float) -> float:
    if value <= 0:
        return 0.0
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(np.floor(value / unit) * unit)
