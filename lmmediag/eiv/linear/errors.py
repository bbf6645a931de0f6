"""Read the error covariance of the response and the covariates."""

from contextlib import suppress
from typing import Any

import numpy as np

from lmmediag.exceptions import DataError, FormulaError, LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.errors.me_cov import covariance_block, covariance_labels
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.foreign import formula_text
from lmmediag.formula.syntax.parser import parse, term_name
from lmmediag.support.arrays import FloatArray
from lmmediag.support.wording import listing, suggestion


def unstated_in(formula: Any) -> dict[str, float] | None:
    """Placeholders for each bare me(x), whose variance this model reads for itself."""
    covariates = () if formula is None else parse(formula_text(formula)).mismeasured
    return {c.label: 0.0 for c in covariates if not (c.statement or c.is_replicated)} or None


def error_covariance(design: Design, error_ratio: Any, me_cov: Any) -> FloatArray:
    """T over the design's columns and then the response. Unnamed covariates are exact."""
    names = [*design.names, design.endog_name]
    if design.endog_name in design.names:
        raise DataError(f"endog and a column of exog are both named {names[-1]!r}. Rename one.")
    if (error_ratio is None) == (me_cov is None):
        raise _unstated_errors(design)
    given, what = (me_cov, "me_cov") if error_ratio is None else (error_ratio, "error_ratio")
    labels = covariance_labels(given, what)
    positions = [_position(str(label), names, what) for label in labels]
    if len(set(positions)) < len(positions):
        raise DataError(f"{what} names one column twice. Keep one.")
    if len(names) - 1 not in positions:
        raise DataError(
            f"{what} must include the response {design.endog_name!r}; give it 0 if it is exact. "
            "If the response also varies for reasons other than measurement, use MixedMEModel "
            "with no random term, which estimates that variance."
        )
    covariance = np.zeros((len(names), len(names)))
    covariance[np.ix_(positions, positions)] = covariance_block(given, labels, what)
    _add_formula_errors(covariance, design, positions, what)
    if not covariance.any():
        raise DataError(f"Every variance in {what} is zero. At least one must be positive.")
    for column in np.flatnonzero(covariance.diagonal()[:-1]):
        _check_measurement(design, int(column), what)
    return covariance


def _unstated_errors(design: Design) -> LmmediagError:
    """Advice that names only covariates that can have an error."""
    response, unstated = design.endog_name, unstated_in(design.formula) or {}
    marked = [source.name for source in design.errors.sources]
    if set(marked) - set(unstated):
        return LmmediagError(
            f"The response's error is not stated. Give its variance, as in "
            f"me_cov={dict.fromkeys([response, *unstated], 1.0)}. If that is not known, or the "
            "response also varies for reasons other than measurement, fit the same formula with "
            "MixedMEModel, which estimates it."
        )
    for column in range(len(design.names) - 1, -1, -1) if not marked else ():
        with suppress(LmmediagError):
            _check_measurement(design, column, "")
            if len(np.unique(design.exog[:, column])) > 2:
                marked = [design.names[column]]
                break
    return LmmediagError(
        f"State the errors in one of two ways: error_ratio={dict.fromkeys([response, *marked], 1)} "
        "if the variances are known up to a common multiple, or me_cov= in the same form if they "
        "are known. The data cannot tell how the error is shared between the response and the "
        "covariates."
    )


def _position(label: str, names: list[str], what: str) -> int:
    def bare(name: str) -> str:
        return name.replace("`", "").replace(" ", "")

    if label in names:
        return names.index(label)
    alike = [k for k, name in enumerate(names) if bare(name) == bare(label)]
    if len(alike) != 1:
        raise DataError(
            f"{what} names {label!r}, which is neither the response nor a numeric covariate of "
            f"the model.{suggestion(label, names)} Those are {listing(names, 20)}."
        )
    return alike[0]


def _add_formula_errors(
    covariance: FloatArray, design: Design, named: list[int], what: str
) -> None:
    unstated = unstated_in(design.formula) or {}
    for source in design.errors.sources:
        name, column = source.name, source.columns[0]
        if any(
            part is not None
            for part in (source.loadings, source.row_scale, source.groups, source.occasions)
        ):
            raise FormulaError(
                f"The error of me({name}) differs between rows, is shared by rows or enters an "
                "interaction, but LinearMEModel needs one error covariance for every row. Use "
                "MixedMEModel, which allows all three."
            )
        if name in unstated:
            if column not in named:
                raise FormulaError(f"me({name}) has no error variance. Add {name!r} to {what}.")
        elif column in named or what == "error_ratio":
            raise FormulaError(
                f"me({name}) states a known variance, so give the other errors as known too, in "
                f"me_cov, and leave {name!r} out of it."
            )
    columns = [source.columns[0] for source in design.errors.sources]
    covariance[np.ix_(columns, columns)] += design.errors.covariance


def _check_measurement(design: Design, column: int, what: str) -> None:
    """An error belongs to a numeric term of its own, whose variable is used nowhere else."""
    name, encoder = design.names[column], design._encoder
    if np.ptp(design.exog[:, column]) == 0:
        raise DataError(f"{what} gives an error to {name!r}, which is constant. Leave it out.")
    if not isinstance(encoder, FormulaEncoder):
        return
    formula = encoder.formula
    term = next((term for term in formula.fixed if term_name(term) == name), ())
    if len(term) != 1:
        raise FormulaError(
            f"{what} gives an error to {name!r}, which is part of a factor, an interaction or a "
            "basis. Only a numeric covariate that is a term of its own can have one."
        )
    if not isinstance(term[0], Expression):
        return  # the formula has checked what is in me()
    columns = set(encoder.scope.columns(term[0]))
    for other in (*formula.fixed, *((offset,) for offset in formula.offsets)):
        used = encoder.scope.columns(*(part for part in other if isinstance(part, Expression)))
        if other != term and columns <= set(used):
            raise FormulaError(
                f"{name!r} has an error, but {term_name(other)} uses it too, and the correction "
                "holds only for a relation linear in the errors. Remove that term, or use "
                "MixedMEModel for an interaction or NonlinearMEModel for a curve."
            )
