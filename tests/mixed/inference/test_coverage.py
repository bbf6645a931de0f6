"""A small run of benchmarks/coverage.py, with bounds that follow from its Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, chi2, norm

from benchmarks import coverage
from benchmarks.coverage import Cell
from lmmediag import MixedMEModel

RUNS, NAIVE_RUNS = 100, 25
# The chance that a correct method fails one comparison, on each side.
RISK = 0.001
CELLS = [
    Cell("constant", "one", 0.5),
    Cell("per_row", "crossed", 0.5),
    Cell("reliability", "one", 0.5),
    Cell("shared", "one", 0.5),
    Cell("replicates", "one", 0.5),
    Cell("interaction", "slope", 0.25),
]


def bounds(events, rate):
    return binom.ppf([RISK, 1 - RISK], events.count(), rate)


def assert_rate(events, rate):
    lowest, highest = bounds(events, rate)
    assert lowest <= events.sum() <= highest


def test_corrected_fits_hold_their_levels_and_the_others_do_not():
    """One test, so that parallel workers do not each repeat the simulation."""
    records = [coverage.run_cell(cell, RUNS, naive_runs=NAIVE_RUNS) for cell in CELLS]
    for cell, found in zip(CELLS, records):
        assert (found["outcome"] == "failed").sum() == 0, cell
        assert found["cover"].count() >= 0.95 * RUNS, cell
        assert_rate(found["cover"], 0.95)
        assert_rate(found["alarm"], 0.05)
        # The median, since a ratio estimate is skewed.
        assert_rate(found["error"].dropna() > 0, 0.5)

        assert found["naive_error"].mean() < norm.ppf(RISK) * found["naive_error"].sem(), cell
        for name in ("naive_cover", "papers_cover"):
            assert found[name].sum() < bounds(found[name], 0.95)[0], (cell, name)
        if cell.form != "shared":  # an error that a group shares hardly moves one case's residual
            assert found["papers_alarm"].sum() > bounds(found["papers_alarm"], 0.05)[1], cell

    pooled = pd.concat(records)
    for name, rate in {"cover": 0.95, "alarm": 0.05, "group_alarm": 0.05}.items():
        assert_rate(pooled[name], rate)
    assert_rate(pooled["cover Residual"], 0.95)
    # Too wide an interval is seen sooner in the spread of the z statistics than in the coverage.
    squares = (pooled["error"] / pooled["margin"] * norm.ppf(0.975)).dropna() ** 2
    lowest, highest = chi2.ppf([RISK, 1 - RISK], len(squares))
    assert lowest < squares.sum() < highest


@pytest.mark.parametrize("form", [*coverage.FORMS, *coverage.VARIANTS])
def test_the_readings_have_the_stated_error_variance(form):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(coverage.GROUPS), coverage.SIZE)
    cell, true = Cell(form, "one", 0.5), np.zeros(len(groups))
    squares = pd.Series(
        [np.mean(coverage.readings(cell, true, groups, rng)["x"] ** 2) for _ in range(200)]
    )
    assert abs(squares.mean() - 0.5) < norm.isf(RISK) * squares.sem()


def test_the_papers_column_is_the_information_covariance():
    cell = Cell("constant", "one", 0.25)
    data = coverage.draw(cell, np.random.default_rng(0))
    model = MixedMEModel.from_formula("y ~ me(x, var=0.25) + w + (1|g)", data)
    expected = norm.ppf(0.975) * model.fit(cov_type="information").bse["x"]
    assert coverage.corrected_record(cell, data)["papers_margin"] == pytest.approx(expected)


def test_a_refused_fit_is_counted():
    data = coverage.draw(Cell("constant", "one", 0.25), np.random.default_rng(0))
    rows = [coverage.corrected_record(Cell("constant", "one", size), data) for size in (0.25, 5.0)]
    summary = coverage.summarize(pd.DataFrame(rows).assign(naive_outcome="fitted"))
    assert (summary["refused"], summary["failed"]) == (1, 0)


def test_a_cached_cell_is_extended_with_the_same_data_sets(tmp_path):
    cell = Cell("constant", "one", 0.25)
    coverage.run_cell(cell, 2, naive_runs=1, cache=tmp_path)
    extended = coverage.run_cell(cell, 4, naive_runs=1, cache=tmp_path)
    pd.testing.assert_frame_equal(extended, coverage.run_cell(cell, 4, naive_runs=1))
