"""Tests between nested fits."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from lmmediag.exceptions import ConvergenceWarning, FitError, LmmediagError
from lmmediag.mixed.calibrated import CalibratedRecord
from lmmediag.mixed.core.simulation.ratios import RatioBootstrap
from lmmediag.mixed.inference.nesting import check_same_data, difference
from lmmediag.mixed.inference.terms import f_test
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_count, check_workers
from lmmediag.support.parallel import Seed, map_batches, replicate_rng, seed_entropy
from lmmediag.support.warn import quietly, warn_at_caller

_NO_GAIN = 1e-7  # in the deviance


def _by_ml(record: FitRecord) -> FitRecord:
    if record.options.shrinkage is not None:
        raise LmmediagError("A Liu or ridge fit does not maximize the likelihood. Use fit().")
    record = record.by_ml()
    if not record.fit.converged:
        raise FitError(
            f"The ML fit of {record.design.formula or 'a model'} did not converge, so its "
            "likelihood cannot be compared. Raise maxiter, or simplify the random terms."
        )
    return record


def _likelihood_ratio(gain: float, df: int, n_variances: int) -> tuple[float, str]:
    """An equal mixture of two χ² is exact for one variance at zero, and a bound for several."""
    from scipy.special import chdtrc

    if not n_variances:
        return chdtrc(df, gain), "likelihood ratio"
    name = "likelihood ratio, boundary" + " (conservative)" * (n_variances > 1)
    fewer = chdtrc(df - 1, gain) if df > 1 else 0.0
    return 1.0 if gain < _NO_GAIN else (chdtrc(df, gain) + fewer) / 2, name


def _refitted(small: FitRecord, big: FitRecord, entropy: int, start: int, stop: int) -> FloatArray:
    gains = np.full(stop - start, np.nan)
    for number in range(start, stop):
        with quietly():
            draw = small.draw(replicate_rng(entropy, number))
            first, second = (each.refit(draw.applied(each.source)) for each in (small, big))
            if first.fit.converged and second.fit.converged:
                gains[number - start] = max(2 * (second.llf - first.llf), 0.0)
    return gains


def _simulated(
    small: FitRecord, big: FitRecord, n_boot: int, entropy: int, n_jobs: int | None, progress: bool
) -> FloatArray:
    task: Callable[[int, int], FloatArray] = partial(_refitted, small, big, entropy)
    size = 8
    if small.is_one_stage:
        task = ratios = RatioBootstrap(small.fit, big.fit, entropy)
        size = ratios.batch_size
    batches = map_batches(
        task, n_boot, batch_size=size, n_jobs=n_jobs, progress=progress, label="Bootstrap"
    )
    gains = np.concatenate(list(batches))
    failed = np.isnan(gains)
    if failed.any():
        message = f"{failed.sum():,} of {n_boot:,} bootstrap replicates could not be fitted"
        if failed.mean() > 0.5:
            raise FitError(f"{message}: the error variance is close to what the data can bear.")
        warn_at_caller(f"{message}. They are left out.", ConvergenceWarning)
    return gains[~failed]


def _test(
    small: FitRecord, big: FitRecord, big_as_given: FitRecord, simulate: Callable[..., FloatArray]
) -> tuple[float, int, float, str]:
    """The statistic, df, p-value and name of the test between two ML fits."""
    check_same_data(small.source, big.source)
    held, df = difference(small.source, big.source), big.n_parameters - small.n_parameters
    if not df:
        raise LmmediagError("Two of the fits are of the same model, so there is nothing to test.")
    needs_wald = not big.source.errors.is_zero or big.options.cov_type == "cluster"
    if needs_wald and len(held.rows) == df:
        statistic, _, _, pvalue = f_test(big_as_given, held.rows, held.values)
        return statistic * df, df, pvalue, "Wald"
    if needs_wald and len(held.rows):
        raise LmmediagError(
            "Under measurement error or cov_type='cluster', fixed terms and random terms need "
            "different tests, and these fits differ in both. Add a fit between them: "
            "compare(small, middle, big)."
        )
    if type(small) is not type(big) and not big.source.errors.is_zero:
        raise LmmediagError("Only one of the fits is calibrated. Fit both in the same way.")
    if isinstance(big, CalibratedRecord):  # both likelihoods must be given the same covariates
        small = big.simpler(small)
    gain = 2 * (big.llf - small.llf)
    if gain < -1e-3:
        raise FitError(
            "The larger model has the lower likelihood, so its fit ended at a local maximum. "
            "Simplify its random terms, or try the other method= of fit()."
        )
    gain = max(gain, 0.0)
    if big.design.errors.is_zero:
        return gain, df, *_likelihood_ratio(gain, df, held.n_variances)
    gains = simulate(small, big)
    return gain, df, (1 + np.sum(gains >= gain - _NO_GAIN)) / (1 + len(gains)), "bootstrap"


def compare_records(
    records: Sequence[FitRecord], n_boot: int, seed: Seed, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    """The table of `compare`."""
    check_count("n_boot", n_boot, minimum=19)
    check_workers(n_jobs, progress)
    simulate = partial(
        _simulated, n_boot=n_boot, entropy=seed_entropy(seed), n_jobs=n_jobs, progress=progress
    )
    order = sorted(range(len(records)), key=lambda k: records[k].n_parameters)
    fits = [_by_ml(records[k]) for k in order]
    tests = [_test(*pair, records[k], simulate) for pair, k in zip(pairwise(fits), order[1:])]
    rows = [
        (fit.n_parameters, fit.aic, fit.bic, fit.llf, *test)
        for fit, test in zip(fits, [(np.nan, np.nan, np.nan, ""), *tests])
    ]
    labels = pd.Index([records[k].design.formula or f"model {k + 1}" for k in order], name="model")
    return pd.DataFrame(
        rows, labels, ["npar", "aic", "bic", "llf", "statistic", "df", "pvalue", "test"]
    )
