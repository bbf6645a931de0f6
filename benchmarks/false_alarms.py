"""Show why the outlier test flags too much in one cell of the coverage study, and what does not.

    python benchmarks/false_alarms.py --runs 2000

The cell is an interaction at reliability 0.67. The test is repeated with the true σ², and with the
threshold of envelope(), pooled from one draw for each data set.
"""

import argparse

import numpy as np
import pandas as pd
from coverage import ALPHA, FORMS, SD, Cell, alarm, draw, fit
from scipy.stats import norm

from lmmediag.exceptions import FitError
from lmmediag.mixed.influence.envelopes import MixedSimulator
from lmmediag.support.parallel import replicate_rng

CELL = Cell("interaction", "one", 0.5)
MEASURE = "resid_studentized_external"


def record(rng):
    results, _ = fit(FORMS[CELL.form].format(variance=CELL.variance), CELL, draw(CELL, rng))
    if results is None:
        return {}
    influence = results.influence()
    simulator = MixedSimulator(influence)
    try:
        simulated = np.abs(simulator.refit(simulator.simulate(rng, "functional"), [MEASURE])).max()
    except FitError:
        simulated = np.nan
    squared_unit = results._record.fit.problem.unit**2
    variances = squared_unit * results._record.rows.conditional_variance(SD**2 / squared_unit)
    largest = np.abs(results.resid / np.sqrt(variances)).max()
    return {
        "scale": results.scale,
        "alarm": alarm(results),
        "true_scale_alarm": float(largest > norm.isf(ALPHA / 2 / results.nobs)),
        "observed": getattr(influence, MEASURE).abs().max(),
        "simulated": simulated,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    streams = (replicate_rng(CELL.entropy(options.seed), run) for run in range(options.runs))
    table = pd.DataFrame(map(record, streams)).dropna(how="all")
    lowest = table["scale"] <= table["scale"].quantile(0.2)
    rates = {
        "outlier_test()": table["alarm"],
        "in the lowest fifth of σ²": table["alarm"][lowest],
        "with the true σ²": table["true_scale_alarm"],
        "with the envelope": table["observed"] > table["simulated"].quantile(1 - ALPHA),
    }
    print(f"{len(table)} of {options.runs} fitted, and {table['simulated'].count()} of their draws")
    print(f"σ²: mean {table['scale'].mean():.2f}, standard deviation {table['scale'].std():.2f}")
    for name, alarms in rates.items():
        print(f"False alarms, {name}: {alarms.mean():.1%}")


if __name__ == "__main__":
    main()
