"""The caller's family, and whether the response can come from it."""

from typing import Any

import numpy as np

from lmmediag.base.clusters import is_within
from lmmediag.exceptions import DataError, FitError, FormulaError, LmmediagError
from lmmediag.formula import Design
from lmmediag.generalized.core.families import FAMILIES
from lmmediag.support.arrays import FloatArray
from lmmediag.support.wording import where

_ELSEWHERE = {
    "gaussian": "For a continuous response, use MixedMEModel.",
    "negativebinomial": "For overdispersed counts, use family='poisson' with an effect for each "
    "row: number the rows in a column, and add (1|row).",
}


def read_link(family: Any, link: Any) -> str:
    """The link that names the family, from names or from a statsmodels family or its class."""
    if isinstance(family, type):
        family = family()
    name = (family if isinstance(family, str) else type(family).__name__).lower()
    links = [key for key, known in FAMILIES.items() if known.name == name]
    if not links:
        advice = _ELSEWHERE.get(name.replace("_", "").replace(" ", ""), "")
        shown = family if isinstance(family, str) or family is None else name
        raise LmmediagError(
            f"family must be 'binomial' or 'poisson'; got {shown!r}. {advice}".strip()
        )
    if hasattr(family, "link"):
        if link is not None:
            raise LmmediagError("That family has a link already. Leave out link=.")
        link = type(family.link).__name__.lower()
    if link is not None and not (isinstance(link, str) and link in links):
        raise LmmediagError(f"The {name} family takes the link {' or '.join(links)}; got {link!r}.")
    return link or links[0]


def counts(design: Design) -> tuple[FloatArray, FloatArray]:
    """Each row's events and trials."""
    trials = design.trials
    if trials is None:
        trials = np.ones(len(design.endog)) if design.weights is None else design.weights.values
    return np.round(design.endog * trials), trials


def check_response(design: Design) -> None:
    """Refuse what is no count, and what has no finite estimate."""
    name, (events, trials) = design.endog_name, counts(design)
    if design.weights is not None and (design.link == "log" or design.trials is not None):
        raise LmmediagError(
            "weights= gives the trials behind a binomial proportion, and has no other use here. "
            "For exposure in a Poisson model, add offset(log(t)) to the formula."
        )
    # Proportions are often rounded when they are written to a file.
    slack = np.minimum(5e-4 * trials, 0.1) if design.weights is not None else 1e-8 * (1 + events)
    bad = (events < 0) | (np.abs(design.endog * trials - events) > slack)
    if design.link == "log" and bad.any():
        raise DataError(
            f"A Poisson response is a whole number of zero or more, but {name!r} is not in "
            f"{where(bad, design.index)}. Replace any codes for missing values with NaN; for a "
            "rate, give the count and add offset(log(t))."
        )
    bad |= (design.link != "log") & ((events > trials) | (trials % 1 != 0))
    if bad.any():
        raise DataError(
            f"A binomial response is a whole number of successes in a whole number of trials, but "
            f"{name!r} is not in {where(bad, design.index)}. Use 0 and 1, cbind(successes, "
            "failures), or a proportion with its trials in weights=."
        )
    if not events.any() or (design.link != "log" and (events == trials).all()):
        raise DataError(f"The response {name!r} is constant, so there is nothing to model.")
    if design.link != "log":
        _check_groups(design, events, trials)


def _check_groups(design: Design, events: FloatArray, trials: FloatArray) -> None:
    is_pure = ((events == 0) | (events == trials)).all()
    for term in (
        term for term in design.random if term.values is None or term.columns[0] == "Intercept"
    ):
        if term.n_levels == len(trials) and trials.max() == 1:
            raise FormulaError(
                f"{term.factor!r} has a group per row, and a single yes or no cannot show "
                "overdispersion. Remove its term."
            )
        if is_pure and is_within(term.codes, design.endog):
            raise FitError(
                f"{design.endog_name!r} never varies within a group of {term.factor!r}, so their "
                "variance has no finite estimate (separation). Keep one row for each group, and "
                "remove its term."
            )
