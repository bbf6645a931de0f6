"""The seeded data sets and models that the speed benchmarks share."""

import numpy as np
import pandas as pd

FIXED = "y ~ x1 + x2 + x3 + x4"
ERROR_VARIANCE = 0.1


def grouped(n_rows, n_groups, *, slopes=False, nested=False, seed=0):
    """Unsorted rows in unequal groups `g`; with `nested`, ten groups `b` in each top group `a`."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(
        np.append(np.arange(n_groups), rng.integers(n_groups, size=n_rows - n_groups))
    )
    columns = {f"x{i}": rng.normal(size=n_rows) for i in range(1, 5)}
    y = (
        1
        + 0.5 * sum(columns.values())
        + 0.7 * rng.normal(size=n_groups)[g]
        + rng.normal(size=n_rows)
    )
    if slopes:
        y += 0.5 * rng.normal(size=n_groups)[g] * columns["x2"]
    if nested:
        y += 0.6 * rng.normal(size=n_groups // 10)[g // 10]
        columns.update(a=g // 10, b=g % 10)
    columns["x1"] = columns["x1"] + np.sqrt(ERROR_VARIANCE) * rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, **columns, "g": g})


def with_error(formula):
    """The same model with its first covariate declared to have error."""
    if "service" in formula:
        return formula.replace("service", "me(service, var=0.01)")
    return formula.replace("x1", f"me(x1, var={ERROR_VARIANCE})")
