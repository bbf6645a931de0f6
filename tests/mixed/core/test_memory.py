"""Large data fit in little memory, and what cannot fit is refused before it is allocated."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lmmediag import MixedMEModel
from lmmediag.exceptions import MemoryLimitError
from lmmediag.support import memory

# Not getrusage, whose figure on Linux starts from that of the parent process.
LARGE_ANALYSIS = """
import numpy as np, pandas as pd
from lmmediag import MixedMEModel

rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(100_000, 4)), columns=list("abcx"))
g = rng.permutation(100_000) % 5_000
data = data.assign(g=g, y=data.sum(axis=1) + rng.normal(size=5_000)[g] + rng.normal(size=100_000))
data["x"] += rng.normal(0, 0.5, 100_000)
results = MixedMEModel.from_formula("y ~ a + b + c + me(x, sd=0.5) + (1|g)", data).fit()
assert abs(results.params["x"] - 1) < 4 * results.bse["x"]
for by, count in ((None, 100_000), ("g", 5_000)):
    for table in (results.influence(by).summary_frame("all"), results.outlier_test(by=by)):
        assert len(table) == count and np.isfinite(table).all(axis=None)
print(*(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's peak memory")
def test_100_000_rows_go_through_in_under_a_gigabyte():
    run = subprocess.run([sys.executable, "-c", LARGE_ANALYSIS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert 1024 * int(run.stdout) < 1e9


def ratings(n, n_levels):
    rng = np.random.default_rng(0)
    a, b = rng.permutation(n) % n_levels, rng.permutation(n) % n_levels
    x, noise = rng.normal(size=(2, n))
    y = x + noise + rng.normal(size=n_levels)[a]
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b, "half": rng.integers(2, size=n)})


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize(
    ("formula", "way_out"),
    [("y ~ x + (1|a) + (1|b)", "coarsen a crossed factor"), ("y ~ x + C(a)", "group by it")],
)
def test_a_model_too_large_is_refused_before_it_is_allocated(formula, way_out):
    data = ratings(30_000, 6_000)

    def refuse():
        with pytest.raises(MemoryLimitError, match=f"GB of memory, and 0.2 GB is avail.*{way_out}"):
            MixedMEModel.from_formula(formula, data).fit()

    assert peak_bytes(refuse) < 5e7


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ me(x, var=0.1) + (1|a/half)",
        "y ~ me(x, sd=0.1 + half / 5) * half + (1|a)",
        "y ~ me(x, var=0.1, by=a) + (1|a)",
        "y ~ me(replicates(x, x2)) + (half|a)",
    ],
)
def test_nested_models_need_no_matrix_of_rows_or_of_groups(formula):
    data = ratings(20_000, 4_000).assign(x2=lambda d: d["x"] + d["b"] / 8_000)

    def analyse():
        results = MixedMEModel.from_formula(formula, data).fit()
        results.summary(), results.influence().summary_frame(), results.outlier_test(by="a")
        results.local_influence(), results.local_influence("group_weight")

    assert peak_bytes(analyse) < 8 * 4_000**2


def test_an_envelopes_memory_does_not_grow_as_rows_times_simulations():
    results = MixedMEModel.from_formula("y ~ me(x, var=0.1) + (1|a)", ratings(10_000, 500)).fit()

    def peak(n_sim):
        return peak_bytes(lambda: results.envelope(["score_test", "dffits"], n_sim=n_sim, seed=0))

    peak(1)
    assert peak(48) - peak(16) < 0.25 * 8 * 10_000 * 32 * 2
