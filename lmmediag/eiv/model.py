"""What the linear, generalized linear and nonlinear errors-in-variables models share."""

from copy import copy
from typing import Any, TypeVar

from lmmediag.exceptions import FormulaError
from lmmediag.formula import Design
from lmmediag.storage.relearning import keeping_first_rows
from lmmediag.support.arrays import IntArray

Model = TypeVar("Model", bound="RegressionModel")


def check_fixed_only(design: Design, model: str) -> None:
    """These models have coefficients and no random effects."""
    if design.random:
        raise FormulaError(
            f"{model} has no random effects, but the formula groups by "
            f"{design.random[0].factor!r}. Remove the term, or use MixedMEModel for a "
            "continuous response and GeneralizedMixedMEModel for a binomial or Poisson one."
        )
    if not design.names:
        raise FormulaError("The model has no coefficient. Add a covariate or the intercept.")


class RegressionModel:
    """One equation without random effects. A subclass reads its own statement of the errors."""

    _design: Any
    _set_up: Any  # the method that takes a design and that statement

    @classmethod
    def _from_design(cls: type[Model], design: Any, *statement: Any) -> Model:
        model = cls.__new__(cls)
        model._set_up(design, *statement)
        return model

    def _adopt(self, design: Any) -> None:
        self._design = design
        self.endog_names = design.endog_name
        self.exog_names = [str(name) for name in getattr(design, "covariates", design.names)]

    def _on_rows(self: Model, rows: IntArray) -> Model:
        model, design = copy(self), self._design
        model._adopt(
            keeping_first_rows(design).take(rows)
            if isinstance(design, Design)
            else design.take(rows)
        )
        return model
