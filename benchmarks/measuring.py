"""Timers, and a description of the machine, for the speed benchmarks."""

import gc
import os
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path


def median_seconds(tasks, repeats):
    """Each task's median wall time and last result. They take turns, so that drift hits all."""
    seconds, results = {name: [] for name in tasks}, {}
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            results[name] = None
            gc.collect()
            start = time.perf_counter()
            results[name] = task()
            seconds[name].append(time.perf_counter() - start)
    # The first round pays for imports.
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}, results


def _field(file, name):
    lines = Path(file).read_text().splitlines()
    return next((line.split(":")[1].strip() for line in lines if line.startswith(name)), None)


def _peak_after(function, arguments):
    function(*arguments)
    return int(_field("/proc/self/status", "VmHWM").split()[0]) * 1024 / 1e9


def peak_gigabytes(function, *arguments):
    """The peak resident memory of a new process that calls the function, Python included."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_peak_after, function, arguments).result()


def _timed(task):
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def seconds_within(limit, task, module):
    """One run's time and result, in a new process that is stopped at the limit."""
    with get_context("spawn").Pool(1) as pool:
        pool.apply(exec, (f"import {module}",))
        return pool.apply_async(_timed, (task,)).get(limit)


def describe_machine():
    processor = _field("/proc/cpuinfo", "model name") or platform.machine()
    packages = ("lmmediag", "numpy", "scipy", "pandas", "statsmodels")
    packages += ("glmm", "mixedlm", "lme-python", "mixedlm-rs")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    cores = len(os.sched_getaffinity(0))
    return f"{processor}, {cores} cores; Python {platform.python_version()}, {versions}"


def print_table(header, rows):
    """As Markdown, each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
