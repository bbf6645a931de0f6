"""Threads, memory limits and the files that are replaced."""

import os
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info

from lmmediag.support import memory
from lmmediag.support.files import atomic_write
from lmmediag.support.threads import single_threaded_blas

GB = 10**9


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlap_two_threads():
    """The first thread in is the first out, and both stay alive."""
    steps = [threading.Event() for _ in range(4)]

    def work(enter, entered, leave, left):
        enter is None or enter.wait()
        with single_threaded_blas():
            entered.set()
            leave.wait()
        left.set()
        steps[3].wait()

    first = threading.Thread(target=work, args=(None, steps[0], steps[1], steps[2]))
    second = threading.Thread(target=work, args=(steps[0], steps[1], steps[2], steps[3]))
    with single_threaded_blas():
        pass
    before = blas_threads()
    for action in (first.start, second.start, first.join, second.join):
        action()
    assert blas_threads() == before


def test_blas_gets_its_threads_back_after_overlapping_work():
    code = f"from {__name__} import overlap_two_threads as run; run()"
    environment = {"OPENBLAS_NUM_THREADS": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], env={**os.environ, **environment}, check=True)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 4 * GB, "memory.current": 3.9 * GB}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": GB, "a/memory.current": 0.9 * GB}),
        ("0::/", {"memory.max": GB, "memory.current": GB, "memory.stat": "inactive_file 1e8"}),
        (
            "4:cpu:/\n3:memory:/job",
            {"memory/job/memory.limit_in_bytes": GB, "memory/job/memory.usage_in_bytes": 0.9 * GB},
        ),
    ],
)
def test_what_others_in_the_container_use_is_not_available(
    membership, files, tmp_path, monkeypatch
):
    for name, content in {"own": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.available_bytes() == pytest.approx(0.1 * GB)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit is read on Linux")
def test_ulimit_is_counted():
    import resource

    import psutil

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + GB // 5, before[1])
    )
    try:
        assert 0.1 * GB < memory.available_bytes() < 0.3 * GB
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="needs a second group")
@pytest.mark.parametrize("may_chown", [True, False])
def test_a_replaced_file_keeps_its_owner_and_group(may_chown, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    file = tmp_path / "fit"
    file.write_text("old")
    os.chown(file, 1234, 2345)
    file.chmod(0o640)
    if not may_chown:
        monkeypatch.setattr(os, "chown", refuse)
    with atomic_write(file) as stream:
        stream.write(b"new")
    now = file.stat()
    assert (now.st_uid, now.st_gid, now.st_mode & 0o777) == (1234, 2345, 0o640)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["new"]


def test_hard_links_get_the_new_content(tmp_path):
    (tmp_path / "fit").write_text("old")
    os.link(tmp_path / "fit", tmp_path / "link")
    with atomic_write(tmp_path / "fit") as stream:
        stream.write(b"new")
    assert (tmp_path / "link").read_text() == "new"
