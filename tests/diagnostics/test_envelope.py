import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from lmmediag.diagnostics.simulation import kept_ranks
from lmmediag.exceptions import ConvergenceWarning, FitError, LmmediagError
from lmmediag.support.parallel import replicate_rng
from tests.diagnostics.toy import ToyResults, ToySimulator, regression

RESID = "resid_studentized_internal"


def contaminated(n=40):
    y, x = regression(n)
    y.iloc[5] -= 9
    return ToyResults(y, x)


@pytest.mark.parametrize("n", [40, 700])
@pytest.mark.parametrize(("measure", "null"), [(RESID, 0), ("cooks_distance", 0), ("cov_ratio", 1)])
def test_equals_keeping_every_draw(n, measure, null):
    results = contaminated(n)
    simulator = ToySimulator(results)
    every = np.array(
        [
            simulator.refit(simulator.simulate(replicate_rng(4, i), ""), [measure])[0]
            for i in range(30)
        ]
    )
    envelope = results.envelope(measure, n_sim=30, seed=4, alpha=0.1)
    frame, bands = envelope.summary_frame(), envelope.bands()
    observed, simulated = np.abs(frame["observed"].to_numpy() - null), np.abs(every - null)

    beaten = simulated.max(axis=1)[:, None] >= observed
    assert_allclose(envelope.pvalues, (1 + beaten.sum(axis=0)) / 31)
    pooled = (simulated.ravel()[:, None] >= observed).sum(axis=0)
    assert_allclose(frame["unadj_p"], (1 + pooled) / (1 + 30 * n))

    ordered = np.sort(every, axis=1)[:, bands["rank"] - 1]
    expected = np.quantile(ordered, [0, 0.05, 0.5, 0.95, 1], axis=0).T
    assert_allclose(bands[["min", "lower", "median", "upper", "max"]], expected)
    assert_allclose(bands["observed"], frame["observed"][bands.index])

    thresholds = np.quantile(np.sort(simulated, axis=1), 0.9, axis=0, method="weibull")[::-1]
    assert_allclose(frame["threshold"].max(), thresholds[0])
    descending = np.argsort(-observed)
    run = np.argmin(observed[descending] > thresholds)
    assert envelope.flagged(rule="borhani").tolist() == frame.index[descending[:run]].tolist()


def test_finds_a_planted_outlier_on_the_negative_side():
    envelope = contaminated().envelope([RESID, "cooks_distance"], n_sim=99, seed=0)
    assert envelope.flagged(RESID).tolist() == ["row5"]
    assert envelope.pvalues.loc["row5", RESID] == 0.01
    assert envelope.summary().tables[RESID].index[0] == "row5"
    ax = Figure().subplots()
    envelope.plot(RESID, n_labels=1, ax=ax)
    assert ax.texts[0].get_text() == "row5"
    with pytest.raises(LmmediagError, match="Name one"):
        envelope.bands()


def test_false_alarms_are_at_the_stated_level():
    envelopes = [
        ToyResults(*regression(20, seed)).envelope(RESID, n_sim=9, seed=seed, alpha=0.2)
        for seed in range(200)
    ]
    # Three binomial standard errors.
    assert np.mean([len(each.flagged()) > 0 for each in envelopes]) == pytest.approx(0.2, abs=0.085)


def test_workers_do_not_change_the_result():
    serial, parallel = (contaminated().envelope(n_sim=20, seed=1, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(serial.bands(), parallel.bands(), check_exact=True)


def test_kept_ranks_are_bounded_and_hold_both_ends():
    ranks = kept_ranks(10**7)
    assert len(ranks) <= 400
    assert ranks[:100].tolist() == list(range(100))
    assert ranks[-100:].tolist() == list(range(10**7 - 100, 10**7))


def test_failures_are_counted_and_reported(monkeypatch):
    working, calls = ToySimulator.refit, []

    def flaky(self, y, measures):
        calls.append(None)
        if len(calls) % 4 == 1:
            raise FitError("It diverged.")
        return working(self, y, measures)

    monkeypatch.setattr(ToySimulator, "refit", flaky)
    with pytest.warns(ConvergenceWarning, match="5 of 20 .* It diverged"):
        envelope = contaminated().envelope(RESID, n_sim=20, seed=0)
    assert envelope.n_failed == 5
    assert envelope.pvalues.min() == 1 / 16
    assert "no p-value can reach 0.05" in repr(envelope)
    with pytest.raises(FitError, match="None of the 1"):
        contaminated().envelope(RESID, n_sim=1)


@pytest.mark.parametrize("options", [{"n_sim": 0}, {"variant": "structual"}, {"alpha": 0}])
def test_bad_options(options):
    with pytest.raises(LmmediagError, match=next(iter(options))):
        contaminated().envelope(**options)
