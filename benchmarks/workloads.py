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
EFFECTS = "a + b + c + ab + ac + bc + abc"  # as columns, since some peers cannot read a*b*c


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


def experiment():
    """56 subjects crossed with 32 items, in a 2 × 2 × 2 design with all effects varying by both."""
    rng = np.random.default_rng(0)
    s, i = np.divmod(np.arange(56 * 32), 32)
    a, b, c = (((s + i) >> k & 1) - 0.5 for k in range(3))
    columns = np.column_stack([np.ones(len(s)), a, b, c, a * b, a * c, b * c, a * b * c])
    sizes = np.array([1, 0.5, 0.4, 0.3, 0.2, 0.2, 0.1, 0.1])
    effects = 0.3 + (rng.normal(size=(56, 8))[s] + 0.7 * rng.normal(size=(32, 8))[i]) * sizes
    x1 = rng.normal(size=len(s))
    y = (columns * effects).sum(axis=1) + 0.5 * x1 + rng.normal(size=len(s))
    x1 += np.sqrt(ERROR_VARIANCE) * rng.normal(size=len(s))
    named = dict(zip(EFFECTS.split(" + "), columns.T[1:]))
    return pd.DataFrame({"y": y, "x1": x1, **named, "s": s, "i": i})


def from_r(name, columns=""):
    """The complete rows of one of R's data sets, with a made-up covariate `x1` to carry me()."""
    export = f"write.csv(na.omit({name}[c({columns or 'TRUE'})]), row.names = FALSE)"
    data = pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", export])))
    return data.assign(x1=np.random.default_rng(0).normal(size=len(data)))


class Workload(NamedTuple):
    label: str
    formula: str
    data: Callable[[], pd.DataFrame]
    by: str | None = None  # the groups that the diagnostics delete, where those are timed


MILLION = partial(grouped, 1_000_000, 50_000)
STAR = "'math', 'gr', 'sx', 'eth', 'cltype', 'yrs', 'id', 'tch', 'sch'"
WORKLOADS = {
    "experiment": Workload(
        "56 × 32, main slopes",
        f"y ~ x1 + {EFFECTS} + (1 + a + b + c|s) + (1 + a + b + c|i)",
        experiment,
    ),
    "maximal": Workload(
        "56 × 32, all slopes",
        f"y ~ x1 + {EFFECTS} + (1 + {EFFECTS}|s) + (1 + {EFFECTS}|i)",
        experiment,
    ),
    "star": Workload(
        "star",
        "math ~ gr + sx*eth + cltype + (yrs|id) + (1|tch) + (yrs|sch)",
        partial(from_r, "mlmRev::star", STAR),
    ),
    "crossed": Workload(
        "InstEval", "y ~ service + (1|s) + (1|d) + (1|dept)", partial(from_r, "lme4::InstEval"), "d"
    ),
    "sleep": Workload(
        "sleepstudy", "Reaction ~ Days + (Days|Subject)", partial(from_r, "lme4::sleepstudy")
    ),
    "small": Workload("intercepts, 1,000 rows", f"{FIXED} + (1|g)", partial(grouped, 1000, 50)),
    "large": Workload("intercepts, 1,000,000 rows", f"{FIXED} + (1|g)", MILLION, "g"),
    "slopes": Workload(
        "slopes, 1,000,000 rows", f"{FIXED} + (x2|g)", partial(MILLION, slopes=True), "g"
    ),
    "nested": Workload(
        "nested, 1,000,000 rows", f"{FIXED} + (1|a/b)", partial(MILLION, nested=True), "a"
    ),
}


def with_covariate(formula):
    """The model with `x1`, which R's data sets lack."""
    return formula if "x1" in formula else formula.replace("~", "~ x1 +")


def with_error(formula):
    """That model with error in `x1`."""
    return with_covariate(formula).replace("x1", f"me(x1, var={ERROR_VARIANCE})")


def fit(formula, data):
    """From a formula and a frame to estimates and standard errors."""
    results = MixedMEModel.from_formula(formula, data).fit()
    results.cov_params()
    return results


def diagnose(results, by=None):
    return results.influence(by).summary_frame(), results.outlier_test(by=by)
