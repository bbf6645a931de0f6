"""Repeat the thesis's logistic simulation (tables 5.1 to 5.4) beside its printed figures.

    python benchmarks/logistic_simulation.py --runs 500

The true covariate is standard normal and the intercept is 0. Runs in which an estimator fails are
counted and left out of its row. `gap` is our bias minus the printed one, in Monte Carlo standard
errors; `cover` is the share of 95% intervals that hold the true slope.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from lmmediag.eiv import GLMMEModel
from lmmediag.exceptions import FitError
from lmmediag.support.parallel import map_batches, replicate_rng

METHODS = ("naive", "stefanski", "stein", "quasi", "em")
DESIGN = ["n", "true_slope", "error_variance"]
PRINTED_RUNS = 100


def simulate(design, seed, first, start, stop):
    """The slope and its standard error, by run and method."""
    n, slope, variance = design
    estimates = np.full((stop - start, len(METHODS), 2), np.nan)
    for run in range(start, stop):
        rng = replicate_rng(seed, first + run)
        x = rng.normal(size=n)
        exog = np.column_stack([np.ones(n), rng.normal(x, np.sqrt(variance))])
        model = GLMMEModel(rng.logistic(size=n) < slope * x, exog, me_cov=[0, variance])
        for k, method in enumerate(METHODS):
            try:
                results = model.fit(method)
            except FitError:
                continue
            estimates[run - start, k] = results.params["x1"], results.bse["x1"]
    return estimates


def performance(estimates, slope):
    errors = pd.DataFrame(estimates[:, :, 0] - slope, columns=METHODS)
    fitted = errors.notna().sum()
    return pd.DataFrame(
        {
            "fitted": fitted,
            "bias": errors.mean(),
            "median": errors.median() + slope,
            "sd": errors.std(),
            "mse": (errors**2).mean(),
            "rpm": errors.abs().lt(errors["naive"].abs(), axis=0).sum() / fitted,
            "cover": (errors.abs() < 1.96 * estimates[:, :, 1]).sum() / fitted,
        }
    )


def printed_tables():
    folder = Path(__file__).parents[1] / "data" / "published"
    table = pd.concat(pd.read_csv(folder / f"thesis_table_5_{k}.csv") for k in range(1, 5))
    table = table.replace("quasi_likelihood", "quasi").set_index([*DESIGN, "estimator"])
    return table.rename(columns=lambda name: name.replace("slope_", "printed_"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()

    rows = {}
    for k, design in enumerate(product((100, 600), (1, 2), (0.1, 0.5, 0.8))):
        task = partial(simulate, design, options.seed, k * options.runs)
        batches = map_batches(task, options.runs, batch_size=25, n_jobs=options.n_jobs, label="")
        rows[design] = performance(np.concatenate(list(batches)), design[1])
    table = pd.concat(rows, names=[*DESIGN, "estimator"]).join(printed_tables())
    noise = np.sqrt(table["sd"] ** 2 / table["fitted"] + table["printed_sd"] ** 2 / PRINTED_RUNS)
    table["gap"] = (table["bias"] - table["printed_bias"]) / noise
    figures = ("bias", "median", "sd", "mse", "rpm")
    paired = [name for figure in figures for name in (figure, f"printed_{figure}")]
    print(table[["fitted", *paired, "gap", "cover"]].round(2).to_string())


if __name__ == "__main__":
    main()
