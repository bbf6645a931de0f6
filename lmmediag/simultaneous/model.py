"""The linear simultaneous-equations model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from typing import Any

import pandas as pd

from lmmediag.exceptions import ConvergenceWarning
from lmmediag.formula import caller_namespace
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.table.columns import Snapshot, as_frame
from lmmediag.simultaneous.build import build_system
from lmmediag.simultaneous.design import SystemDesign
from lmmediag.simultaneous.fitting import fit_system
from lmmediag.simultaneous.identification import (
    check_equations,
    identification_table,
    require_identified,
)
from lmmediag.simultaneous.results import SimultaneousResults
from lmmediag.simultaneous.saving import Call
from lmmediag.storage.rebuilt import Recording
from lmmediag.storage.variables import is_plain_value
from lmmediag.support.arrays import IntArray
from lmmediag.support.options import check_choice, check_count
from lmmediag.support.warn import warn_at_caller


class SimultaneousModel:
    """Linear equations that determine several variables at once. Build it with `from_formula`.

    Attributes
    ----------
    endog_names : list of str
        The endogenous variables.
    exog_names : list of str
        The predetermined variables, all of which serve as instruments.

    Examples
    --------
    >>> from lmmediag import SimultaneousModel, datasets
    >>> results = SimultaneousModel.from_formula(
    ...     [
    ...         "consumption ~ lag(consumption) + national_income",
    ...         "investment ~ lag(national_income) + minimum_lending_rate",
    ...     ],
    ...     datasets.load_uk_economy(),
    ...     identities="national_income = consumption + investment + government_expenditure",
    ... ).fit()
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a system with SimultaneousModel.from_formula(equations, data).")

    @classmethod
    def _of(cls, call: Call, design: SystemDesign) -> SimultaneousModel:
        check_equations(design)
        model = cls.__new__(cls)
        model._call, model._design = call, design
        model.endog_names = design.variables[: design.system.n_endog]
        model.exog_names = design.variables[design.system.n_endog :]
        return model

    _call: Call
    _design: SystemDesign
    endog_names: list[str]
    exog_names: list[str]

    @classmethod
    def from_formula(
        cls,
        equations: str | Sequence[str] | Mapping[str, str],
        data: Any,
        *,
        identities: str | Sequence[str] | None = None,
        endog: str | Sequence[str] | None = None,
        time: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> SimultaneousModel:
        """Build the system from one formula for each equation.

        Every left side is endogenous, and all else is predetermined. There must be as many
        equations and identities as endogenous variables.

        Parameters
        ----------
        equations : list of str, or mapping
            Such as ``"c ~ y + lag(c)"``; ``lag(c, 2)`` goes two periods back. Equations are named
            by the keys of a mapping, or else by their responses.
        data : DataFrame
        identities : str or list of str, optional
            Exact linear relations, such as ``"y = c + i + g"``. They are checked against the data.
        endog : str or list of str, optional
            Endogenous variables that stand on no left side, such as the price in a market.
        time : str, optional
            The column or index level that holds each row's period, as whole numbers, dates or
            periods. Rows may then come in any order, and with gaps. Without it, a lag is the row
            above.
        subset : array_like, optional
            A boolean mask or a list of row labels. Lags may reach into the rows left out.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that are incomplete in any equation. Rows that have no earlier
            period for a lag are always left out.

        Returns
        -------
        SimultaneousModel
        """
        namespace, data = Recording(caller_namespace()), as_frame(data)
        design = build_system(
            equations,
            data,
            identity_texts=identities,
            endog=endog,
            time=time,
            subset=subset,
            missing=missing,
            namespace=namespace,
        )
        given = deepcopy((equations, identities, endog, time))
        used = Scope(
            kept={k: copy(v) if is_plain_value(v) else v for k, v in namespace.taken.items()}
        )
        return cls._of(
            Call(*given, Snapshot.of(data, None), used, design.snapshot.positions), design
        )

    def _on_rows(self, rows: IntArray) -> SimultaneousModel:
        return self._of(self._call, self._design.take(rows))

    def identification(self) -> pd.DataFrame:
        """Check the order and rank conditions.

        Returns
        -------
        DataFrame
            For each equation: how many ``endogenous`` regressors it has, how many ``instruments``
            (predetermined variables that it leaves out), its ``status``, and ``first_stage_f``,
            the Cragg-Donald statistic. Under about 10, the instruments are weak.
        """
        return identification_table(self._design)

    def fit(self, *, method: str = "fiml", maxiter: int = 200) -> SimultaneousResults:
        """Estimate the coefficients.

        Parameters
        ----------
        method : {"fiml", "2sls", "ols"}, default "fiml"
            Full-information maximum likelihood, two-stage least squares, or least squares, which
            is biased in an equation with an endogenous regressor.
        maxiter : int, default 200
            The most iterations that FIML may take.

        Returns
        -------
        SimultaneousResults

        Raises
        ------
        FitError
            If an equation is not identified (except under OLS), or the likelihood has no maximum.

        Warns
        -----
        ConvergenceWarning
            If FIML did not reach a maximum.
        """
        method = method.lower() if isinstance(method, str) else method
        check_choice("method", method, ("fiml", "2sls", "ols"))
        check_count("maxiter", maxiter)
        if method != "ols":
            require_identified(self._design, self.identification(), method)
        fit = fit_system(self._design.system, method, maxiter)
        if not fit.converged:
            warn_at_caller(
                f"FIML did not converge in {maxiter} iterations. Raise maxiter, or use "
                "method='2sls'; identification() shows whether the instruments are weak.",
                ConvergenceWarning,
            )
        return SimultaneousResults(self, fit, maxiter)


SimultaneousResults._model_class = SimultaneousModel
