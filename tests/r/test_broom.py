"""tidy, glance and augment against broom.mixed's frozen output. These need no R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagError, MixedMEModel

FOLDER = Path(__file__).parents[2] / "data" / "broom"
REFERENCE = json.loads((FOLDER / "reference.json").read_text())
DATA = pd.read_csv(FOLDER / "sample.csv").set_axis(range(1, 71))
EVERY_EFFECT = ["fixed", "ran_pars", "ran_vals", "ran_coefs"]
CALLS = {
    "default": {},
    "intervals": {"conf_int": True, "conf_level": 0.9},
    "fixed": {"effects": "fixed"},
    "ran_pars": {"effects": "ran_pars", "conf_int": True},
    "ran_vals": {"effects": "ran_vals", "conf_int": True},
    "ran_coefs": {"effects": "ran_coefs"},
    "mixed": {"effects": ["ran_vals", "fixed"]},
}


def model(formula, data=DATA):
    return MixedMEModel.from_formula(formula, data)


@cache
def fitted(name):
    case = REFERENCE["models"][name]
    ddf = "satterthwaite" if case["satterthwaite"] else None
    return model(case["formula"]).fit(reml=case["reml"], ddf=ddf)


def assert_same_table(ours, theirs):
    assert list(ours) == list(theirs)
    for name, column in ours.items():
        expected = pd.Series(theirs[name])
        if column.dtype.kind in "fi":
            assert_allclose(column, expected.astype(float), rtol=1e-4, atol=1e-6, err_msg=name)
        else:
            assert column.fillna("NA").tolist() == expected.fillna("NA").tolist()


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", REFERENCE["models"])
def test_tidy_equals_broom(name, call):
    assert_same_table(fitted(name).tidy(**CALLS[call]), REFERENCE["models"][name][call])


@pytest.mark.parametrize("name", REFERENCE["models"])
def test_glance_equals_broom(name):
    assert_same_table(fitted(name).glance(), REFERENCE["models"][name]["glance"])


@pytest.mark.parametrize("name", REFERENCE["models"])
def test_augment_equals_broom(name):
    theirs = {
        k.replace("offset(w)", "w"): v for k, v in REFERENCE["models"][name]["augment"].items()
    }
    ours = fitted(name).augment()
    assert ours.index.astype(str).tolist() == theirs.pop(".rownames")
    assert_same_table(ours, theirs)


@pytest.mark.parametrize("formula", REFERENCE["spellings"])
def test_terms_are_spelled_as_in_r(formula):
    terms = model(formula).fit().tidy(effects="fixed")["term"]
    assert terms.tolist() == REFERENCE["spellings"][formula]


def test_a_level_that_looks_like_a_column_name_stays_as_it_is():
    data = DATA.assign(arm=DATA["arm"].map({"ctl": "a", "high": "b]:c[T.d", "low": "Intercept"}))
    terms = model("y ~ arm", data).fit().tidy(effects="fixed")["term"]
    assert terms.tolist() == ["(Intercept)", "arma", "armb]:c[T.d"]


@pytest.mark.parametrize("how", ["fit_liu", "fit_ridge"])
def test_shrunken_fits_are_tidied(how):
    results = getattr(model("y ~ me(x, var=0.02) + w + (1|site)"), how)(0.5)
    table = results.tidy(effects=EVERY_EFFECT, conf_int=True)
    fixed, variances = table[:3], table[table["effect"] == "ran_pars"]
    assert fixed["term"].tolist() == ["(Intercept)", "x", "w"]
    assert_allclose(fixed[["estimate", "std.error"]].T, [results.params, results.bse])
    assert_allclose(fixed[["conf.low", "conf.high"]], results.conf_int())
    assert_allclose(variances["estimate"] ** 2, [*results.vcomp, results.scale])
    assert_allclose(results.augment()[".hat"], results.influence().hat_matrix_diag)
    assert results.glance().loc[0, "logLik"] == results.llf


def test_without_random_terms_the_figures_are_those_of_least_squares():
    from statsmodels.formula.api import ols

    results, expected = model("y ~ x + w").fit(reml=True), ols("y ~ x + w", DATA).fit()
    table = results.tidy(effects=EVERY_EFFECT)
    assert table["term"].tolist() == ["(Intercept)", "x", "w", "sd__Observation"]
    assert_allclose(table["estimate"], [*expected.params, np.sqrt(expected.scale)])
    assert_allclose(results.augment()[".cooksd"], expected.get_influence().cooks_distance[0])
    empty = results.tidy(effects="ran_vals")
    assert empty.empty
    assert list(empty) == ["effect", "group", "level", "term", "estimate", "std.error"]


@pytest.mark.parametrize("n_groups", [8, 90])
@pytest.mark.parametrize("by", ["", ", by=h"])
def test_errors_of_random_effects_include_the_measurement_error(n_groups, by):
    rng = np.random.default_rng(0)
    n = 6 * n_groups + 40
    g, h = np.arange(n) % n_groups, rng.integers(5, size=n)
    data = pd.DataFrame({"g": g, "h": h, "x": rng.normal(size=n), "w": rng.normal(2, 1, n)})
    data["se"] = 0.2 if by else rng.uniform(0.1, 0.3, n)
    intercepts, slopes = rng.normal(size=(2, n_groups))
    data["y"] = data.x + intercepts[g] + slopes[g] * data.w + h + rng.normal(size=n)
    results = model(f"y ~ me(x, sd=se{by}) + (w|g) + (1|h)", data).fit()

    from scipy.linalg import block_diag

    dummies, covariance = np.eye(n_groups)[g], results.cov_re.to_numpy()
    u = np.hstack([dummies, dummies * data[["w"]].to_numpy(), np.eye(5)[h]])
    prior = block_diag(np.kron(covariance[:2, :2], np.eye(n_groups)), covariance[2, 2] * np.eye(5))
    gain = prior @ u.T @ np.linalg.inv(u @ prior @ u.T + results.scale * np.eye(n))
    shared = h[:, None] == h if by else np.eye(n)
    noise = results.params["x"] ** 2 * np.outer(data.se, data.se) * shared
    expected = np.sqrt(np.diag(prior - gain @ u @ prior + gain @ noise @ gain.T))
    assert_allclose(results.tidy(effects="ran_vals")["std.error"], expected, rtol=1e-7)


def test_augment_keeps_labels_and_hands_out_a_copy():
    data = DATA.set_index(["lot", "run"])
    results = model("y ~ log(w) + (1|site)", data).fit()
    table = results.augment()
    assert table.index.equals(data.dropna().index)
    assert list(table)[:4] == ["y", "w", "site", ".fitted"]
    assert_allclose(table[".fitted"] + table[".resid"], table["y"])
    before = table.copy()
    table.iloc[:, :] = 0
    pd.testing.assert_frame_equal(results.augment(), before)


def test_a_refit_and_a_model_from_arrays_are_tidied():
    data = DATA.dropna()
    dropped = data.index[data["site"] == 5]
    refit, kept = model("y ~ x + (1|site)").fit().refit(list(dropped)), data.drop(dropped)
    exog = kept[["x"]].assign(Intercept=1.0)[["Intercept", "x"]]
    arrays = MixedMEModel(kept["y"], exog, kept["site"]).fit()
    pd.testing.assert_frame_equal(*(r.tidy(effects=EVERY_EFFECT) for r in (refit, arrays)))
    pd.testing.assert_frame_equal(*(r.augment().loc[:, ".fitted":] for r in (refit, arrays)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "ran_par"}, "Did you mean 'ran_pars'"),
        ({"effects": []}, "Choose from: fixed"),
        ({"effects": None}, "Choose from: fixed"),
        ({"conf_level": 95}, "conf_level must lie between 0 and 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(LmmediagError, match=message):
        fitted("intercept").tidy(**options)
