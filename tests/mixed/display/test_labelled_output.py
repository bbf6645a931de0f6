"""What the results hand to pandas, and the groups that by= takes."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from lmmediag import MixedMEModel, MixedMEResults
from tests.mixed import cases


@pytest.mark.parametrize(
    "vector", [lambda g: g, pd.Series.to_numpy, list, pd.Categorical, lambda g: pl.Series(list(g))]
)
def test_by_takes_a_vector_for_the_rows_that_were_given(vector, tmp_path):
    data = cases.table().assign(x=lambda d: d.x.mask(d.index == 3)).set_axis(np.arange(110) % 50)
    model = MixedMEModel.from_formula("y ~ x + (1|g)", data, subset=(data.w < 2).to_numpy())
    model.fit().refit([7]).save(tmp_path / "fit")
    results = MixedMEResults.load(tmp_path / "fit")
    assert_allclose(results.influence(vector(data.h)).dfbeta, results.influence("h").dfbeta)
    draws = (results.bootstrap(3, method="groups", by=by, seed=0) for by in (vector(data.h), "h"))
    assert_allclose(*(each.params for each in draws))


def test_several_names_give_their_combinations():
    results = cases.fitted("nested", "exact")
    pd.testing.assert_frame_equal(
        results.influence(["g", "sub"]).dfbeta, results.influence("g:sub").dfbeta
    )


def test_augment_keeps_only_attrs_that_pandas_can_handle():
    data = cases.table()
    data.attrs = {"me_cov": cases.ME_COV, "source": "trial", "grid": np.ones(3)}
    formula = "y ~ me(x) + me(z) + (1|g)"
    results = MixedMEModel.from_formula(formula, data).fit()
    table = results.augment()
    assert len(table.nlargest(3, ".cooksd")) == 3 and set(table.attrs) == {"me_cov", "source"}
    table.astype({"y": float}).to_parquet(io.BytesIO())
    assert_allclose(MixedMEModel.from_formula(formula, table).fit().params, results.params)


def test_random_effects_is_a_dict_of_series_however_it_is_read():
    def fresh():
        return cases.model("slope", "exact").fit().random_effects

    expected = cases.fitted("slope", "exact").ranef()["g"].to_numpy()
    assert isinstance(fresh(), dict) and fresh()[2].index.tolist() == ["g", "w|g"]
    for read in (dict, dict.copy, lambda d: {**d}, lambda d: pickle.loads(pickle.dumps(d))):
        assert_allclose(list(read(fresh()).values()), expected)
    assert_allclose(pd.DataFrame(fresh()).T, expected)
    assert_allclose(pd.DataFrame.from_dict(fresh(), orient="index"), expected)
    assert_allclose([fresh().get(4), fresh().pop(5)], expected[4:6])


def test_the_singular_note_names_only_what_is_on_the_boundary():
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(8), rng.normal(size=(8, 2))])
    noise = rng.normal(size=(20, 8)) @ (np.eye(8) - columns @ np.linalg.pinv(columns))
    effects = rng.normal(size=(20, 2)) @ [[1, 0, 1], [0, 1, 1]]  # the third is the others' sum
    data = pd.DataFrame(np.tile(columns[:, 1:], (20, 1)), columns=["a", "b"])
    data = data.assign(g=data.index // 8, y=(effects @ columns.T + noise).ravel())
    (note,) = MixedMEModel.from_formula("y ~ a + b + (a + b|g)", data).fit().summary().notes
    assert "some combination of g, a|g, b|g has no variance" in note
    assert "simpler" not in note and "correlation" not in note
