"""Precision weights, with every kind of error and everything that follows a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel, MixedMEResults
from tests.mixed.trial import fitted, trial

ERRORS = [
    "z1",
    "me(z1, sd=0.4)",
    "me(z1, sd=se)",
    "me(z1, reliability=0.85)",
    "me(replicates(z1, z2))",
    "me(z1, sd=0.3) * b",
    "z1 + me(zg, sd=0.2, by=g)",
]


def close(first, second, rtol=1e-6):
    assert_allclose(np.asarray(first, float), np.asarray(second, float), rtol=rtol, atol=1e-8)


@pytest.mark.parametrize(
    ("weighted", "by_hand"),
    [
        ("z1", "I(r * z1)"),
        ("me(z1, sd=se)", "me(z1, sd=se):r"),
        ("me(z1, reliability=0.85)", "me(z1, reliability=0.85):r"),
        ("me(replicates(z1, z2))", "me(replicates(z1, z2)):r"),
        ("me(zg, sd=0.2, by=g)", "me(zg, sd=0.2, by=g):r"),
    ],
)
def test_weights_are_rows_multiplied_by_their_roots(weighted, by_hand):
    data = trial().assign(r=lambda d: d.w**0.5, rx=lambda d: d.w**0.5 * d.x)
    res = fitted(f"y ~ x + {weighted} + (x|g) + (1|h)", "w")
    formula = f"I(r * y) ~ 0 + r + rx + {by_hand} + (0 + r + rx|g) + (0 + r|h)"
    twin, root = MixedMEModel.from_formula(formula, data).fit(), data.r
    close(res.llf, twin.llf + np.log(root).sum())
    for name in ("params", "bse", "cov_re", "scale", "bse_re"):
        close(getattr(res, name), getattr(twin, name), 1e-5)
    close(res.resid * root, twin.resid)
    close(res.outlier_test(), twin.outlier_test(), 1e-5)
    close(
        res.local_influence().summary_frame().abs(),
        twin.local_influence().summary_frame().abs(),
        1e-4,
    )
    for by, method in ((None, "exact"), (None, "approx"), ("h", "refit")):
        ours, theirs = res.influence(by, method), twin.influence(by, method)
        for name in ("dfbeta", "cooks_ranef", "press", "likelihood_distance", "vcomp_not_obsi"):
            close(getattr(ours, name), getattr(theirs, name), 1e-4)
    ours, theirs = res.influence(), twin.influence()
    for name in (
        "resid",
        "resid_press",
        "resid_press_marginal",
        "mean_shift",
        "resid_std",
        "influence",
    ):
        close(getattr(ours, name) * root, getattr(theirs, name), 1e-5)
    close(
        res.bootstrap(4, method="groups", by="g", seed=0).params,
        twin.bootstrap(4, method="groups", by="g", seed=0).params,
        1e-5,
    )


@pytest.mark.parametrize("error", ERRORS)
def test_the_scale_of_the_weights_moves_only_the_residual_variance(error):
    formula = f"y ~ x + {error} + (x|g)"
    res = fitted(formula, "w")
    other = MixedMEModel.from_formula(formula, trial(), weights=trial().w[::-1] * 1e9).fit()
    close(other.scale, 1e9 * res.scale)
    for name in ("params", "bse", "cov_re", "llf", "resid", "icc", "rsquared_marginal"):
        close(getattr(other, name), getattr(res, name))
    close(other.simulate(2, seed=1), res.simulate(2, seed=1), 1e-5)
    close(other.bootstrap(3, seed=1).params, res.bootstrap(3, seed=1).params, 1e-5)
    close(other.get_prediction().summary_frame(), res.get_prediction().summary_frame())


@pytest.mark.parametrize("error", ERRORS)
def test_the_bootstrap_agrees_with_the_sandwich(error):
    res = MixedMEModel.from_formula(f"y ~ x + {error} + (1|g)", trial(600), weights="w").fit()
    draws = res.bootstrap(300, seed=0)
    assert (abs(draws.params.mean() - res.params) < 0.3 * res.bse).all()
    assert_allclose(draws.bse, res.bse, rtol=0.2)


def test_deletion_by_refit_is_a_fit_to_the_other_rows():
    formula = "y ~ x + me(z1, sd=0.4) + (1|g)"
    res, fresh = (
        fitted(formula, "w"),
        MixedMEModel.from_formula(formula, trial().drop(105), weights="w").fit(),
    )
    close(res.refit(105).llf, fresh.llf)
    close(res.influence(method="refit").params_not_obsi.loc[105], fresh.params)
    assert res.envelope(n_sim=19, seed=0).summary_frame("cooks_distance").notna().all(axis=None)


def test_the_covariate_scheme_moves_the_covariate_as_read():
    data = trial().assign(r=lambda d: d.w**0.5)
    res = fitted("y ~ me(z1, sd=0.4) + (1|g)", "w")
    twin = MixedMEModel.from_formula("I(r * y) ~ 0 + r + me(z1, sd=0.4):r + (0 + r|g)", data).fit()
    ours, theirs = (each.local_influence("covariate", covariate="z1") for each in (res, twin))
    close(ours.summary_frame().abs(), theirs.summary_frame().abs(), 1e-4)


def test_zero_and_missing_weights_drop_their_rows():
    data = trial()
    data.loc[[103, 104], "w"], data.loc[110, "w"] = 0.0, np.nan
    res = MixedMEModel.from_formula("y ~ x + (1|g)", data, weights="w").fit()
    fresh = MixedMEModel.from_formula(
        "y ~ x + (1|g)", data.drop([103, 104, 110]), weights="w"
    ).fit()
    pd.testing.assert_series_equal(res.resid, fresh.resid)
    lines = " ".join(str(res.summary()).split())
    assert "Dropped as missing: 1" in lines
    assert "Dropped for zero weight: 2" in lines
    arrays = MixedMEModel(
        data.y, data[["x"]].assign(one=1.0), data.g, weights=data.w, missing="drop"
    )
    close(arrays.fit().llf, res.llf)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ("x", "'x' is negative"),
        ("nope", "no column 'nope'"),
        ("a", "'a'"),
        (np.ones(3), "each of the 150 rows"),
        (2.0, "each of the 150 rows"),
        (np.zeros(150), "0 in every row"),
        (np.full(150, np.inf), "infinit"),
        (pd.Series(np.ones(150)), "index of weights"),
    ],
)
def test_bad_weights(weights, words):
    with pytest.raises(LmmediagError, match=words):
        MixedMEModel.from_formula("y ~ z1 + (1|g)", trial(), weights=weights)


def test_a_saved_fit_keeps_its_weights_and_its_df(tmp_path):
    data = trial()[["y", "x", "a", "z1", "w", "g"]]
    model = MixedMEModel.from_formula("y ~ . + me(z1, sd=0.4) + (x|g)", data, weights="w")
    res = model.fit(reml=True, ddf="kenward-roger")
    assert "w" not in res.params
    res.save(tmp_path / "fit")
    loaded = MixedMEResults.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    for step in (
        lambda fit: fit.anova(),
        lambda fit: fit.marginal_means("a").pairs(),
        lambda fit: fit.get_prediction(data.head(3), random=False).summary_frame(),
        lambda fit: fit.update(". ~ . - a").params,
    ):
        close(step(loaded), step(res), 1e-5)
