"""Repeat Borhani et al.'s simulation (tables 1 to 3) beside its printed figures.

    python benchmarks/borhani_simulation.py --runs 300 --n-jobs 2 --cache build/borhani

The paper bootstraps each data set 1,000 times. Here each is bootstrapped once, and a cell's draws
are pooled into one threshold. With --n-sim, one cell goes through envelope() instead, which checks
the pooling. docs/size-and-power.md lists what the paper leaves unstated.
"""

import argparse
import warnings
import zlib
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmediag import MixedMEModel
from lmmediag.exceptions import ConvergenceWarning, DeletionWarning, FitError
from lmmediag.mixed.influence.envelopes import MixedSimulator
from lmmediag.support.parallel import map_batches, replicate_rng

ALPHA, ERROR_VARIANCE, N_FIXED = 0.05, 0.05, 3
GROUP_SIZES = {40: 4, 90: 6}
MEASURES = ["score_test", "cooks_beta", "cooks_ranef", "cooks_conditional"]
VARIANTS = ("borhani", "functional")
SHIFTS = {"null": 0.0, "shift_1": 1.0, "shift_3": 3.0}
# The range of the first case's covariates, and its residual.
INFLUENTIAL = {"i": (0.0, 5.0, 1.5), "ii": (5.0, 10.0, 2.5)}
SCENARIOS = [*SHIFTS, *INFLUENTIAL]
THIRD_COVARIATE_SD = 0.1


class Cell(NamedTuple):
    n: int
    rho: float
    residual_variance: float
    group_variance: float

    @property
    def name(self):
        return "-".join(map(str, self))

    @property
    def groups(self):
        return np.arange(self.n) // GROUP_SIZES[self.n]


CELLS = [
    Cell(n, rho, *variances)
    for n, rho, variances in product(
        GROUP_SIZES, (0.75, 0.85, 0.9, 0.95), ((0.36, 0.16), (0.49, 0.09))
    )
]


def entropy(seed, name):
    return (seed << 32) + zlib.crc32(name.encode())


def true_design(cell, scenario, seed):
    """Z and β, which all data sets of a cell share."""
    rng = np.random.default_rng(entropy(seed, cell.name))
    normal = rng.normal(size=(cell.n, N_FIXED + 1))
    true = np.sqrt(1 - cell.rho**2) * normal[:, :-1] + cell.rho * normal[:, -1:]
    same_group = cell.groups[:, None] == cell.groups
    covariance = np.eye(cell.n) + cell.group_variance / cell.residual_variance * same_group
    beta = np.linalg.eigh(true.T @ np.linalg.solve(covariance, true))[1][:, -1]
    if scenario in INFLUENTIAL:
        true[0, :2] = rng.uniform(*INFLUENTIAL[scenario][:2], size=2)
        true[0, 2] = true[0, 1] + rng.normal(0, THIRD_COVARIATE_SD)
    return true, beta * np.sign(beta.sum())


def draw_model(cell, scenario, true, beta, rng):
    residuals = rng.normal(0, np.sqrt(cell.residual_variance), cell.n)
    if scenario in INFLUENTIAL:
        residuals[0] = INFLUENTIAL[scenario][2]
    else:
        residuals[0] += SHIFTS[scenario]
    effects = rng.normal(0, np.sqrt(cell.group_variance), cell.groups[-1] + 1)
    endog = true @ beta + effects[cell.groups] + residuals
    exog = rng.normal(true, np.sqrt(ERROR_VARIANCE))
    return MixedMEModel(endog, exog, cell.groups, me_cov=[ERROR_VARIANCE] * N_FIXED)


def fitted(cell, scenario, seed, start, stop):
    """Each data set's Liu fit, or None if it has none, and its random stream."""
    true, beta = true_design(cell, scenario, seed)
    for run in range(start, stop):
        rng = replicate_rng(entropy(seed, cell.name + scenario), run)
        try:
            results = draw_model(cell, scenario, true, beta, rng).fit_liu(standardize=False)
        except FitError:
            results = None
        yield (results if results is not None and results.converged else None), rng


def quietly(task, start, stop):
    """Failures are counted from the NaN they leave, so their warnings would only repeat that."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DeletionWarning)
        return task(start, stop)


def simulate(cell, scenario, seed, start, stop):
    """Runs × (observed, then a draw of each variant) × measures × cases; NaN for a failure."""
    values = np.full((stop - start, 1 + len(VARIANTS), len(MEASURES), cell.n), np.nan)
    for out, (results, rng) in zip(values, fitted(cell, scenario, seed, start, stop)):
        if results is None:
            continue
        influence = results.influence(method="approx")
        out[0] = [getattr(influence, name) for name in MEASURES]
        simulator = MixedSimulator(influence)  # what envelope() draws from
        for k, variant in enumerate(VARIANTS, 1):
            try:
                out[k] = simulator.refit(simulator.simulate(rng, variant), MEASURES)
            except FitError:
                continue
    return values


def run_cell(cell, scenario, options):
    path = options.cache and (
        options.cache / f"{cell.name}-{scenario}-seed{options.seed}-runs{options.runs}.npy"
    )
    if path and path.exists():
        return np.load(path)
    task = partial(quietly, partial(simulate, cell, scenario, options.seed))
    batches = map_batches(task, options.runs, batch_size=25, n_jobs=options.n_jobs, label="")
    values = np.concatenate(list(batches))
    if path:
        options.cache.mkdir(parents=True, exist_ok=True)
        np.save(path, values)
    return values


def complete(values):
    return values[np.isfinite(values).all(axis=(1, 2))]


def threshold(draws):
    """The (B + 1)(1 − α)-th of B draws, which a further draw exceeds with probability α."""
    return np.quantile(draws, 1 - ALPHA, axis=0, method="weibull")


def first_case_rate(observed, draws):
    """The paper's simulation: case 1 against the simulated values of case 1."""
    return (observed[..., 0] > threshold(draws[..., 0])).mean(axis=0)


