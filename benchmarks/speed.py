"""Time lmmediag beside its peers, on the same data in the same run.

    pip install ".[benchmark]" && python benchmarks/speed.py

Needs Linux, and R with lme4 and mlmRev. It takes about 15 minutes, most of them in the peers.
"""

import argparse
import multiprocessing
import subprocess
import sys
import time
from functools import partial

import numpy as np
from measuring import describe_machine, median_seconds, peak_gigabytes, print_table, seconds_within
from peers import PEERS, PREFER_NUMBERS, fit_peer, time_lme4, with_factors
from workloads import WORKLOADS, diagnose, fit, with_covariate, with_error

# A fit that stops this far below the best log-likelihood has not done the same work.
AGREEMENT = 0.01
# Peers that are this quick take turns with us. The others run once.
QUICK_SECONDS = 3
TIMEOUTS = (multiprocessing.TimeoutError, subprocess.TimeoutExpired)


def ratio(value):
    return f"{value:.{2 if value < 2 else 1 if value < 20 else 0}f}×"


def probe(run, limit):
    """Seconds and the log-likelihood; infinite seconds at the limit, and none if it is refused."""
    try:
        return run(limit)
    except TIMEOUTS:
        return np.inf, np.nan
    except Exception as error:
        print(f"refused: {str(error)[:150]}", file=sys.stderr)
        return None


def compare(label, own, peers, lme4, likelihood, limit):
    """A row of the table, and the fastest of `peers`. Those and `own` are tasks by name."""
    found = {
        name: probe(partial(seconds_within, task=task, module=PEERS[name][0]), limit)
        for name, task in peers.items()
    }
    found = {name: each for name, each in {**found, "lme4": probe(lme4, limit)}.items() if each}
    quick = {name: peers[name] for name in peers if found.get(name, [np.inf])[0] < QUICK_SECONDS}
    least = min(seconds for seconds, _ in found.values())
    seconds, _ = median_seconds(own | quick, 51 if least < 0.1 else 5)
    theirs = {name: seconds.get(name, found[name][0]) for name in found}
    cells = dict.fromkeys([*PEERS, "lme4"], "")
    for name, (_, reached) in found.items():
        if reached > likelihood + AGREEMENT:
            raise SystemExit(f"{label}: {name} reaches {reached}, above our {likelihood}")
        short = f", {likelihood - reached:.2g} short" if reached < likelihood - AGREEMENT else ""
        cells[name] = f"{theirs[name]:.2g}{short}" if theirs[name] < np.inf else f"over {limit}"
    fastest = min(theirs.values())
    speedup = ("over " if fastest == np.inf else "") + ratio(min(fastest, limit) / seconds["ours"])
    cost = ratio(seconds["me"] / seconds.get("without me", seconds["ours"]))
    row = [label, f"{seconds['ours']:.2g}", *cells.values(), speedup, cost]
    return row, min(peers, key=lambda name: theirs.get(name, np.inf))


def fit_row(work, data, limit):
    formula, factors = work.formula, with_factors(work.formula, data)
    own = {"ours": partial(fit, formula, data), "me": partial(fit, with_error(formula), data)}
    if with_covariate(formula) != formula:
        own["without me"] = partial(fit, with_covariate(formula), data)
    names = [name for name in PEERS if name != "statsmodels" or len(data) <= 1000]
    frames = {name: data if name in PREFER_NUMBERS else factors for name in names}
    peers = {name: partial(fit_peer, name, formula, frames[name]) for name in names}
    lme4 = partial(time_lme4, "fit", formula, data)
    return compare(work.label, own, peers, lme4, fit(formula, data).llf, limit)


def refit_each(by, results):
    influence = results.influence(by, method="refit")
    return influence.params_not_obsi, influence.vcomp_not_obsi


def bootstrap(count, results):
    return results.bootstrap(count, seed=0)


def fit_each(name, formula, frames):
    for frame in frames:
        fit_peer(name, formula, frame)
    return np.nan


