"""cov_type="cluster", against deletions made one at a time."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from lmmediag import LmmediagError, MixedMEModel, MixedMEResults, compare
from tests.mixed.trial import fitted, trial


def dense_jackknife(results, labels, error=0.0, penalty=0.0):
    """Corrected GLS without each cluster, at the fitted covariance of the rows."""
    data, model = trial(), results.model
    cov = np.diag(1 / results.augment()[".weights"])
    for name, variance in results.vcomp.items():
        codes = data.groupby(name.split(":")).ngroup().to_numpy()
        cov = cov + variance / results.scale * (codes[:, None] == codes)

    def solve(kept):
        x, inverse = model.exog[kept], np.linalg.inv(cov[np.ix_(kept, kept)])
        lost = np.diag([0, 0, error]) * inverse.trace() - penalty * np.eye(3)
        return np.linalg.solve(x.T @ inverse @ x - lost, x.T @ inverse @ model.endog[kept])

    labels = np.asarray(labels)
    changes = results.params.to_numpy() - [solve(labels != one) for one in np.unique(labels)]
    return changes.T @ changes * (1 - 1 / len(changes))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("random", "cluster", "by"),
    [("(1|g)", None, "g"), ("(1|site/g)", None, "site"), ("(1|g) + (1|h)", "h", "h")],
)
def test_it_is_the_jackknife_of_the_corrected_estimate(random, cluster, by, weights):
    formula = f"y ~ x + me(z1, var=0.16) + {random}"
    results = fitted(formula, weights, cov_type="cluster", cluster=cluster)
    assert_allclose(results.params, fitted(formula, weights).params)
    assert_allclose(results.cov_params(), dense_jackknife(results, trial()[by], 0.16), rtol=1e-6)
    df = trial()[by].nunique() - 1
    assert_allclose(results.pvalues, 2 * stats.t.sf(abs(results.tvalues), df))
    assert (results.marginal_means("x").summary_frame()["df"] == df).all()
    row = results.get_prediction(trial()[:1], random=False).summary_frame().iloc[0]
    assert row.mean_ci_upper == pytest.approx(row["mean"] + stats.t.isf(0.025, df) * row.mean_se)


def test_crossed_factors_count_their_shared_rows_once():
    results, data = fitted("y ~ x + z1 + (1|g) + (1|h)", cov_type="cluster"), trial()
    by_g, by_h, both = (dense_jackknife(results, v) for v in (data.g, data.h, 9 * data.g + data.h))
    # Directions in which the difference falls below half the mean are lifted, and no others move.
    lift = np.linalg.eigvalsh(results.cov_params() - (by_g + by_h - both))
    assert abs(lift[0]) < 1e-10 and lift[-1] < 0.5 * np.linalg.eigvalsh(by_g + by_h)[-1]
    assert "h (7) and g (14)" in str(results.summary())


def test_without_groups_it_is_hc3():
    robust = smf.ols("y ~ x + z1", trial()).fit(cov_type="HC3").cov_params()
    assert_allclose(fitted("y ~ x + z1", cov_type="cluster").cov_params(), robust * 149 / 150)


def test_a_ridge_fit_is_jackknifed_with_its_penalty():
    model = MixedMEModel.from_formula("y ~ x + z1 + (1|g)", trial())
    results = model.fit_ridge(3.0, standardize=False, cov_type="cluster")
    assert_allclose(results.cov_params(), dense_jackknife(results, trial().g, 0, 3.0), rtol=1e-6)


def test_an_error_variance_from_the_data_adds_its_own_uncertainty():
    estimated = fitted("y ~ x + me(replicates(z1, z2)) + (1|g)", cov_type="cluster")
    variance = estimated.summary().tables["Measurement error"]["variance"].iloc[0]
    data = trial().eval("z1 = (z1 + z2) / 2")
    known, more = (
        MixedMEModel.from_formula("y ~ x + me(z1) + (1|g)", data, me_cov={"z1": variance * k}).fit(
            cov_type="cluster"
        )
        for k in (1, 1.01)
    )
    added = (100 * (more.params - known.params)["z1"]) ** 2 * 2 / 150
    assert estimated.bse["z1"] ** 2 - known.bse["z1"] ** 2 == pytest.approx(added, rel=0.1)


def test_other_verbs_follow(tmp_path):
    results = fitted("y ~ a + me(z1, var=0.16) + (1|g)", cov_type="cluster", cluster="h")
    test = results.anova().loc["a"]
    rows = results.params.iloc[1:3]
    hotelling = rows @ np.linalg.solve(results.cov_params().iloc[1:3, 1:3], rows) / 2 * 5 / 6
    assert (test.F, test.df_denom) == (pytest.approx(hotelling), 5)
    table = compare(results.update(". ~ . - a"), results)
    assert table["pvalue"].iloc[1] == pytest.approx(test.pvalue)
    results.save(tmp_path / "fit")
    assert_allclose(MixedMEResults.load(tmp_path / "fit").bse, results.bse)
    assert "jackknife over h" in str(results.refit(101).summary())
    plain = fitted("y ~ a + me(z1, var=0.16) + (1|g)")
    assert_allclose(results.variance_table(), plain.variance_table())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1|g)", {"cov_type": "sandwich", "cluster": "g"}, "goes with cov_type"),
        ("y ~ x + (1|g)", {"ddf": "satterthwaite"}, "Leave out ddf"),
        ("y ~ x + (1|g)", {"cluster": "gg"}, "'gg'"),
        ("y ~ x + (1|g)", {"cluster": np.arange(150)}, "must name"),
        ("y ~ x + site + (1|g)", {"cluster": "site"}, "cannot be fitted without p"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(LmmediagError, match=message):
        MixedMEModel.from_formula(formula, trial()).fit(**{"cov_type": "cluster", **options})
