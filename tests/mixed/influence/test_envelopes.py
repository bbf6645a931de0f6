"""Simulated thresholds for a mixed model's measures."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel
from lmmediag.exceptions import ConvergenceWarning
from lmmediag.support.parallel import replicate_rng
from tests.mixed import cases
from tests.mixed.display.test_summaries import clean, fit, planted

VARIANTS = ["functional", "structural", "borhani"]


def simulated(results, variant, count, seed=0):
    """The [X y] that an envelope draws, in the caller's units."""
    simulator = results._simulator(results.influence())
    draws = [simulator.simulate(replicate_rng(seed, k), variant) for k in range(count)]
    return np.array(draws) @ np.linalg.inv(results._record.fit.problem.transform)


@pytest.mark.parametrize("variant", VARIANTS)
def test_simulated_data_follow_the_fitted_model(variant):
    data = clean(400)
    results = fit(data)
    draws = simulated(results, variant, 400)
    (intercept, slope), x = results.params, draws[:, :, 1]
    assert_allclose(draws[:, :, 0], 1)
    marginal = draws[:, :, 2] - intercept - slope * x
    means = marginal.reshape(400, 20, 20).mean(axis=2)
    within = marginal.reshape(400, 20, 20).var(axis=2, ddof=1).mean()
    assert within == pytest.approx(results.scale + 0.16 * slope**2, rel=0.02)
    assert np.mean(means**2) - within / 20 == pytest.approx(results.vcomp["g"], rel=0.06)
    assert np.mean(marginal * (x - x.mean(axis=0))) == pytest.approx(-0.16 * slope, abs=0.02)

    fresh = x.var(axis=0, ddof=1).mean()
    assert fresh == pytest.approx(data["x"].var() if variant == "structural" else 0.16, rel=0.03)
    if variant == "borhani":
        true = data["x"] + results.resid * slope * 0.16 / (results.scale + 0.16 * slope**2)
        assert np.std(x.mean(axis=0) - true) == pytest.approx(0.4 / 400**0.5, rel=0.15)
    else:
        assert x.var() == pytest.approx(data["x"].var(), rel=0.03)


@pytest.mark.parametrize(
    ("variant", "design", "error", "options"),
    [
        ("functional", "slope", "by_category", {}),
        ("structural", "crossed", "correlated", {"method": "approx"}),
        ("borhani", "nested", "shared_product", {"by": "h"}),
        ("functional", "one", "product", {"by": "g", "method": "refit"}),
    ],
)
def test_an_envelope_orders_the_measures_of_real_refits(variant, design, error, options):
    results, measures = cases.fitted(design, error, True), ["cooks_ranef", "cov_ratio", "dfb_w"]
    found = results.envelope(measures, n_sim=3, seed=5, variant=variant, **options)
    tables = []
    for draw in simulated(results, variant, 3, seed=5):
        data, columns = cases.table(), dict(zip([*results.params.index, "y"], draw.T))
        data = data.assign(**{name: columns[name] for name in columns if name in data})
        refit = cases.model(design, error, data).fit(reml=True)
        assert_allclose(refit.model.exog, draw[:, :-1], atol=1e-10)
        tables.append(refit.influence(**options).summary_frame(measures))
    observed = results.influence(**options).summary_frame(measures)
    for name, null in zip(measures, [0, 1, 0]):
        ordered = np.sort([np.sort(table[name]) for table in tables], axis=0)
        assert_allclose(
            found.bands(name)[["min", "median", "max"]].T, ordered, rtol=1e-5, atol=1e-7
        )
        extremes = np.array([(table[name] - null).abs().max() for table in tables])
        beyond = (extremes >= (observed[[name]] - null).abs().to_numpy()).sum(axis=1)
        assert_allclose(found.pvalues[name], (1 + beyond) / 4)


@cache
def planted_envelope():
    return planted().envelope(["student_resid", "cooks_beta"], n_sim=39, seed=0)


def test_planted_cases_are_flagged():
    found = planted_envelope()
    assert set(found.flagged("student_resid")) == {10, 50}
    assert found.flagged("cooks_beta")[0] == 50
    assert set(found.flagged("student_resid", rule="borhani")) >= {10, 50}


def test_measures_in_a_list_share_their_simulations():
    alone = planted().envelope("cooks_beta", n_sim=39, seed=0)
    pd.testing.assert_series_equal(alone.pvalues, planted_envelope().pvalues["cooks_beta"])


def test_simulated_and_calibrated_pvalues_agree():
    results = fit(clean(200))
    table = results.outlier_test(envelope=results.envelope("student_resid", n_sim=60, seed=0))
    # Each simulated p-value pools 12,000 residuals.
    assert_allclose(table["unadj_p"], results.outlier_test()["unadj_p"], atol=0.02)


def test_outlier_test_takes_its_pvalues_from_an_envelope():
    found = planted_envelope()
    table = planted().outlier_test(envelope=found)
    assert list(table) == ["student_resid", "unadj_p", "envelope(p)"]
    assert_allclose(table, found.summary_frame("student_resid")[["observed", "unadj_p", "pvalue"]])
    assert list(planted().outlier_test(envelope=found, cutoff=0.05).index) == [10, 50]
    groups = planted().envelope("score_test", n_sim=5, seed=0, by="g")
    assert_allclose(planted().outlier_test(by="g", envelope=groups)["envelope(p)"], groups.pvalues)


def test_an_envelope_of_something_else_is_refused():
    results = planted()
    for other in (
        results.envelope("cooks_beta", n_sim=1, seed=0),
        results.envelope("score_test", n_sim=1, seed=0, by="g"),
        fit(clean(400)).envelope("score_test", n_sim=1, seed=0),
    ):
        with pytest.raises(LmmediagError, match="must be this fit's"):
            results.outlier_test(envelope=other)


def test_simulations_that_cannot_be_fitted_are_counted():
    results = MixedMEModel.from_formula("y ~ me(x, var=1.1) + (1|g)", cases.table()).fit()
    with pytest.warns(ConvergenceWarning, match="of 20 simulated") as caught:
        found = results.envelope("score_test", n_sim=20, seed=0)
    assert len(caught) == 1 and 0 < found.n_failed < 20
    counts = found.pvalues * (21 - found.n_failed)
    assert_allclose(counts, counts.round())
