import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lmmediag.exceptions import LmmediagError
from lmmediag.support.parallel import map_batches, replicate_rng, seed_entropy


def draws(n_jobs, batch_size=3):
    def batch(start, stop):
        return [replicate_rng(7, index).normal() for index in range(start, stop)]

    batches = map_batches(batch, 40, batch_size=batch_size, n_jobs=n_jobs, label="Test")
    return np.concatenate(list(batches))


def blas_threads(*_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_batches_are_ordered_and_lazy():
    calls = []
    batches = map_batches(lambda *span: calls.append(span) or span, 7, batch_size=3, label="Test")
    assert next(batches) == (0, 3)
    assert calls == [(0, 3)]
    assert list(batches) == [(3, 6), (6, 7)]
    assert list(map_batches(max, 0, batch_size=3, progress=True, label="Test")) == []


def test_draws_depend_on_neither_workers_nor_batches():
    serial = draws(1)
    assert len(set(serial)) == 40
    np.testing.assert_array_equal(draws(2), serial)
    np.testing.assert_array_equal(draws(1, batch_size=11), serial)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        np.testing.assert_array_equal(draws(None), serial)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Dask's own, on a machine with no network
def test_dask_backend_runs_the_batches():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}

    def on_worker(start, stop):
        return distributed.get_worker().address

    with (
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        for n_jobs in (None, -1):
            np.testing.assert_array_equal(draws(n_jobs), draws(1))
            places = map_batches(on_worker, 4, batch_size=1, n_jobs=n_jobs, label="Test")
            assert all("127.0.0.1" in place for place in places)


def test_blas_is_limited_inside_tasks_only():
    list(map_batches(max, 1, batch_size=1, label="Test"))
    with threadpool_limits(2, user_api="blas"):
        outside = blas_threads()
        for inside in map_batches(blas_threads, 2, batch_size=1, label="Test"):
            assert inside <= {1}
            assert blas_threads() == outside


def test_progress_counts_items(capsys):
    list(map_batches(max, 7, batch_size=3, progress=True, label="Refitting"))
    shown = capsys.readouterr().err
    assert "Refitting" in shown
    assert "7/7" in shown


def test_seeds():
    rng = np.random.default_rng(1)
    assert seed_entropy(rng) == seed_entropy(np.random.default_rng(1)) != seed_entropy(rng)
    assert seed_entropy(None) != seed_entropy(None)
    for bad in (-1, 0.5, "1", True):
        with pytest.raises(LmmediagError, match="seed must be"):
            seed_entropy(bad)
    with pytest.raises(LmmediagError, match="n_jobs"):
        draws(0)
