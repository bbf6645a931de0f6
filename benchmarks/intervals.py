"""Coverage of the intervals for variances, and of coefficients under paired replicates.

python benchmarks/intervals.py --runs 1000
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from lmmediag import MixedMEModel
from lmmediag.exceptions import FitError

GROUPS = np.repeat(np.arange(50), 6)
N, RESIDUAL = len(GROUPS), 0.49
READINGS = np.array([[0.6, 0.36], [0.36, 0.6]])


def variances(rng, error, between):
    true = rng.normal(size=N)
    y = rng.normal(true + rng.normal(0, between**0.5, 50)[GROUPS], RESIDUAL**0.5)
    data = pd.DataFrame({"g": GROUPS, "x": rng.normal(true, error**0.5), "y": y})
    results = MixedMEModel.from_formula(f"y ~ me(x, var={error}) + (1|g)", data).fit()
    found = {}
    for method in (None, "profile"):
        table, truth = results.variance_table(method=method), [between, RESIDUAL]
        covered = (table["lower"] <= truth) & (table["upper"] >= truth)
        found |= {f"{method or 'default'} {name}": 100 * hit for name, hit in covered.items()}
    return found


def paired(rng, missing, independent):
    x = rng.normal(size=N)
    true = np.column_stack([x, 0.5 * x + rng.normal(0, 0.87, N)])
    data = pd.DataFrame({"g": GROUPS, "y": rng.normal(x + rng.normal(size=50)[GROUPS])})
    for k in "12":
        readings = true + rng.multivariate_normal([0, 0], READINGS, N)
        lost = rng.random((N, 2)) < missing * (k == "2")
        data[[f"x{k}", f"e{k}"]] = np.where(lost, np.nan, readings)
    terms = f"me(replicates(x1, x2)) + me(replicates(e1, e2), independent={independent})"
    results = MixedMEModel.from_formula(f"y ~ {terms} + (1|g)", data).fit()
    limits, truth = results.conf_int().iloc[1:], [1, 0]
    covered = (limits[0] <= truth) & (limits[1] >= truth)
    return {**results.params.iloc[1:], **{f"cover {k}": 100 * hit for k, hit in covered.items()}}


def run(study, cell, runs):
    records = []
    for seed in range(runs):
        try:
            records.append(study(np.random.default_rng(seed), *cell))
        except FitError:
            continue
    return {**pd.DataFrame(records).mean(), "refused": runs - len(records)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=2)
    options = parser.parse_args()
    for study, levels in (
        (variances, {"error variance": (0, 0.25, 0.5), "group variance": (0.02, 0.49)}),
        (paired, {"second reading missing": (0, 0.4), "independent": (False, True)}),
    ):
        cells = list(product(*levels.values()))
        rows = Parallel(options.n_jobs)(delayed(run)(study, cell, options.runs) for cell in cells)
        index = pd.MultiIndex.from_tuples(cells, names=list(levels))
        print(pd.DataFrame(rows, index).round(3).to_string(), end="\n\n")
