"""Time lmmediag beside lme4, statsmodels and mixedlm-rs, on the same data in the same run.

    pip install ".[benchmark]" && python benchmarks/speed.py

Needs Linux, and R with lme4. It takes about 20 minutes, most of them in lme4.
"""

import argparse
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import mixedlm_rs
import numpy as np
import statsmodels.formula.api as smf
from measuring import describe_machine, median_seconds, peak_gigabytes, print_table
from workloads import WORKLOADS, diagnose, fit, fit_mixedlm, with_error

# The peer that each target is set against, and how many times faster we mean to be.
TARGETS = {
    "small": ("mixedlm-rs", 1),
    "large": ("mixedlm-rs", 1),
    "slopes": ("mixedlm-rs", 1 / 1.5),
    "nested": ("lme4", 30),
    "crossed": ("lme4", 8),
    "refit": ("lme4", 20),
    "bootstrap": ("lme4", 10),
}
MOST_FOR_ERROR = 1.5
MOST_FOR_DIAGNOSTICS = 10
MOST_GIGABYTES = 2
# A peer that stops this far from the maximum, in log-likelihood, has not done the same work.
AGREEMENT = 0.01
PEERS = ("mixedlm-rs", "statsmodels", "lme4")


def time_lme4(task, formula, data, repeats):
    """Median seconds and the log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        script = Path(__file__).with_name("peers.R")
        printed = subprocess.check_output(["Rscript", script, task, formula, file, str(repeats)])
    return map(float, printed.split())


def ratio(value, holds):
    return f"{value:.{2 if value < 2 else 1 if value < 20 else 0}f}×{'' if holds else ' (miss)'}"


def comparison_row(name, label, seconds, log_likelihoods):
    gap = np.max([abs(value - log_likelihoods["ours"]) for value in log_likelihoods.values()])
    if not gap <= AGREEMENT:  # NaN too
        raise SystemExit(f"{label}: the log-likelihoods differ: {log_likelihoods}")
    target_peer, target = TARGETS[name]
    cells = []
    for peer in PEERS:
        speedup = seconds.get(peer, np.nan) / seconds["ours"]
        holds = peer != target_peer or speedup >= target
        cells.append(f"{seconds[peer]:.3g} s, {ratio(speedup, holds)}" if peer in seconds else "")
    cost = seconds["me"] / seconds["ours"]
    return [
        label,
        f"{seconds['ours']:.2g} s",
        *cells,
        f"{target:.2g}× {target_peer}",
        ratio(cost, cost <= MOST_FOR_ERROR),
        f"{gap:.0e}",
    ]


def fit_rows(names, lme4_repeats):
    for name in names:
        work = WORKLOADS[name]
        data, is_small = work.data(), name == "small"
        tasks = {
            "ours": partial(fit, work.formula, data),
            "me": partial(fit, with_error(work.formula), data),
        }
        if work.re_formula:
            tasks["mixedlm-rs"] = partial(fit_mixedlm, mixedlm_rs.mixedlm, data, work.re_formula)
        if is_small:  # at a million rows it takes minutes
            tasks["statsmodels"] = partial(fit_mixedlm, smf.mixedlm, data, work.re_formula)
        seconds, results = median_seconds(tasks, 51 if is_small else 7)
        likelihoods = {task: result.llf for task, result in results.items() if task != "me"}
        seconds["lme4"], likelihoods["lme4"] = time_lme4(
            "fit", work.formula, data, 51 if is_small else lme4_repeats
        )
        yield comparison_row(name, work.label, seconds, likelihoods)


def refit_each_row(results):
    influence = results.influence(method="refit")
    return influence.params_not_obsi, influence.vcomp_not_obsi


def repeated_fit_rows(lme4_repeats):
    work = WORKLOADS["small"]
    data = work.data()
    fits = {"ours": fit(work.formula, data), "me": fit(with_error(work.formula), data)}
    for name, label, task in (
        ("refit", "refit without each of 1,000 rows", refit_each_row),
        ("bootstrap", "200 parametric bootstrap fits", lambda results: results.bootstrap(200)),
    ):
        seconds, _ = median_seconds({key: partial(task, each) for key, each in fits.items()}, 11)
        seconds["lme4"], likelihood = time_lme4(name, work.formula, data, lme4_repeats)
        yield comparison_row(name, label, seconds, {"ours": fits["ours"].llf, "lme4": likelihood})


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
    for name in (name for name in names if name != "small"):
        work = WORKLOADS[name]
        data = work.data()
        for formula, suffix in ((work.formula, ""), (with_error(work.formula), ", me()")):
            cells = [work.label + suffix]
            for by in (None, work.by):
                runs = [fit_and_diagnose(formula, data, by) for _ in range(5)]
                fitting, diagnosing = np.median(runs, axis=0)
                peak = peak_gigabytes(load_fit_and_diagnose, name, formula, by)
                cost = ratio(diagnosing / fitting, diagnosing <= MOST_FOR_DIAGNOSTICS * fitting)
                cells.append(f"{diagnosing:.2g} s, {cost}")
                cells.append(f"{peak:.2f} GB{'' if peak < MOST_GIGABYTES else ' (miss)'}")
            yield cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--lme4-repeats", type=int, default=3, help="for its slow tasks")
    options = parser.parse_args()
    about_r = 'cat("lme4", format(packageVersion("lme4")), "on", extSoftVersion()["BLAS"])'
    print(describe_machine(), subprocess.check_output(["Rscript", "-e", about_r], text=True))

    def comparisons():
        yield from fit_rows(options.only, options.lme4_repeats)
        if "small" in options.only:
            yield from repeated_fit_rows(options.lme4_repeats)

    print_table(["work", "lmmediag", *PEERS, "target", "with me()", "llf gap"], comparisons())
    print_table(["model", "cases", "peak", "groups", "peak"], diagnostic_rows(options.only))


if __name__ == "__main__":
    main()
