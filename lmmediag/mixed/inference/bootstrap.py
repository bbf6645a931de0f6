"""Bootstrap distributions of a mixed model's estimates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import ConvergenceWarning, DataError, FitError, LmmediagError
from lmmediag.mixed.core.simulation.generator import DataGenerator, draw_error_covariance
from lmmediag.mixed.core.simulation.replicates import GroupBootstrap, ParametricBootstrap
from lmmediag.mixed.drawing import resampled
from lmmediag.mixed.naming import RESIDUAL, effect_names, group_codes, outermost_factor
from lmmediag.mixed.record import FitRecord
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.options import check_alpha, check_choice, check_count
from lmmediag.support.parallel import Seed, map_batches, replicate_rng, seed_entropy
from lmmediag.support.warn import quietly, warn_at_caller


class Bootstrap:
    """The estimates of each bootstrap replicate, from `MixedMEResults.bootstrap`.

    Attributes
    ----------
    params, vcomp : DataFrame
        A row for each replicate that could be fitted, indexed by its number.
    scale : Series
        Their residual variances; 1 for a generalized model.
    method : str
        ``"parametric"`` or ``"groups"``.
    n_boot : int
        The replicates drawn.
    n_failed : int
        Those that could not be fitted, and are left out.
    """

    def __init__(self, record: FitRecord, table: FloatArray, method: str, n_boot: int) -> None:
        """Each row of `table` is a replicate's number, coefficients, variances and scale."""
        numbers, end = pd.Index(table[:, 0].astype(int), name="replicate"), 1 + len(record.names)
        self.params = pd.DataFrame(table[:, 1:end], numbers, record.names)
        self.vcomp = pd.DataFrame(table[:, end:-1], numbers, effect_names(record.design))
        self.scale = pd.Series(table[:, -1], numbers, name=RESIDUAL)
        self.method, self.n_boot, self.n_failed = method, n_boot, n_boot - len(numbers)
        self._fitted = record.params.to_numpy(), record.all_variances.to_numpy()

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give percentile intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        return _percentiles(self.params, alpha).set_axis([0, 1], axis=1)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Summarize bias, spread and percentile intervals, for the variances too.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Summary
        """
        draws = (
            self.params,
            pd.concat([self.vcomp, self.scale], axis=1).iloc[:, : len(self._fitted[1])],
        )
        tables = {}
        for name, fitted, values in zip(("Fixed effects", "Variances"), self._fitted, draws):
            table = {"estimate": fitted, "bias": values.mean() - fitted, "std err": values.std()}
            tables[name] = pd.concat([pd.DataFrame(table), _percentiles(values, alpha)], axis=1)
        header = {"Method": self.method, "Replicates": self.n_boot, "Failed": self.n_failed}
        notes = ["Failed replicates are left out, which can narrow the intervals."]
        return Summary("Bootstrap", header, tables, notes if self.n_failed else [])

    def __repr__(self) -> str:
        return self.summary().as_text()


def _percentiles(values: pd.DataFrame, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    # The (B + 1)α-th order statistic, as in Davison and Hinkley (1997).
    limits = np.quantile(values.to_numpy(), [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    return pd.DataFrame(limits.T, values.columns, [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"])


def _groups(record: FitRecord, by: Any) -> IntArray:
    by = outermost_factor(record.fit.problem.layout, "resample") if by is None else by
    codes = np.arange(record.fit.problem.nobs) if by is None else group_codes(record.design, by)[0]
    if codes.min() < 0 or codes.max() < 1:
        raise DataError("by= must put every row of the fit in one of at least two groups.")
    return codes


def _in_the_core(task: GroupBootstrap | ParametricBootstrap, start: int, stop: int) -> FloatArray:
    fits, problem = task(start, stop), task.fit.problem
    scale = (fits.scale * problem.unit**2)[:, None]
    ratios = np.einsum("sii->si", problem.components.in_caller_units(fits.theta))
    return np.column_stack(
        [fits.numbers, problem.coefficients(fits.weights), ratios * scale, scale]
    )


def _from_the_start(
    record: FitRecord, codes: IntArray | None, entropy: int, start: int, stop: int
) -> FloatArray:
    rows, source = [], record.source
    for number in range(start, stop):
        rng = replicate_rng(entropy, number)
        with quietly():
            design = (
                record.draw(rng).applied(source) if codes is None else resampled(source, codes, rng)
            )
            errors = replace(design.errors, covariance=draw_error_covariance(design.errors, rng))
            again = record.refit(replace(design, errors=errors))
            if again.fit.converged and len(again.names) == len(record.names):
                rows.append([number, *again.params, *again.vcomp, again.scale])
    return np.reshape(rows, (-1, len(record.names) + len(record.vcomp) + 2))


def bootstrap(
    record: FitRecord,
    n_boot: int,
    method: str,
    by: Any,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Bootstrap:
    """Run the replicates and count the failures."""
    check_count("n_boot", n_boot, minimum=2)
    check_choice("bootstrap method", method, ("parametric", "groups"))
    entropy = seed_entropy(seed)
    if by is not None and method != "groups":
        raise LmmediagError("by= names the groups to resample, so it needs method='groups'.")
    codes = _groups(record, by) if method == "groups" else None
    if record.is_one_stage:
        task: GroupBootstrap | ParametricBootstrap
        if codes is None:
            task = ParametricBootstrap(record.fit, DataGenerator(record.fit), entropy)
        else:
            task = GroupBootstrap(record.fit, codes, entropy)
        run, size = partial(_in_the_core, task), task.batch_size
    else:
        run, size = partial(_from_the_start, record, codes, entropy), GroupBootstrap.batch_size
    batches = map_batches(
        run, n_boot, batch_size=size, n_jobs=n_jobs, progress=progress, label="Bootstrap"
    )
    outcome = Bootstrap(record, np.vstack(list(batches)), method, n_boot)
    if outcome.n_failed:
        message = (
            f"{outcome.n_failed:,} of {n_boot:,} bootstrap replicates could not be fitted: they "
            "lost a coefficient, did not converge, or had too little spread for the error variance."
        )
        if n_boot - outcome.n_failed < 2:
            raise FitError(f"{message} Simplify the model, or use the other bootstrap method.")
        warn_at_caller(f"{message} They are left out.", ConvergenceWarning)
    return outcome
