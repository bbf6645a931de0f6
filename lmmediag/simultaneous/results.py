"""Results of the simultaneous-equations model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from lmmediag.base.coefficients import Coefficients
from lmmediag.base.refits import RefittableResults
from lmmediag.diagnostics.curvature import LocalInfluence
from lmmediag.diagnostics.deletions import Deletions
from lmmediag.exceptions import FitError
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.output.plots import new_figure
from lmmediag.output.summary import Summary
from lmmediag.simultaneous.design import SystemDesign
from lmmediag.simultaneous.fitting import SystemFit
from lmmediag.simultaneous.influence import SimultaneousInfluence
from lmmediag.simultaneous.local import local_influence
from lmmediag.simultaneous.saving import dump_system, load_system
from lmmediag.storage.archive import Record
from lmmediag.storage.rebuilt import fitted_again
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_choice, check_flags, check_workers
from lmmediag.support.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WEAK = 10


class SimultaneousResults(RefittableResults):
    """A fitted `SimultaneousModel`.

    Tests and intervals refer to the normal under FIML, and to t otherwise.

    Attributes
    ----------
    params : Series
        Named by equation and regressor, as in ``consumption_Intercept``.
    llf : float
        The system's log-likelihood at these coefficients, maximized over the error covariance.
    method : str
        The estimator.
    nobs : int
        The rows in the fit.
    df_resid : int
        Rows times equations, less coefficients.
    converged : bool
        Whether the estimates are final.
    model : SimultaneousModel
        The model that was fitted.
    """

    _model_class: ClassVar[Any]  # set by the model's module, which imports this one

    def __init__(self, model: Any, fit: SystemFit, maxiter: int) -> None:
        self.model = model
        self._design: SystemDesign = model._design
        self._fit, self._maxiter = fit, maxiter
        self.params = pd.Series(fit.theta, index=self._design.names, copy=True)
        self.method, self.converged = fit.method, fit.converged
        self.nobs = fit.system.nobs
        self.df_resid = self.nobs * fit.system.n_stochastic - len(fit.theta)
        self.llf = fit.system.loglike(fit.theta)

    @cached_property
    def _coefficients(self) -> Coefficients:
        covariance = self._fit.at.change(self._fit.at.change(self._fit.covariance).T)
        terms, aliasing = self._term_columns(), Aliasing.none(self._design.names)
        return Coefficients(
            self.params, covariance, self._contrast_df, self.df_resid, terms, aliasing
        )

    def _contrast_df(self, contrasts: FloatArray) -> float | None:
        if self.method == "fiml":
            return None
        system = self._fit.system
        first, *others = np.unique(system.equation[contrasts.any(axis=0)])
        return self.df_resid if others else self.nobs - int(system.sizes[first])

    def _term_columns(self) -> Mapping[str, Any]:
        starts = np.cumsum(self._fit.system.sizes) - self._fit.system.sizes
        return {
            f"{name}_{term}": [start + column for column in columns]
            for name, start, part in zip(self._design.equation_names, starts, self._design.encoders)
            for term, columns in part.term_columns.items()
        }

    def _refit_rows(self, kept: IntArray) -> SimultaneousResults:
        return self.model._on_rows(kept).fit(method=self.method, maxiter=self._maxiter)

    def _document(self) -> Record:
        return {
            "options": {"method": self.method, "maxiter": int(self._maxiter)},
            "estimates": {"params": self.params.to_numpy()},
            "system": dump_system(self.model._call, self._design),
        }

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any], file: str) -> Any:
        model = cls._model_class._of(*load_system(document["system"], namespace))
        fit = partial(model.fit, **document["options"])
        return fitted_again(fit, document["estimates"]["params"], file)

    def _sway(self, name: str, codes: IntArray) -> tuple[FloatArray, float]:
        return np.bincount(codes, self.influence().dfbeta[name]), 1.0

    def _require_convergence(self) -> None:
        if not self.converged:
            raise FitError("FIML did not converge, and diagnostics hold only at a maximum.")

    @property
    def resid(self) -> pd.DataFrame:
        """Structural residuals, a column for each equation."""
        design = self._design
        return pd.DataFrame(self._fit.residuals, design.index, design.equation_names, copy=True)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each equation's right side at the observed regressors."""
        return self.predict()

    @property
    def sigma(self) -> pd.DataFrame:
        """The errors' covariance: over n under FIML, else over the residual degrees of freedom."""
        names = self._design.equation_names
        return pd.DataFrame(self._fit.sigma, names, names, copy=True)

    @property
    def reduced_form(self) -> pd.DataFrame:
        """The effect of each predetermined variable (rows) on each endogenous one (columns)."""
        solved = self._fit.system.reduced_form(self._fit.theta)
        return pd.DataFrame(solved, self.model.exog_names, self.model.endog_names)

    def predict(self, exog: Any = None, *, kind: str = "structural") -> pd.DataFrame:
        """Predict from each equation, or from the solved system.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the earlier rows that their lags need. The default is the rows of the
            fit.
        kind : {"structural", "reduced"}, default "structural"
            ``"structural"`` evaluates each equation at the regressors given. ``"reduced"`` solves
            for every endogenous variable from the predetermined ones: a one-step forecast.

        Returns
        -------
        DataFrame
            A column for each equation, or for each endogenous variable. NaN where a value or a
            lag is missing.
        """
        check_choice("kind", kind, ("structural", "reduced"))
        design, system, theta = self._design, self._fit.system, self._fit.theta
        values, index = system.values, design.index
        if exog is not None:
            values, index = design.encode(exog, solving=kind == "reduced")
        if kind == "reduced":
            solved = values[:, system.n_endog :] @ system.reduced_form(theta)
            return pd.DataFrame(solved, index, self.model.endog_names)
        # Not a matrix product, so that a gap in one equation leaves the others standing.
        starts = np.cumsum(system.sizes) - system.sizes
        fitted = np.add.reduceat(values[:, system.variable] * theta, starts, axis=1)
        return pd.DataFrame(fitted, index, design.equation_names)

    def influence(
        self,
        by: Any = None,
        method: str = "exact",
        *,
        deletion: str = "row",
        keep_identities: bool = False,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> SimultaneousInfluence:
        """Measure the effect of deleting each row, period or set of them.

        Parameters
        ----------
        by : str, array_like or list of lists, optional
            Groups to delete in turn (columns' names, or each row's group), or sets of row labels.
            The default is rows.
        method : {"exact", "refit"}, default "exact"
            The two are the same: every deletion is a full refit, in time that does not grow with
            the number of rows.
        deletion : {"row", "period", "missing"}, default "row"
            What `dfbeta`, `dfbetas`, `params_not_obsi` and `cooks_distance` leave out: the row (as
            `d1` does); every row that holds its period, lagged or not (`d2`); or the period's
            endogenous values, which are then estimated (`d3`, `d4`, and the thesis's DFBETAS).
        keep_identities : bool, default False
            Whether values estimated in place of missing ones must satisfy the identities.
        n_jobs : int or None, default 1
            Workers, as in joblib.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        SimultaneousInfluence
        """
        check_choice("method", method, ("exact", "refit"))
        check_choice("deletion", deletion, ("row", "period", "missing"))
        check_flags(keep_identities=keep_identities)
        check_workers(n_jobs, progress)
        self._require_convergence()
        deletions = Deletions.of(self._design.index, by, self._design.snapshot)
        return SimultaneousInfluence(
            self._design, self._fit, deletions, deletion, keep_identities, n_jobs, progress
        )

    def local_influence(
        self, scheme: str = "case_weight", *, variable: str | None = None, params: Any = "all"
    ) -> LocalInfluence:
        """Measure how sharply a FIML fit responds to small perturbations.

        Parameters
        ----------
        scheme : str, default "case_weight"
            ``"case_weight"``; ``"endogenous"`` or ``"predetermined"``, for one variable in each
            row; or ``"structure"``, for each coefficient that the model fixes (the zeros, the ones
            and the identities). ``"structure_endogenous"`` and ``"structure_predetermined"`` take
            the two kinds of coefficient apart.
        variable : str, optional
            The variable to perturb, from the model's ``endog_names`` or ``exog_names``.
        params : str or list of str, default "all"
            The coefficients or equations of interest. The other coefficients are profiled out;
            the error covariance is held.

        Returns
        -------
        LocalInfluence
        """
        self._require_convergence()
        return local_influence(self._design, self._fit, scheme, variable, params)

    def plot_diagnostics(self, *, n_labels: int = 3, fig: Figure | None = None) -> Figure:
        """Draw each equation's residuals and leverage, and the deletion distances, on one sheet.

        Parameters
        ----------
        n_labels : int, default 3
            How many rows to label in each panel.
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw on. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        influence, names = self.influence(), self._design.equation_names
        fig = new_figure(fig, (10, 3.2 * (len(names) + 1)))
        *rows, last = fig.subplots(len(names) + 1, 2)
        for name, (left, right) in zip(names, rows):
            influence.plot_index(f"standard_resid_{name}", n_labels=n_labels, ax=left)
            left.set_title(f"Residuals: {name}", parse_math=False)
            left.set_ylabel("Studentized residual")
            influence.plot_influence(equation=name, n_labels=n_labels, ax=right)
        for measure, ax, what in zip(("d1", "d2"), last, ("row", "period")):
            influence.plot_index(measure, n_labels=n_labels, ax=ax)
            ax.set_title(f"Cook's distance without each {what}")
        return fig

    def _notes(self, identification: pd.DataFrame) -> list[str]:
        notes = [] if self.converged else ["FIML did not converge. Do not rely on these figures."]
        biased = identification.index[identification["endogenous"] > 0]
        weak = identification.index[identification["first_stage_f"] < _WEAK]
        if self.method == "ols" and len(biased):
            notes.append(f"OLS is biased by the endogenous regressors of {listing(biased)}.")
        elif self.method != "ols" and len(weak):
            notes.append(
                f"The instruments of {listing(weak)} are weak (first-stage F under {_WEAK}), so "
                "the standard errors may be too small."
            )
        return [*notes, f"Endogenous: {', '.join(self.model.endog_names)}."]

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Summarize each equation, the errors' covariance and identification.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        Summary
        """
        design, system = self._design, self._fit.system
        header: list[tuple[str, Any]] = [
            ("Method", self.method.upper()),
            ("Observations", self.nobs),
            ("Dropped for missing values", design.n_dropped),
            ("Dropped for lags", design.n_unlagged),
            ("Log-likelihood", self.llf),
            ("Converged", self.converged),
            *((f"Equation {g}", e.text) for g, e in enumerate(design.equations, 1)),
            *((f"Identity {g}", i.text) for g, i in enumerate(design.identities, 1)),
        ]
        table = self._coefficients.table(alpha).set_axis(
            np.array(design.variables)[system.variable]
        )
        tables = {
            f"Equation: {name}": table[system.equation == g]
            for g, name in enumerate(design.equation_names)
        }
        identification = self.model.identification()
        tables.update({"Error covariance": self.sigma, "Identification": identification})
        return Summary("Simultaneous equations", header, tables, self._notes(identification))

    def __repr__(self) -> str:
        equations = ", ".join(self._design.equation_names)
        return f"<SimultaneousResults: {self.method.upper()} of {equations}, {self.nobs:,} rows>"
