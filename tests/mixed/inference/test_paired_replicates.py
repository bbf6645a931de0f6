"""Covariates whose replicates were read on the same occasions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmediag import GLMMEModel, LinearMEModel, MixedMEModel, MixedMEResults
from lmmediag.exceptions import ErrorStructureWarning, FormulaError
from tests.mixed.oracle import Dense, assert_stationary, indicators

TERMS = "me(replicates(x1, x2, x3)) + me(replicates(e1, e2, e3{}))"
PAIRED = TERMS.format("")
READINGS = np.array([[0.6, 0.36], [0.36, 0.6]])


def study(seed, n=120, missing=0.0):
    rng = np.random.default_rng(seed)
    g, x = np.arange(n) // 4, rng.normal(size=n)
    true = np.column_stack([x, 0.5 * x + rng.normal(0, 0.87, n)])
    data = pd.DataFrame({"g": g, "y": x + rng.normal(0, 0.5, n)[g] + rng.normal(0, 0.6, n)})
    for k in "123":
        readings = true + rng.multivariate_normal([0, 0], READINGS, n)
        lost = rng.random((n, 2)) < missing * (k != "1")
        data[[f"x{k}", f"e{k}"]] = np.where(lost, np.nan, readings)
    return data


def fit(data, terms=PAIRED):
    return MixedMEModel.from_formula(f"y ~ {terms} + (1|g)", data).fit()


def pooled(data, first, second):
    """Row by row, from the definition."""
    total = df = 0
    for a, b in zip(data.filter(regex=f"^{first}").values, data.filter(regex=f"^{second}").values):
        both = ~np.isnan(a + b)
        total += np.sum((a[both] - a[both].mean()) * (b[both] - b[both].mean()))
        df += both.sum() - 1
    return total / df


@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_the_fit_and_its_deletions_solve_the_dense_equations(missing, tmp_path):
    data = study(0, missing=missing)
    results, errors = fit(data), np.zeros((3, 3, 120, 120))
    shares = {c: data.filter(regex=f"^{c}").notna().to_numpy() for c in "xe"}
    shares = {c: present / present.sum(1, keepdims=True) for c, present in shares.items()}
    for i, a in enumerate("xe", 1):
        for j, b in enumerate("xe", 1):
            errors[i, j] = np.diag(pooled(data, a, b) * (shares[a] * shares[b]).sum(axis=1))
    terms = [("g", indicators(data.g), np.ones((120, 1)))]
    ratios = [results.cov_re.to_numpy() / results.scale]
    dense = Dense(data.y.to_numpy(), np.array(results.model.exog), terms, errors, ratios)
    assert_stationary(dense, 1e-6)
    assert_allclose(results.params, dense.beta, rtol=1e-8)
    assert_allclose(results.influence().params_not_obsi.loc[7], dense.without([7]).beta, rtol=1e-7)
    assert (results.bse**2 > np.diag(dense.sandwich)).iloc[1:].all()
    results.save(tmp_path / "fit")
    loaded = MixedMEResults.load(tmp_path / "fit")
    assert_allclose(loaded.bse, results.bse, rtol=1e-6)
    assert loaded.summary().notes == results.summary().notes
    assert "x1 with e1, x2 with e2, x3 with e3" in results.summary().notes[0]


@pytest.mark.parametrize("missing", [0.0, 0.5])
def test_estimates_are_unbiased_and_errors_are_their_spread(missing):
    fits = [fit(study(seed, 600, missing)) for seed in range(300)]
    params, errors = (np.array([getattr(f, name) for f in fits]) for name in ("params", "bse"))
    assert_allclose(params.mean(axis=0)[1:], [1, 0], atol=0.012)
    assert_allclose(errors.mean(axis=0)[1:], params.std(axis=0)[1:], rtol=0.1)
    for method in ("parametric", "groups"):
        replicates = fits[0].bootstrap(300, method=method, seed=0)
        assert (abs(replicates.params.mean() - params[0]) < 0.4 * errors[0]).all()
        assert_allclose(replicates.bse[1:], errors[0, 1:], rtol=0.25)


def test_independence_can_be_stated():
    data = study(1, 600)
    means = data.assign(x=data.filter(regex="^x").mean(axis=1), e=data.filter(regex="^e").mean(1))
    known = f"me(x, var={pooled(data, 'x', 'x') / 3}) + me(e, var={pooled(data, 'e', 'e') / 3})"
    results = fit(data, TERMS.format(", independent=TRUE"))
    assert_allclose(results.params, fit(means, known).params, rtol=1e-7)
    assert not results.summary().notes
    with pytest.raises(FormulaError, match="is for replicates"):
        fit(data, "me(x1, sd=0.1, independent=TRUE)")


def test_readings_named_alike_are_paired_by_name():
    data = study(2)
    shuffled = fit(data, "me(replicates(x1, x2, x3)) + me(replicates(e3, e2))")
    assert "(x2 with e2, x3 with e3; 120 df)" in shuffled.summary().notes[0]
    ordered = fit(data, "me(replicates(x2, x3, x1)) + me(replicates(e2, e3))")
    assert_allclose(shuffled.bse, ordered.bse)


def test_a_covariance_that_the_readings_cannot_show_is_not_silent():
    data = study(3, 400).assign(x3=np.nan, e3=np.nan)
    data.loc[:199, "x2"] = data.loc[200:, "e2"] = np.nan
    with pytest.warns(ErrorStructureWarning, match="independent=TRUE"):
        MixedMEModel.from_formula(f"y ~ {PAIRED}", data)


def test_the_other_families_and_shared_errors_use_the_covariance():
    data, formula = study(4, 6000), f"y ~ {PAIRED}"
    gapped = study(4, 6000, 0.5)
    by_group = data.loc[data.index.repeat(2)].assign(unit=np.arange(12000) // 2)
    by_group["y"] += np.random.default_rng(0).normal(size=12000)
    shared = formula.replace("))", "), by=unit)") + " + (1|unit)"
    for results in (
        GLMMEModel.from_formula(formula, gapped, family="gaussian").fit("corrected_score"),
        LinearMEModel.from_formula(formula, data, me_cov={"y": 0.61}).fit(),
        MixedMEModel.from_formula(shared, by_group).fit(),
    ):
        assert abs(results.tvalues["e1"]) < 3 and results.bse["e1"] < 0.03
        assert "taken together" in " ".join(results.summary().notes)
