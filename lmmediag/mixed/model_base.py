"""What linear and generalized mixed models share before they are fitted."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np

from lmmediag.exceptions import FormulaError
from lmmediag.formula import Design
from lmmediag.support.arrays import FloatArray

Model = TypeVar("Model", bound="MixedModelBase")
Method = TypeVar("Method", bound=Callable[..., Any])


def redirecting_keywords(method: Method) -> Method:
    """Answer other packages' keywords with our way, and not with a bare TypeError."""

    @wraps(method)
    def checked(*args: Any, **keywords: Any) -> Any:
        for keyword in ("groups", "re_formula", "vc_formula"):
            if keyword in keywords:
                raise FormulaError(
                    f"from_formula has no {keyword}=. Random effects go in the formula, as in "
                    "lme4: 'y ~ x + (1|g)' for intercepts, (x|g) for slopes too, (1|g/h) to nest."
                )
        if "family" in keywords and "family" not in signature(method).parameters:
            raise FormulaError(
                "MixedMEModel has no family=: its response is continuous. For a binomial or "
                "Poisson one, use GeneralizedMixedMEModel.from_formula with the same arguments."
            )
        return method(*args, **keywords)

    return cast(Method, checked)


class MixedModelBase:
    """A design that has not been fitted."""

    _design: Design

    @classmethod
    def _from_design(cls: type[Model], design: Design) -> Model:
        model = cls.__new__(cls)
        model._design = design
        return model

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._design.formula

    @property
    def endog(self) -> FloatArray:
        """The response."""
        return np.broadcast_to(self._design.endog, self._design.endog.shape)

    @property
    def exog(self) -> FloatArray:
        """The fixed effects' design."""
        return np.broadcast_to(self._design.exog, self._design.exog.shape)

    @property
    def data(self) -> SimpleNamespace:
        """What statsmodels' plots ask of a model's data: the `row_labels`."""
        return SimpleNamespace(row_labels=self._design.index)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._design.endog_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed effects."""
        return list(self._design.names)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.formula or self.endog_names}: {len(self.endog):,} rows>"
        )
