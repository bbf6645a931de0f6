"""Repeated fits in batches, with the same result on one core, several or a cluster."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import TypeAlias, TypeVar

import numpy as np

from lmmediag.exceptions import LmmediagError
from lmmediag.support.options import check_workers
from lmmediag.support.threads import single_threaded_blas

T = TypeVar("T")
Seed: TypeAlias = "int | np.random.Generator | None"

_BATCHES_PER_WORKER = 4


def seed_entropy(seed: Seed) -> int:
    """The root of a series of random streams. A generator is advanced, as by any draw."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.Generator):
        return int.from_bytes(seed.bytes(16), "little")
    if isinstance(seed, Integral) and not isinstance(seed, bool) and seed >= 0:
        return int(seed)
    raise LmmediagError(
        f"seed must be None, a non-negative integer or a numpy.random.Generator; got {seed!r}."
    )


def replicate_rng(entropy: int, index: int) -> np.random.Generator:
    """The stream of one replicate, whichever batch or worker it falls to."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(int(index),)))


def _run(function: Callable[[int, int], T], start: int, stop: int) -> T:
    with single_threaded_blas():
        return function(start, stop)


def _results(
    function: Callable[[int, int], T], batches: list[tuple[int, int]], n_jobs: int | None
) -> Iterator[T]:
    if n_jobs == 1 or len(batches) <= 1:
        for batch in batches:
            yield _run(function, *batch)
        return
    # threadpoolctl lets one thread at a time set OpenBLAS's limit, so for workers that are threads
    # of this process the caller must be the one that sets it and lifts it.
    with single_threaded_blas():
        yield from _on_workers(function, batches, n_jobs)


def _on_workers(
    function: Callable[[int, int], T], batches: list[tuple[int, int]], n_jobs: int | None
) -> Iterator[T]:
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    tasks = [delayed(_run)(function, *batch) for batch in batches]
    backend, _ = get_active_backend()
    if backend.supports_return_generator and not hasattr(backend, "client"):
        yield from Parallel(n_jobs=n_jobs, return_as="generator")(tasks)
        return
    # A cluster hands back whole lists, so a few batches at a time keep memory bounded.
    wave = _BATCHES_PER_WORKER * max(effective_n_jobs(-1 if n_jobs is None else n_jobs), 1)
    for first in range(0, len(tasks), wave):
        yield from Parallel(n_jobs=n_jobs)(tasks[first : first + wave])


def _with_bar(results: Iterator[T], batches: list[tuple[int, int]], label: str) -> Iterator[T]:
    from tqdm import tqdm

    with tqdm(total=batches[-1][1], desc=label) as bar:
        for result, (start, stop) in zip(results, batches):
            bar.update(stop - start)
            yield result


def map_batches(
    function: Callable[[int, int], T],
    n_items: int,
    *,
    batch_size: int,
    n_jobs: int | None = 1,
    progress: bool = False,
    label: str,
) -> Iterator[T]:
    """Yield ``function(start, stop)`` over consecutive batches, in order and lazily.

    The batches do not depend on `n_jobs` and each runs on one BLAS thread, so neither does the
    result. ``n_jobs=None`` takes the number from joblib's active configuration.
    """
    check_workers(n_jobs, progress)
    batches = [(start, min(start + batch_size, n_items)) for start in range(0, n_items, batch_size)]
    results = _results(function, batches, n_jobs)
    return _with_bar(results, batches, label) if progress and batches else results