def flagged_rate(observed, draws, rule, any_case):
    """How often envelope()'s rule flags any case, or case 1."""
    limits = threshold(-np.sort(-draws))
    if rule == "simultaneous":
        limits = limits[:, :1]
    order = np.argsort(-observed)
    flags = np.logical_and.accumulate(np.take_along_axis(observed, order, -1) > limits, axis=-1)
    return (flags if any_case else flags & (order == 0)).any(axis=-1).mean(axis=0)


def cell_rates(cell, options):
    """A row for each scenario and measure."""
    runs = {scenario: run_cell(cell, scenario, options) for scenario in SCENARIOS}
    clean, frames = complete(runs["null"][:, 1]), {}
    for scenario, values in runs.items():
        # As in envelope(), a draw with an undefined case fails; an observed one is never flagged.
        borhani, functional = complete(values[:, 1]), complete(values[:, 2])
        observed = values[np.isfinite(values[:, 0]).any(axis=(1, 2)), 0]
        any_case = scenario == "null"
        columns = {
            "own": first_case_rate(observed, borhani),
            "clean": first_case_rate(observed, clean),
            "algorithm": flagged_rate(observed, borhani, "borhani", any_case),
            "default": flagged_rate(observed, functional, "simultaneous", any_case),
            "unfitted": 1 - len(observed) / len(values),
            "undefined": np.isnan(observed[..., 0]).mean(axis=0),
            "draws_lost": 1 - len(borhani) / len(observed),
            "default_draws_lost": 1 - len(functional) / len(observed),
        }
        frames[scenario] = pd.DataFrame(columns, MEASURES)
    return pd.concat(frames)


def printed_tables():
    folder = Path(__file__).parents[1] / "data" / "published"
    first, second, third = (
        pd.read_csv(folder / f"borhani_table_{k}.csv", index_col=list(Cell._fields))
        for k in (1, 2, 3)
    )
    columns = {("null", "score_test"): first["size"]}
    columns |= {(shift, "score_test"): first[f"power_{shift}"] for shift in ("shift_1", "shift_3")}
    for name in MEASURES[1:]:
        columns["null", name] = second[name]
        columns |= {(case, name): third[f"{name}_{case}"] for case in INFLUENTIAL}
    return pd.concat(columns, names=["scenario", "measure"]).rename("printed")


def envelope_flags(cell, scenario, seed, n_sim, start, stop):
    """Runs × (algorithm, default) × measures, each data set with envelopes of its own."""
    flags = np.full((stop - start, 2, len(MEASURES)), np.nan)
    for out, (results, rng) in zip(flags, fitted(cell, scenario, seed, start, stop)):
        if results is None:
            continue
        for k, (variant, rule) in enumerate(zip(VARIANTS, ("borhani", "simultaneous"))):
            try:
                envelope = results.envelope(
                    MEASURES, n_sim=n_sim, seed=rng, variant=variant, method="approx"
                )
            except FitError:
                continue
            found = [envelope.flagged(name, rule=rule) for name in MEASURES]
            out[k] = [len(each) > 0 if scenario == "null" else 0 in each for each in found]
    return flags


def check_pooling(options):
    cell = CELLS[options.cell]
    table = cell_rates(cell, options).loc[options.scenarios, ["algorithm", "default"]]
    own = []
    for scenario in options.scenarios:
        task = partial(envelope_flags, cell, scenario, options.seed, options.n_sim)
        batches = map_batches(
            partial(quietly, task), options.runs, batch_size=5, n_jobs=options.n_jobs, label=""
        )
        flags = np.concatenate(list(batches))
        print(f"{scenario}: {len(flags) - len(complete(flags))} data sets have no envelope")
        own.append(complete(flags).mean(axis=0).T)
    table[["algorithm_unpooled", "default_unpooled"]] = np.concatenate(own)
    print(cell, (100 * table).round(1).to_string(), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=300, help="data sets for a cell and scenario")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished cells")
    check = parser.add_argument_group("checking the pooled thresholds")
    check.add_argument("--n-sim", type=int, help="draws in each data set's own envelope")
    check.add_argument("--cell", type=int, default=0, choices=range(len(CELLS)), metavar="ROW")
    check.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=["null"])
    options = parser.parse_args()
    if options.n_sim:
        check_pooling(options)
        return

    rates = {tuple(cell): cell_rates(cell, options) for cell in CELLS}
    table = pd.concat(rates, names=[*Cell._fields, "scenario", "measure"])
    printed = printed_tables()
    table = 100 * printed.to_frame().join(table.reorder_levels(printed.index.names))
    print(table.round(1).to_string())
    # Each cell has its own draw of Z, so the spread between cells covers that source of error too.
    by_size = table.groupby(["scenario", "measure", "n"], sort=False)
    print("\nMeans of the eight cells", by_size.mean().round(1).to_string(), sep="\n")
    print("\nTheir standard errors", by_size.sem().round(1).to_string(), sep="\n")


if __name__ == "__main__":
    main()
