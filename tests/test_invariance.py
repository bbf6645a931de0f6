"""No family's results depend on the order of the rows, their labels, dropped rows or units."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.families import FAMILIES, table

DATA = table()
N, EXTRA = len(DATA), 5
LABELS = {
    "kept": lambda order: order,
    "reset": lambda order: range(len(order)),
    "reversed": lambda order: pd.RangeIndex(len(order))[::-1],
    "repeated": lambda order: order % 7,
    "text": lambda order: [f"row {k}" for k in order],
    "nested": lambda order: pd.MultiIndex.from_arrays([order % 4, order]),
}


def figures(results, data):
    """Results that have no unit, those per row in the order of the periods."""
    is_real, is_system = data["t"].to_numpy() < N, hasattr(results, "reduced_form")
    periods = data["t"].to_numpy()[is_real]
    order = np.argsort(periods[periods > 0] if is_system else periods)
    influence, by_vector = results.influence(), results.influence(by=data["g"].to_numpy())
    per_row = [results.fittedvalues, influence.cooks_distance[0], influence.dfbetas]
    per_row.append(influence.hat_matrix_diag)
    if hasattr(results, "local_influence"):
        per_row.append(results.local_influence().total)
    return [
        results.tvalues,
        by_vector.cooks_distance[0],
        results.influence(by=data["g"]).dfbetas,
        results.predict(data[is_real]).iloc[np.argsort(periods)],
        *(values.iloc[order] for values in per_row),
    ]


@cache
def reference(family):
    return figures(FAMILIES[family](DATA), DATA)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    order=st.permutations(range(N + EXTRA)),
    labels=st.sampled_from(sorted(LABELS)),
    gaps=st.sampled_from([None, "w", "dose"]),
    unit=st.sampled_from([1.0, 1e-5, 37.0, 1e6]),
)
def test_results_do_not_depend_on_how_the_table_is_laid_out(family, order, labels, gaps, unit):
    order = np.array([k for k in order if gaps or k < N])
    data = DATA.iloc[order % N].assign(t=order)
    data[["x", "x2"]] *= unit
    if gaps:
        data[gaps] = data[gaps].mask(order >= N)
    data = data.set_axis(LABELS[labels](order))
    before = data.copy()
    for found, expected in zip(figures(FAMILIES[family](data, unit), data), reference(family)):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    pd.testing.assert_frame_equal(data, before)
