"""Results shared by the errors-in-variables models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from lmmediag.base.coefficients import Coefficients
from lmmediag.base.refits import RefittableResults
from lmmediag.diagnostics.curvature import LocalInfluence, select_parameters
from lmmediag.diagnostics.deletions import Deletions
from lmmediag.eiv.fitting import Fit
from lmmediag.eiv.influence import FULL_LEVERAGE, InfluenceSimulator, RegressionInfluence, Request
from lmmediag.eiv.plots import diagnostic_sheet
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.output.summary import Summary
from lmmediag.storage.archive import Record
from lmmediag.storage.rebuilt import fitted_again
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_choice, check_workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In standard errors. A 95% interval covers 93% at this bias, and 90% at 0.65.
MATERIAL_BIAS = 0.4
_SCHEMES = ("case_weight", "response", "covariate", "error_covariance")


Influence = TypeVar("Influence", bound=RegressionInfluence)


class RegressionResults(RefittableResults, Generic[Influence]):
    """A fit of one equation, with the caller's labels."""

    _model_class: ClassVar[Any]  # set by the model's module, which imports that of its results
    _INFLUENCE: ClassVar[Any]
    _TITLE: ClassVar[str]
    _PARAMS_TITLE: ClassVar[str] = "Coefficients"
    _USES_T: ClassVar[bool] = True

    def __init__(self, model: Any, fit: Fit, **options: Any) -> None:
        self.model, self._options = model, options  # those of `fit`
        self._design: Design = model._design
        self._fit = fit
        self.cov_type = options["cov_type"]
        self.params = pd.Series(fit.params, index=list(self._design.names), copy=True)
        self.nobs = len(fit.exog)
        self.df_resid = self.nobs - len(self.params)
        self.converged = True  # a fit that does not converge raises

    @property
    def _coefficients(self) -> Coefficients:
        design, df = self._design, self.df_resid
        aliasing = getattr(design, "aliasing", None) or Aliasing.none(design.names)
        reference = df if self._USES_T else None
        return Coefficients(
            self.params, self._covariance, lambda _: reference, df, design.term_columns, aliasing
        )

    @cached_property
    def _covariance(self) -> FloatArray:
        return self._fit.basis @ self._fit.covariance(self.cov_type) @ self._fit.basis.T

    def _refit_rows(self, kept: IntArray) -> Any:
        return self.model._on_rows(kept).fit(**self._options)

    def _document(self) -> Record:
        options = {name: np.asarray(value).item() for name, value in self._options.items()}
        estimates = {"params": self.params.to_numpy()}
        return {"options": options, "estimates": estimates, **self.model._document(self._fit)}

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any], file: str) -> Any:
        model = cls._model_class._from_document(document, namespace)
        fit = partial(model.fit, **document["options"])
        return fitted_again(fit, document["estimates"]["params"], file)

    def _simulator(self, influence: Any) -> InfluenceSimulator:
        return InfluenceSimulator(influence)

    def _by_row(self, values: FloatArray) -> pd.Series:
        return pd.Series(values, index=self._design.index, copy=True)

    def _request(
        self, by: Any, method: str, n_jobs: int | None = 1, progress: bool = False
    ) -> Request:
        check_choice("method", method, ("exact", "approx", "refit"))
        check_workers(n_jobs, progress)
        deletions = Deletions.of(self._design.index, by, self._design.snapshot)
        return Request(deletions, self.params.index, method, n_jobs, progress)

    @property
    def scale(self) -> float:
        """The estimated variance or dispersion; 1 where the model fixes it."""
        return float(self._fit.scale)

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values of the response."""
        return self._by_row(self._fit.fitted)

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`."""
        return self._by_row(self._fit.resid)

    @property
    def predicted_exog(self) -> pd.DataFrame:
        """The design matrix with the covariates corrected for their error."""
        values, labels = self._fit.predicted_exog, self._design.index
        return pd.DataFrame(values, index=labels, columns=self.params.index, copy=True)

    def _predicted(self, exog: Any) -> pd.Series:
        rows = self._design if exog is None else self._design.encode(exog)
        offset = 0.0 if rows.offset is None else rows.offset
        return pd.Series(rows.exog @ self._fit.params + offset, index=rows.index)

    def predict(self, exog: Any = None) -> pd.Series:
        """Evaluate the fitted relation, taking the covariates given as true values.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, in the form the model was built from. The default is the rows of the fit.

        Returns
        -------
        Series
            NaN for incomplete rows, and outside a curve's domain.
        """
        return self._predicted(exog)

    def _require_minimum(self) -> None:
        """Refuse diagnostics where they would not hold."""

    def influence(
        self,
        by: Any = None,
        method: str = "approx",
        *,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> Influence:
        """Measure the effect of deleting each case or set of cases.

        Parameters
        ----------
        by : str, array_like or list of lists, optional
            Groups to delete in turn (columns' names, or each row's group), or sets of row labels.
            The default is rows.
        method : {"approx", "refit", "exact"}, default "approx"
            Whether `dfbeta` and what derives from it take one step from the fit,
            or come from refits. There is no exact closed form, so ``"exact"`` refits too.
        n_jobs : int or None, default 1
            Workers for the refits, as in joblib.
        progress : bool, default False
            Whether to show a progress bar for them.

        Returns
        -------
        GLMMEInfluence or NonlinearMEInfluence
        """
        self._require_minimum()
        return self._INFLUENCE(self._fit, self._request(by, method, n_jobs, progress))

    def _mismeasured(self) -> Sequence[str]:
        """The names of the covariates that have an error."""
        raise NotImplementedError

    def _perturbed_column(self, covariate: Any) -> int:
        names = self._design.names
        varying = [name for name, spread in zip(names, np.ptp(self._fit.exog, axis=0)) if spread]
        if covariate is None:
            if len(varying) != 1:
                raise LmmediagError(f"Pass covariate= with one of: {', '.join(varying)}.")
            covariate = varying[0]
        check_choice("covariate", covariate, varying)
        return names.index(covariate)

    def _error_pairs(self) -> pd.MultiIndex:
        names = self._mismeasured()
        if not names:
            raise LmmediagError("No covariate has an error, so there is no covariance to perturb.")
        pairs = list(combinations_with_replacement(names, 2))
        return pd.MultiIndex.from_tuples(pairs, names=["row", "column"])

    def local_influence(
        self, scheme: str = "case_weight", *, covariate: str | None = None, params: Any = "all"
    ) -> LocalInfluence:
        """Measure how sharply the coefficients respond to small perturbations.

        Parameters
        ----------
        scheme : {"case_weight", "response", "covariate", "error_covariance"}
            What to perturb: each case's weight, its response or one of its covariates (each in
            standard deviations; for a curve, in its own units), or each entry of the error
            covariance (for a curve, the response's too). A discrete response cannot be perturbed,
            and a generalized linear model has the last scheme only under the corrected score.
        covariate : str, optional
            For ``"covariate"``, if there are several. A curve's must have an error.
        params : str or list of str, default "all"
            The coefficients of interest. The others are profiled out; the scale is held.

        Returns
        -------
        LocalInfluence
        """
        self._require_minimum()
        check_choice("scheme", scheme, _SCHEMES)
        if covariate is not None and scheme != "covariate":
            raise LmmediagError(f"covariate= goes with the scheme 'covariate', not {scheme!r}.")
        chosen = select_parameters(params, self._design.names)
        column = self._perturbed_column(covariate) if scheme == "covariate" else None
        labels = self._error_pairs() if scheme == "error_covariance" else self._design.index
        delta, information = self._fit.perturbation(scheme, column)
        turn = self._turn_towards(chosen)
        return LocalInfluence(
            delta @ turn,
            turn.T @ information @ turn,
            labels,
            scheme=scheme if column is None else f"covariate {self._design.names[column]}",
            subset=np.arange(len(chosen)),
        )

    def _turn_towards(self, chosen: IntArray) -> FloatArray:
        """A rotation of the whitened coordinates whose first axes determine the chosen ones."""
        return np.linalg.qr(self._fit.basis[chosen].T, mode="complete")[0]

    def plot_diagnostics(self, *, n_labels: int = 3, fig: Figure | None = None) -> Figure:
        """Draw residuals, their normal plot, leverage and Cook's distance on one sheet.

        Parameters
        ----------
        n_labels : int, default 3
            How many cases to label in each panel.
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw on. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostic_sheet(self._plotted_fit(), self.influence(), n_labels=n_labels, fig=fig)

    def _plotted_fit(self) -> pd.Series:
        """What residuals are plotted against."""
        return self.fittedvalues.rename("Fitted value")

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Summarize the coefficients and the measurement error.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        Summary
        """
        design, coefficients = self._design, self._coefficients
        facts, errors, notes = self._described()
        header = [
            ("Formula", design.formula) if design.formula else ("Response", design.endog_name),
            ("Observations", self.nobs),
            ("Dropped for missing values", design.n_dropped),
            ("Residual df", self.df_resid),
            ("Covariance", self.cov_type),
            *facts,
        ]
        tables = {self._PARAMS_TITLE: coefficients.table(alpha)}
        if len(errors):
            tables["Measurement error"] = errors
        return Summary(self._TITLE, header, tables, [*coefficients.aliasing.notes(), *notes])

    def _described(self) -> tuple[list[tuple[str, Any]], pd.DataFrame, list[str]]:
        """The family's own facts, its table of errors, and its notes."""
        raise NotImplementedError

    def _sandwich_notes(self) -> list[str]:
        leverage = np.sum(np.linalg.qr(self._fit.regressors)[0] ** 2, axis=1)
        if self.cov_type == "information" or leverage.max() <= FULL_LEVERAGE:
            return []
        return [
            "Some coefficient rests on a single row, and the sandwich understates its standard "
            "error. Compare cov_type='information'."
        ]

    def __repr__(self) -> str:
        what = self._design.formula or self._design.endog_name
        return f"<{type(self).__name__}: {what}, {self.nobs:,} rows>"