def repeated_rows(work, data, peer, limit):
    """Refits and the bootstrap. The fastest Python peer fits like frames, made beforehand."""
    fits = {"ours": fit(work.formula, data), "me": fit(with_error(work.formula), data)}
    is_crossed, factors = "i" in data, with_factors(work.formula, data)
    by, count = ("i", 30) if is_crossed else (None, 200)
    labels = data[by] if by else data.index
    deleted = [with_factors(work.formula, data[labels != each]) for each in labels.unique()]
    noise = np.random.default_rng(0).normal(size=(count, len(data))) * fits["ours"].scale ** 0.5
    drawn = [factors.assign(y=fits["ours"].fittedvalues + each) for each in noise]
    jobs = [
        (f"{len(deleted):,} deletion refits", partial(refit_each, by), deleted, ("refit", "items")),
        (f"{count} bootstrap fits", partial(bootstrap, count), drawn, ("bootstrap", "few")),
    ]
    for label, task, frames, in_r in jobs:
        own = {key: partial(task, each) for key, each in fits.items()}
        peers = {peer: partial(fit_each, peer, work.formula, frames)}
        lme4 = partial(time_lme4, in_r[is_crossed], work.formula, data)
        yield compare(f"… {label}", own, peers, lme4, fits["ours"].llf, limit)[0]


def comparison_rows(names, limit):
    for name in names:
        work = WORKLOADS[name]
        row, fastest = fit_row(work, data := work.data(), limit)
        yield row
        if name in ("experiment", "small"):
            yield from repeated_rows(work, data, fastest, limit)


def import_rows():
    lines = ["import pandas", "import lmmediag", "from lmmediag import MixedMEModel"]
    tasks = {line: partial(subprocess.check_call, [sys.executable, "-c", line]) for line in lines}
    seconds, _ = median_seconds(tasks, 7)
    for line in lines:
        yield [f"`{line}`", f"{seconds[line]:.2g}", ratio(seconds[line] / seconds[lines[0]])]


def fit_and_diagnose(formula, data, by):
    """Seconds for each. The diagnostics get a new fit, so that they find nothing cached."""
    start = time.perf_counter()
    results = fit(formula, data)
    fitted = time.perf_counter()
    diagnose(results, by)
    return fitted - start, time.perf_counter() - fitted


def load_fit_and_diagnose(name, formula, by):
    fit_and_diagnose(formula, WORKLOADS[name].data(), by)


def diagnostic_rows(names):
    for name in (name for name in names if WORKLOADS[name].by):
        work = WORKLOADS[name]
        data = work.data()
        for formula, suffix in ((work.formula, ""), (with_error(work.formula), ", me()")):
            cells = [work.label + suffix]
            for by in (None, work.by):
                runs = [fit_and_diagnose(formula, data, by) for _ in range(3)]
                fitting, diagnosing = np.median(runs, axis=0)
                peak = peak_gigabytes(load_fit_and_diagnose, name, formula, by)
                cells += [f"{diagnosing:.2g} s, {ratio(diagnosing / fitting)}", f"{peak:.2f} GB"]
            yield cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--limit", type=int, default=20, help="seconds until a peer is stopped")
    parser.add_argument("--fits", action="store_true", help="only the table of fits")
    options = parser.parse_args()
    about_r = 'cat("lme4", format(packageVersion("lme4")), "on", extSoftVersion()["BLAS"])'
    print(describe_machine(), subprocess.check_output(["Rscript", "-e", about_r], text=True))
    header = ["seconds", "lmmediag", *PEERS, "lme4", "fastest peer ÷ ours", "with me()"]
    print_table(header, comparison_rows(options.only, options.limit))
    if options.fits:
        return
    print_table(["new process", "seconds", "÷ pandas"], import_rows())
    print_table(["model", "cases", "peak", "groups", "peak"], diagnostic_rows(options.only))


if __name__ == "__main__":
    main()
