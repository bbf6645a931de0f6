"""The verbs that the results of every family have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from lmmediag.base.coefficients import Coefficients
from lmmediag.base.report import write_plain_report
from lmmediag.diagnostics.envelope import Envelope, simulate_envelope
from lmmediag.diagnostics.fragility import GOALS, Fragility, Search
from lmmediag.diagnostics.groups import forms_groups, group_codes
from lmmediag.diagnostics.simulation import Simulator
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import caller_namespace
from lmmediag.storage.archive import Record, read_results, write_archive
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.files import FilePath, check_writable
from lmmediag.support.options import check_choice
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


Results = TypeVar("Results", bound="ResultsBase")


class ResultsBase:
    """Inference from `_coefficients`, and envelopes for `influence`, which a subclass provides."""

    if TYPE_CHECKING:
        influence: Any  # the method that returns an InfluenceBase
        _design: Any

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    def _simulator(self, influence: Any) -> Simulator:
        """What simulates and refits for an envelope of `influence`'s measures."""
        raise LmmediagError(
            f"{type(self).__name__} has no simulated envelopes. Use influence() or "
            "local_influence()."
        )

    def _document(self) -> Record:
        """What a saved file holds."""
        raise NotImplementedError

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any], file: str) -> Any:
        """The reverse of `_document`. `file` is for messages."""
        raise NotImplementedError

    def _write_report(self, path: FilePath, also_by: Sequence[str] = ()) -> None:
        write_plain_report(self, path)

    def _without(self, rows: IntArray) -> Any:
        """The same model, with the same options, without the rows at these positions."""
        raise NotImplementedError

    def _groups(self, by: Any) -> tuple[IntArray, pd.Index]:
        """Each row's group, −1 if it has none, and the labels."""
        design = self._design
        if not (isinstance(by, pd.Series) or forms_groups(by, design.index, design.snapshot)):
            raise LmmediagError("by= must name columns, or hold a group for each row of the data.")
        return group_codes(by, design.index, design.snapshot)

    def _sway(self, name: str, codes: IntArray) -> tuple[FloatArray, FloatArray | float]:
        """What each group adds to a coefficient, and the factor on its error without it."""
        return np.bincount(codes, self.influence(method="approx").dfbeta[name]), 1.0

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return self._coefficients.bse

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._coefficients.tvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the coefficients."""
        return self._coefficients.pvalues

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
        return self._coefficients.conf_int(alpha)

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
        """
        names = self._coefficients.params.index
        return pd.DataFrame(self._coefficients.covariance, names, names, copy=True)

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
        return self._coefficients.t_test(r_matrix, cov_p, use_t)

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
        return self._coefficients.wald_test(r_matrix, cov_p, use_f, scalar)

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
        return self._coefficients.term_tests(skip_single, extra_constraints, combine_terms, scalar)

    def get_influence(self, *args: Any, **kwargs: Any) -> Any:
        """Call `influence`, under the name that statsmodels gives it."""
        return self.influence(*args, **kwargs)

    def fragility(
        self, name: str, goal: str = "significance", by: Any = None, *, alpha: float = 0.05
    ) -> Fragility:
        """Find the fewest cases or groups whose removal overturns a coefficient.

        They are ranked in closed form and removed a few at a time, and a real refit confirms the
        result. A weak effect is fragile even in clean data.

        Parameters
        ----------
        name : str
            The coefficient.
        goal : {"significance", "sign"}, default "significance"
            What it is to lose.
        by : str or Series, optional
            Groups to remove in place of cases: a column's name, or each row's group.
        alpha : float, default 0.05
            The level of significance.

        Returns
        -------
        Fragility
        """
        check_choice("coefficient", name, self._coefficients.params.index)
        check_choice("goal", goal, GOALS)
        labels = self._design.index
        codes, labels = (np.arange(len(labels)), labels) if by is None else self._groups(by)
        path = Search(self, name, goal, codes, alpha).run()
        return Fragility(path, name, goal, labels, "case" if by is None else "group")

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

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page on the fit and its diagnostics.

        It opens with what was found, in plain sentences. Then come the summary, any checks, the
        cases and groups, and plots, each with a sentence on reading it. It has no scripts and
        fetches nothing.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced only once the new one is complete.
        """
        self._write_report(path)

    def save(self, path: FilePath) -> None:
        """Write the fit to a file that `load` opens, in this release and in later ones.

        The file is a zip of JSON and NumPy arrays, not a pickle. It holds every column of the
        rows in the fit, so share it only with those who may see the data.

        Parameters
        ----------
        path : str or path-like
            Any name, such as ``"fit.lmmediag"``. An existing file is replaced only once the new
            one is complete.

        Raises
        ------
        DataError
            If the file cannot be written, or the fit uses labels that cannot be stored, such as
            objects of your own class.

        Warns
        -----
        LmmediagWarning
            If such a column, which the fit does not use, is left out.
        """
        check_writable(path)
        kind = next(own for own in type(self).__mro__ if own.__module__.startswith("lmmediag."))
        write_archive(path, kind.__name__, self._document())

    @classmethod
    def load(
        cls: type[Results], path: FilePath, *, namespace: Mapping[str, Any] | None = None
    ) -> Results:
        """Read a fit that `save` wrote.

        The file holds a formula, which is code that `predict` runs on new data, so take saved
        models only from people you trust.

        Parameters
        ----------
        path : str or path-like
            The saved file.
        namespace : mapping, optional
            Your own functions that the formula calls, by name. Those not given are looked for
            where `load` is called. A curve or a system needs them to load (a curve's callable as
            ``func``), and the other families only to `predict` on new data.

        Returns
        -------
        results
            Of this class. `lmmediag.load` opens a fit of any family.

        Raises
        ------
        DataError
            If the file is missing, damaged, not a saved model, or in a newer format.
        """
        return read_results(path, lambda _: cls, namespace, caller_namespace())
