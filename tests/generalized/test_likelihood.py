"""The criterion and its derivatives, against integrals, dense matrices and differences."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

from lmmediag import GLMMEModel
from lmmediag.generalized.core.families import FAMILIES
from lmmediag.generalized.core.predictive import tail
from tests.generalized.samples import fitted, model, sample


@pytest.mark.parametrize("n_groups", [20, 150])  # whole matrices, and sparse ones
@pytest.mark.parametrize(
    ("formula", "link", "nodes"),
    [
        ("sick ~ x + (t|g) + (1|h)", "logit", 1),
        ("cbind(k, n - k) ~ x + (1|h/g)", "probit", 1),
        ("sick ~ x + (1|g)", "probit", 7),
        ("count ~ me(x, sd=se) + (1|g)", "log", 5),
        ("count ~ me(x, sd=se) * t + (t|g) + (1|h)", "log", 1),
        ("count ~ me(x, var=0.1, by=g) + me(t, var=0.05) + (1|g) + (1|h)", "log", 1),
    ],
)
def test_the_gradient_is_exact(formula, link, nodes, n_groups):
    record = model(formula, sample(500, 1, n_groups), link=link).fit(n_agq=nodes)._record
    criterion, p = record.criterion, len(record.names)
    point = record.state.point + np.append(
        np.full(p, 0.1), 0.2 * criterion.problem.components.is_variance
    )
    ahead, behind = (
        np.array([criterion.evaluate(point + sign * move).deviance for move in np.eye(len(point))])
        for sign in (1e-5, -1e-5)
    )
    assert_allclose(criterion.evaluate(point).gradient, (ahead - behind) / 2e-5, atol=1e-5)


def test_quadrature_reaches_the_integral():
    results, data = fitted("cbind(k, n - k) ~ x + (1|g)", n_agq=25), sample()
    data["eta"], sd = results.predict(which="linear", random=False), results.vcomp["g"] ** 0.5

    def likelihood(rows):
        def density(b):
            return stats.binom.pmf(rows.k, rows.n, expit(rows.eta + b)).prod() * stats.norm.pdf(
                b, 0, sd
            )

        return integrate.quad(density, -5, 5, epsabs=0)[0]

    assert results.llf == pytest.approx(sum(np.log(likelihood(r)) for _, r in data.groupby("g")))


@pytest.mark.parametrize("term", ["me(x, sd=se)", "me(x, var=0.1, by=h)"])
def test_the_corrected_deviance_from_dense_matrices(term):
    results, data = fitted(f"count ~ {term} + (1|g)"), sample()
    shared = 0.1 * np.equal.outer(*[data.h.to_numpy()] * 2)
    noise = results.params["x"] ** 2 * (shared if "by" in term else np.diag(data.se**2))
    groups, gamma, b = np.eye(20)[data.g], results.vcomp["g"], results.ranef()["g"]["Intercept"]
    eta = results.predict(which="linear") - noise.diagonal() / 2
    mean = np.exp(eta.to_numpy())
    assert_allclose(groups.T @ (data["count"] - mean), b / gamma, atol=1e-7)
    precision = np.linalg.inv(np.diag(1 / mean) + gamma * groups @ groups.T)
    deviance = -2 * stats.poisson.logpmf(data["count"], mean).sum() + b @ b / gamma
    deviance += np.log1p(gamma * groups.T @ mean).sum()
    deviance -= (data["count"] - mean) @ noise.diagonal() + np.trace(precision @ noise)
    assert results.llf == pytest.approx(-deviance / 2)


def test_without_random_effects_it_is_a_glm():
    probit = sm.families.Binomial(sm.families.links.Probit())
    ours = model("sick ~ x + a", family=probit).fit()
    theirs = smf.probit("sick ~ x + a", sample().astype({"sick": int})).fit(disp=False)
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-6)
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=1e-3)
    formula = "count ~ me(x, sd=se) * t"
    nakamura = GLMMEModel.from_formula(formula, sample(), family="poisson").fit("corrected_score")
    assert_allclose(fitted(formula).params, nakamura.params, atol=1e-6)
    many = sample(4000)  # a jackknife and a sandwich agree where no row has much leverage
    nakamura = GLMMEModel.from_formula(formula, many, family="poisson").fit("corrected_score")
    assert_allclose(model(formula, many).fit().bse, nakamura.bse, rtol=0.05)


@pytest.mark.parametrize(("link", "blur"), [("logit", 0.346), ("probit", 1.0)])
def test_a_binomial_fit_is_the_calibrated_one_stretched(link, blur):
    data = sample()
    reliability = 1 - 0.3 / data.x.var()
    calibrated = data.assign(x=data.x.mean() + reliability * (data.x - data.x.mean()))
    plain = model("sick ~ x", calibrated, link=link).fit().params
    expected = plain / np.sqrt(1 - blur * plain["x"] ** 2 * 0.3 * reliability)
    assert_allclose(model("sick ~ me(x, var=0.3)", link=link).fit().params, expected, rtol=1e-4)


@pytest.mark.parametrize("sd", [0.0, 0.05, 0.6, 3.0])
@pytest.mark.parametrize(
    ("link", "y", "n"), [("log", 1, 1), ("log", 60, 1), ("logit", 1, 1), ("probit", 30, 34)]
)
def test_predictive_tails_far_out(link, y, n, sd):
    family, grid = FAMILIES[link], np.linspace(-12, 12, 48001)
    for centre in (-4.0, 0.5, 5.0):
        mean = family.mean(centre + sd * grid)
        law = stats.poisson(mean) if link == "log" else stats.binom(n, mean)
        for upper, chances in ((True, law.sf(y - 1)), (False, law.cdf(y - 1))):
            expected = np.average(chances, weights=stats.norm.pdf(grid))
            found = tail(family, *np.array([[y], [n], [centre], [sd]]), upper)[0]
            assert found == pytest.approx(expected, rel=0.02, abs=1e-12)


@pytest.mark.parametrize("response", ["count", "sick"])
def test_row_order_units_and_labels_do_not_matter(response):
    formula, data = f"{response} ~ me(x, sd=se) + a + (1|g) + (1|h)", sample()
    other = data.assign(x=1e4 * data.x + 1e6, se=1e4 * data.se, g="g" + (19 - data.g).astype(str))
    first, second = fitted(formula), model(formula, other.sample(frac=1, random_state=0)).fit()
    assert_allclose(first.tvalues[1:], second.tvalues[1:], rtol=1e-3)
    assert_allclose(first.vcomp, second.vcomp, rtol=1e-4)
    assert_allclose(first.outlier_test(), second.outlier_test().sort_index(), atol=1e-3)
