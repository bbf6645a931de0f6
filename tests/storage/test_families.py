"""Every family is saved, loaded and reported."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lmmediag
from lmmediag import GLMMEModel, LinearMEModel, MixedMEModel, MixedMEResults, NonlinearMEModel
from lmmediag.exceptions import LmmediagError, LmmediagWarning
from tests.families import FAMILIES, table


@pytest.fixture
def again(tmp_path):
    def save_and_load(results, **options):
        results.save(tmp_path / "fit")
        return lmmediag.load(tmp_path / "fit", **options)

    return save_and_load


def assert_same(found, expected):
    assert type(found) is type(expected) and str(found.summary()) == str(expected.summary())
    pd.testing.assert_frame_equal(
        found.influence().summary_frame(), expected.influence().summary_frame(), atol=1e-5
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_and_its_refit_come_back(again, family):
    data = table()
    data.loc[5, "x"] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LmmediagWarning)
        first = FAMILIES[family](data)
    for results in (first, first.refit([10, 11])):
        loaded = again(results)
        assert_same(loaded, results)
        assert_same(again(loaded.refit([20])), results.refit([20]))
        new = table(1).iloc[:9]
        np.testing.assert_allclose(loaded.predict(new), results.predict(new), rtol=1e-6)


def test_a_calibrated_fit_still_reads_new_rows(again):
    formula = "y ~ dose + me(x, sd=0.2) + (me(x, sd=0.2)|g)"
    results, new = MixedMEModel.from_formula(formula, table()).fit_calibrated(), table(1)
    for table_of in (
        lambda fit: fit.get_prediction(new).summary_frame(),
        lambda fit: fit.marginal_means("dose").summary_frame(),
    ):
        pd.testing.assert_frame_equal(table_of(again(results)), table_of(results))


def test_options_come_back(again):
    data = table().assign(se=np.linspace(0.1, 0.3, 72))
    curve = {"start": {"a": 3, "b": 1}, "error_ratio": {"y": 25.0, "x": 1.0}}
    fits = [
        GLMMEModel.from_formula("count ~ me(x, sd=0.2)", data, family="poisson").fit("auto"),
        LinearMEModel.from_formula("y ~ x", data, error_ratio={"y": 9, "x": 1}).fit(
            cov_type="jackknife"
        ),
        NonlinearMEModel.from_formula("y ~ a * exp(b * x / 4)", data, **curve).fit(
            bias_correction=True
        ),
    ]
    for results in fits:
        assert_same(again(results), results)


def test_a_curve_needs_its_callable_again(again):
    def bend(x):
        return np.exp(x / 4)

    options = {"start": {"a": 3, "b": 1}, "error_ratio": {"y": 25.0, "x": 1.0}}
    results = NonlinearMEModel.from_formula("y ~ a * bend(b * x)", table(), **options).fit()
    with pytest.raises(LmmediagError, match="needs your own 'bend'"):
        again(results)
    assert_same(again(results, namespace={"bend": bend}), results)
    with pytest.warns(LmmediagWarning, match="differ from those that were saved"):
        again(results, namespace={"bend": lambda x: np.exp(x / 3)})


def test_another_family_s_file_is_named(tmp_path):
    FAMILIES["glm"](table()).save(tmp_path / "fit")
    with pytest.raises(LmmediagError, match="GLMMEResults"):
        MixedMEResults.load(tmp_path / "fit")


@pytest.mark.parametrize("family", FAMILIES)
def test_report_has_the_estimates_and_keeps_labels_as_text(tmp_path, family):
    results = FAMILIES[family](table().rename("<xmp>{}".format))
    results.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "What was found" in page and "&lt;xmp&gt;" in page and "<xmp>" not in page
    assert "could not be" not in page
