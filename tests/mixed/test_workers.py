"""Refits, bootstraps and envelopes give the serial result on any number and kind of workers."""

from functools import cache

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lmmediag.mixed.core.solvers import solve
from tests.mixed import cases

pytestmark = pytest.mark.xdist_group("workers")

# A crossed design goes in batches of 16, so each of these is several tasks.
WORK = {
    "refit": lambda fit, **how: fit.influence(list(range(40)), "refit", **how).summary_frame("all"),
    "parametric": lambda fit, **how: fit.bootstrap(40, seed=1, **how).params,
    "groups": lambda fit, **how: fit.bootstrap(20, method="groups", by="g", seed=1, **how).vcomp,
    "envelope": lambda fit, **how: fit.envelope("cooks_ranef", n_sim=20, seed=1, **how).bands(),
}
every_job = pytest.mark.parametrize("job", WORK)


def run(job, **how):
    return WORK[job](cases.fitted("crossed", "replicates"), **how)


serial = cache(run)


@every_job
def test_processes_give_the_serial_result(job):
    pd.testing.assert_frame_equal(run(job, n_jobs=2), serial(job), check_exact=True)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    # Even with no dashboard the scheduler answers HTTP, by default on a fixed port.
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.filterwarnings("ignore::RuntimeWarning:distributed")  # on a machine with no network
@every_job
def test_a_dask_cluster_gives_the_serial_result(job, client):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_done()
    with joblib.parallel_config(backend="dask", client=client):
        found = run(job, n_jobs=-1)
    assert tasks_done() > before
    pd.testing.assert_frame_equal(found, serial(job), check_exact=True)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@every_job
def test_workers_hold_blas_to_one_thread(job, monkeypatch):
    serial(job)
    seen, descend = [], solve.descend

    def watched(*args, **kwargs):
        seen.append(blas_threads())
        return descend(*args, **kwargs)

    monkeypatch.setattr(solve, "descend", watched)
    with threadpool_limits(2, user_api="blas"), joblib.parallel_config("threading", n_jobs=2):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be given two threads")
        run(job, n_jobs=None)
        assert blas_threads() == {2}
    assert seen and all(threads == {1} for threads in seen)


@every_job
def test_progress_is_shown_only_when_asked_for(job, capsys):
    run(job)
    assert not capsys.readouterr().err
    run(job, progress=True)
    assert "100%" in capsys.readouterr().err
