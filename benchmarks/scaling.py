"""Time and peak memory from 100,000 to 10,000,000 rows, beside the two fastest peers.

    pip install ".[benchmark]" && python benchmarks/scaling.py

The model has four covariates and an intercept for every 20 rows. Needs Linux and 10 GB.
"""

import argparse
from functools import partial

from measuring import describe_machine, median_seconds, peak_gigabytes, print_table
from peers import fit_peer
from workloads import FIXED, diagnose, fit, grouped, with_error

FORMULA = f"{FIXED} + (1|g)"


def fit_and_diagnose(data):
    return diagnose(fit(with_error(FORMULA), data))


TASKS = {
    "fit": partial(fit, FORMULA),
    "glmm": partial(fit_peer, "glmm", FORMULA),
    "mixedlm-rs": partial(fit_peer, "mixedlm-rs", FORMULA),
    "fit with me() and case diagnostics": fit_and_diagnose,
}


def frame(task, n_rows):
    """glmm needs its groups as categories of text."""
    data = grouped(n_rows, n_rows // 20)
    if task == "glmm":
        data["g"] = data["g"].astype("category").cat.rename_categories(str)
    return data


def run(task, n_rows):
    TASKS[task](frame(task, n_rows))


def rows(sizes):
    for n_rows in sizes:
        tasks = {name: partial(task, frame(name, n_rows)) for name, task in TASKS.items()}
        seconds, _ = median_seconds(tasks, 3)
        del tasks
        peaks = {name: peak_gigabytes(run, name, n_rows) for name in TASKS}
        cells = [f"{seconds[name]:.2g} s, {peaks[name]:.2f} GB" for name in TASKS]
        time_ratio, memory_ratio = (
            each["fit"] / min(each["glmm"], each["mixedlm-rs"]) for each in (seconds, peaks)
        )
        yield [f"{n_rows:,}", *cells, f"{time_ratio:.2f}, {memory_ratio:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    sizes = parser.parse_args().rows
    print(describe_machine())
    print_table(["rows", *TASKS, "fit ÷ the best peer"], rows(sizes))


if __name__ == "__main__":
    main()
