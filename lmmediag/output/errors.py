"""The table of measurement errors in a summary."""

import numpy as np
import pandas as pd

from lmmediag.support.arrays import FloatArray
from lmmediag.support.terms import ErrorModel


def error_table(errors: ErrorModel, in_fit: FloatArray | None = None) -> pd.DataFrame:
    """Each covariate's error variance and reliability, and where they came from."""
    observed = np.array([source.observed_variance for source in errors.sources])
    table = pd.DataFrame(
        {
            "variance": errors.mean_variances,
            "reliability": 1 - errors.mean_variances / np.where(observed > 0, observed, np.nan),
            "from": [source.origin for source in errors.sources],
        },
        index=[source.name for source in errors.sources],
    )
    if any(source.by for source in errors.sources):
        table.insert(2, "shared by", [source.by or "" for source in errors.sources])
    if in_fit is not None:
        table.insert(2, "reliability in fit", in_fit)
    return table
