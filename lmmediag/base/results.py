"""The base of every family's results: inference on the coefficients, and the shared verbs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.base import wald
from lmmediag.diagnostics.envelope import Envelope, simulate_envelope
from lmmediag.diagnostics.simulation import Simulator
from lmmediag.exceptions import LmmediagError
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import (
    check_alpha,
    check_flags,
    unknown_choice,
)
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def _listed(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(values) if pd.api.types.is_list_like(values) else [values]


class ResultsBase:
    """Inference from `params` and `_covariance`, which a subclass sets or defines lazily."""

    if TYPE_CHECKING:
        # Open types, so that a subclass may use an attribute or a property.
        params: Any  # Series
        _covariance: Any  # array, coefficients × coefficients
        influence: Any  # the method that returns an InfluenceBase

    def _contrast_df(self, contrasts: FloatArray) -> float | None:
        """Denominator degrees of freedom for a matrix of contrasts; None for normal theory."""
        return None

    def _term_columns(self) -> Mapping[str, Any]:
        """The positions (a sequence or a slice) of each term's coefficients."""
        return {str(name): [position] for position, name in enumerate(self.params.index)}

    @property
    def _aliasing(self) -> Aliasing:
        design = getattr(self, "_design", None)
        return getattr(design, "aliasing", None) or Aliasing.none(self.params.index)

    def _simulator(self, influence: Any) -> Simulator:
        """What simulates and refits for an envelope of `influence`'s measures."""
        raise LmmediagError(
            f"{type(self).__name__} has no simulated envelopes. Use influence() or "
            "local_influence()."
        )

    def _reference_df(self, contrasts: FloatArray, small_sample: bool | None) -> float | None:
        """The model's choice, unless the caller insists on t and F or on normal theory."""
        if small_sample is not None and not small_sample:
            return None
        df = self._contrast_df(contrasts)
        return getattr(self, "df_resid", np.inf) if df is None and small_sample else df

    def _row_df(self, contrasts: FloatArray, use_t: bool | None = None) -> FloatArray | None:
        each = [self._reference_df(row[None, :], use_t) for row in contrasts]
        if all(df is None for df in each):
            return None
        return np.array([np.inf if df is None else df for df in each], dtype=float)

    @cached_property
    def _coefficient_df(self) -> FloatArray | None:
        return self._row_df(np.eye(len(self.params)))

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the coefficients."""
        values = wald.two_sided_pvalues(self.tvalues.to_numpy(), self._coefficient_df)
        return pd.Series(values, index=self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        check_alpha(alpha)
        margin = self.bse * wald.critical_values(alpha, self._coefficient_df)
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
        """
        names = self.params.index
        return pd.DataFrame(self._covariance, index=names, columns=names, copy=True)

    def _coefficient_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a summary prints them."""
        limits = self.conf_int(alpha)
        letter = "z" if self._coefficient_df is None else "t"
        columns = {"coef": self.params, "std err": self.bse}
        if self._coefficient_df is not None:
            columns["df"] = self._coefficient_df
        columns[letter] = self.tvalues
        columns[f"P>|{letter}|"] = self.pvalues
        columns[f"[{alpha / 2:g}"] = limits[0]
        columns[f"{1 - alpha / 2:g}]"] = limits[1]
        return pd.DataFrame(columns)

    def _chosen_covariance(self, cov_p: Any) -> FloatArray:
        if cov_p is None:
            return self._covariance
        names = self.params.index
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p.columns) == set(names):
            cov_p = cov_p.loc[names, names]
        if np.shape(cov_p) != (len(names), len(names)):
            raise LmmediagError(f"cov_p must be a {len(names)} × {len(names)} covariance matrix.")
        return np.asarray(cov_p, dtype=float)

    def t_test(
        self, r_matrix: Any, *, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A string such as ``"x1 = x2, x3 = 1"``, a matrix R for Rβ = 0, or a pair (R, q).
            Where aliased columns were dropped, a restriction by name, or with a column for each
            of those too, gives NaN unless it is estimable.
        cov_p : array_like, optional
            A covariance matrix to use in place of `cov_params`.
        use_t : bool, optional
            Whether to refer to t or to the normal. The default is as in `pvalues`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        check_flags(use_t=use_t)
        matrix, values, known = wald.estimable_restrictions(r_matrix, self._aliasing)
        sd = np.sqrt(np.sum(matrix @ self._chosen_covariance(cov_p) * matrix, axis=1))
        effect, sd = np.where(known, [matrix @ self.params.to_numpy(), sd], np.nan)
        return wald.t_results(effect, sd, values, self._row_df(matrix, use_t))

    def wald_test(
        self, r_matrix: Any, *, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly. Redundant ones are not counted.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        cov_p : array_like, optional
            A covariance matrix to use in place of `cov_params`.
        use_f : bool, optional
            Whether to refer to F or to chi-squared. The default is F where `pvalues` uses t.
        scalar : bool, default True
            False gives the statistic as a 1 × 1 array, as in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        check_flags(use_f=use_f, scalar=scalar)
        matrix, values, known = wald.estimable_restrictions(r_matrix, self._aliasing)
        chi2, covariance = np.nan, self._chosen_covariance(cov_p)
        if known.all():
            params = self.params.to_numpy()
            chi2, matrix = wald.wald_statistic(params, covariance, matrix, values)
        df = self._reference_df(matrix, use_f)
        statistic = chi2 if scalar or scalar is None else np.array([[chi2]])
        return wald.joint_results(statistic, len(matrix), df)

    def f_test(self, r_matrix: Any, *, cov_p: Any = None) -> ContrastResults:
        """Test linear restrictions jointly against F.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        cov_p : array_like, optional
            A covariance matrix to use in place of `cov_params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p=cov_p, use_f=True)

    def wald_test_terms(
        self,
        *,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term, that all its coefficients are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out terms with one coefficient.
        extra_constraints : list of (str, hypothesis), optional
            Further named tests, each in a form that `wald_test` takes.
        combine_terms : list of str, optional
            For each string, a joint test of all the terms whose names contain it.
        scalar : bool, default True
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        check_flags(skip_single=skip_single, scalar=scalar)
        identity = np.eye(len(self.params))
        terms = {
            name: identity[columns if isinstance(columns, slice) else list(columns)]
            for name, columns in self._term_columns().items()
        }
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > bool(skip_single)]
        for part in _listed(combine_terms):
            matching = [rows for name, rows in terms.items() if str(part) in name]
            if not matching:
                raise unknown_choice("term", part, terms)
            tests.append((part, np.vstack(matching)))
        tests += _listed(extra_constraints)
        if not all(isinstance(test, tuple | list) and len(test) == 2 for test in tests):
            raise LmmediagError("extra_constraints must be pairs, such as [('both', 'x1, x2')].")
        results = [self.wald_test(rows, scalar=scalar) for _, rows in tests]
        return wald.term_results([name for name, _ in tests], results)

    def get_influence(self, *args: Any, **kwargs: Any) -> Any:
        """Call `influence`, under the name that statsmodels gives it."""
        return self.influence(*args, **kwargs)

    def envelope(
        self,
        measure: str | Sequence[str] = "cooks_distance",
        *,
        n_sim: int = 199,
        seed: Seed = None,
        n_jobs: int | None = 1,
        progress: bool = False,
        variant: str = "functional",
        alpha: float = 0.05,
        **influence_options: Any,
    ) -> Envelope:
        """Find thresholds for influence measures by simulating from the fit and refitting.

        Parameters
        ----------
        measure : str or list of str, default "cooks_distance"
            Any names that ``influence().summary_frame`` takes. Several share the same refits.
        n_sim : int, default 199
            The number of data sets. The smallest possible p-value is 1 / (n_sim + 1).
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable, whatever `n_jobs` is.
        n_jobs : int or None, default 1
            Workers, as in joblib: -1 for all, None to follow ``joblib.parallel_config``.
        progress : bool, default False
            Whether to show a progress bar.
        variant : {"functional", "structural"}, default "functional"
            Whether the true covariates are held at their estimates, or drawn afresh each time
            from a normal distribution fitted to them. Measurement error is added in both. A mixed
            model also takes ``"borhani"``, which holds them at Borhani et al.'s estimate.
        alpha : float, default 0.05
            The level of the bands and flags.
        **influence_options
            Passed to `influence`, such as ``method="approx"``.

        Returns
        -------
        Envelope

        Warns
        -----
        ConvergenceWarning
            If some simulated data sets could not be fitted.
        """
        influence = self.influence(**influence_options)
        return simulate_envelope(
            self._simulator(influence),
            influence,
            measure,
            n_sim=n_sim,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            variant=variant,
            alpha=alpha,
        )
