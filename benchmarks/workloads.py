"""The seeded data sets and models that the speed benchmarks share."""

import io
import subprocess
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmediag import MixedMEModel

FIXED = "y ~ x1 + x2 + x3 + x4"
ERROR_VARIANCE = 0.1


def grouped(n_rows, n_groups, *, slopes=False, nested=False):
    """Unsorted rows in unequal groups `g`; with `nested`, ten groups `b` in each top group `a`."""
    rng = np.random.default_rng(0)
    g = np.append(np.arange(n_groups), rng.integers(n_groups, size=n_rows - n_groups))
    g = rng.permutation(g)
    columns = {f"x{i}": rng.normal(size=n_rows) for i in range(1, 5)}
    y = 1 + 0.5 * sum(columns.values()) + 0.7 * rng.normal(size=n_groups)[g]
    y += rng.normal(size=n_rows)
    if slopes:
        y += 0.5 * rng.normal(size=n_groups)[g] * columns["x2"]
    if nested:
        y += 0.6 * rng.normal(size=n_groups // 10)[g // 10]
        columns.update(a=g // 10, b=g % 10)
    columns["x1"] += np.sqrt(ERROR_VARIANCE) * rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, **columns, "g": g}, copy=False)


def inst_eval():
    """lme4's lecture ratings: 73,421 rows, 2,972 students crossed with 1,128 lecturers."""
    export = "write.csv(lme4::InstEval, row.names = FALSE)"
    return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", export])))


class Workload(NamedTuple):
    label: str
    formula: str
    data: Callable[[], pd.DataFrame]
    by: str  # the groups that the diagnostics delete
    re_formula: str | None = None  # how MixedLM and its look-alike write the random term


MILLION = partial(grouped, 1_000_000, 50_000)
WORKLOADS = {
    "small": Workload(
        "intercepts, 1,000 rows", f"{FIXED} + (1|g)", partial(grouped, 1000, 50), "g", "1"
    ),
    "large": Workload("intercepts, 1,000,000 rows", f"{FIXED} + (1|g)", MILLION, "g", "1"),
    "slopes": Workload(
        "slopes, 1,000,000 rows", f"{FIXED} + (x2|g)", partial(MILLION, slopes=True), "g", "x2"
    ),
    "nested": Workload(
        "nested, 1,000,000 rows", f"{FIXED} + (1|a/b)", partial(MILLION, nested=True), "a"
    ),
    "crossed": Workload("InstEval", "y ~ service + (1|s) + (1|d) + (1|dept)", inst_eval, "d"),
}


def with_error(formula):
    """The same model with its first covariate declared to have error."""
    if "service" in formula:
        return formula.replace("service", "me(service, var=0.01)")
    return formula.replace("x1", f"me(x1, var={ERROR_VARIANCE})")


def fit(formula, data):
    """From a formula and a frame to estimates and standard errors."""
    results = MixedMEModel.from_formula(formula, data).fit()
    results.cov_params()
    return results


def fit_mixedlm(mixedlm, data, re_formula):
    """The same through statsmodels' `mixedlm`, or mixedlm-rs's."""
    results = mixedlm(FIXED, data, groups="g", re_formula=re_formula).fit(reml=False)
    results.cov_params()
    return results


def diagnose(results, by=None):
    return results.influence(by).summary_frame(), results.outlier_test(by=by)
