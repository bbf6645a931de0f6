"""The public function that tests nested fits against each other."""

import pandas as pd

from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.inference.model_tests import compare_records
from lmmediag.mixed.results_base import MixedResultsBase
from lmmediag.support.parallel import Seed


def compare(
    *fits: MixedResultsBase,
    n_boot: int = 999,
    seed: Seed = None,
    n_jobs: int | None = 1,
    progress: bool = False,
) -> pd.DataFrame:
    """Test each of several nested mixed models against the next smaller one.

    Without error the test is the likelihood ratio, of REML fits refitted by ML. Where a variance
    is tested, it allows for that being zero under the null. With error the ratio is not
    chi-squared: fixed terms get a Wald test in the larger fit, and random terms a bootstrap.

    Parameters
    ----------
    *fits : MixedMEResults or GeneralizedMixedMEResults
        Two or more, of the same rows, in any order.
    n_boot, seed, n_jobs, progress
        As for `MixedMEResults.bootstrap`, where the test is the bootstrap.

    Returns
    -------
    DataFrame
        By model, smallest first: ``npar``, and the ML fit's ``aic``, ``bic`` and ``llf``; then the
        ``statistic``, ``df`` and ``pvalue``, and which ``test`` they come from.

    Raises
    ------
    LmmediagError
        If the rows, responses, weights or errors differ, or the models are not nested.
    """
    if len(fits) < 2 or not all(isinstance(fit, MixedResultsBase) for fit in fits):
        raise LmmediagError("compare() takes two or more fitted mixed models: compare(small, big).")
    return compare_records([fit._record for fit in fits], n_boot, seed, n_jobs, progress)
