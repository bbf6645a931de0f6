"""The shipped data sets: their shape and labels, and published figures that depend on them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from lmmediag import datasets

PUBLISHED = Path(__file__).parents[2] / "data" / "published"
SHAPES = {
    "aerosol": (36, 5),
    "boston": (132, 10),
    "diabetes": (104, 2),
    "grubbs": (12, 2),
    "health_club": (30, 5),
    "metallic_oxide": (248, 6),
    "uk_economy": (26, 5),
    "ultrasonic": (12, 2),
}


def test_every_shipped_file_has_a_loader():
    shipped = {f"load_{path.stem}" for path in Path(datasets.__file__).parent.glob("*.csv")}
    assert shipped == set(datasets.__all__) == {f"load_{name}" for name in SHAPES}


@pytest.mark.parametrize("name", SHAPES)
def test_shape_labels_and_documented_columns(name):
    load = getattr(datasets, f"load_{name}")
    frame = load()
    label, first = ("year", 1956) if name == "uk_economy" else ("case", 1)
    assert frame.shape == SHAPES[name]
    assert frame.index.name == label
    assert list(frame.index) == list(range(first, first + len(frame)))
    assert frame.notna().all(axis=None)
    assert all(column in load.__doc__ for column in frame)


def test_each_call_returns_a_fresh_frame():
    changed = datasets.load_boston()
    changed.loc[1, "y"] = 0.0
    changed.attrs["me_cov"]["NOXSQ"] = 9.0
    fresh = datasets.load_boston()
    assert fresh.loc[1, "y"] > 9
    assert fresh.attrs == {"me_cov": {"NOXSQ": 0.5}}


def test_income_identity_holds():
    assert (
        datasets.load_uk_economy()
        .eval("national_income == consumption + investment + government_expenditure")
        .all()
    )


def test_grubbs_gives_the_published_influence_table():
    fit = smf.ols(
        "I(fotobalk - counter) ~ I((fotobalk + counter) / 2)", datasets.load_grubbs()
    ).fit()
    np.testing.assert_allclose(fit.params, [-37.51896, 0.04656], atol=5e-6)
    ours = fit.get_influence()
    table = np.column_stack(
        [ours.dfbetas, ours.dffits[0], ours.cov_ratio, ours.cooks_distance[0], ours.hat_matrix_diag]
    )
    printed = pd.read_csv(PUBLISHED / "grubbs_influence.csv", index_col="case")
    np.testing.assert_allclose(table, printed, atol=0.005)


def test_repaired_diabetes_gives_both_published_deviances():
    frame = datasets.load_diabetes()
    deviances = [
        -2 * smf.logit("diabetes ~ fasting_glucose", rows).fit(disp=False).llf
        for rows in (frame, frame.drop(47))
    ]
    np.testing.assert_allclose(deviances, [136.36, 124.82], atol=0.005)


def test_repaired_health_club_gives_the_published_sum_of_squares():
    formula = "mile_time ~ weight + resting_pulse + strength + quarter_mile_time"
    assert smf.ols(formula, datasets.load_health_club()).fit().ssr == pytest.approx(20551, abs=0.5)


def test_oxide_case_numbers_agree_with_the_published_identifiers():
    printed = pd.read_csv(PUBLISHED / "zewotir_galpin_table_5_4.csv", index_col="case")
    factors = ["type", "lot", "sample", "chemist", "duplicate"]
    ours = datasets.load_metallic_oxide().loc[printed.index, factors]
    pd.testing.assert_frame_equal(ours, printed[factors])
