"""How many steps the solvers take, and that a poor approximate Hessian does not stop them."""

import numpy as np
import pandas as pd
import pytest

from lmmediag import MixedMEModel
from lmmediag.mixed.core.solvers.start import cold_start


def test_the_start_is_the_analysis_of_variance_estimate_in_a_balanced_design():
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(12), 5)})
    fit = MixedMEModel.from_formula("y ~ 1 + (1|g)", data).fit()._record.fit
    ratio = y.mean(axis=1).var() / y.var(axis=1, ddof=1).mean() - 1 / 5
    assert cold_start(fit.settings.criterion(fit.problem))[0, 0] == pytest.approx(ratio)


@pytest.mark.parametrize("seed", range(12))
def test_nested_slopes_with_a_huge_singular_variance_and_much_error(seed):
    rng = np.random.default_rng(seed)
    g, k, (x, z, noise, error) = (
        rng.integers(8, size=100),
        rng.integers(3, size=100),
        rng.normal(size=(4, 100)),
    )
    y = z + 20 * rng.normal(size=8)[g] * (3 + x) + noise
    data = pd.DataFrame({"y": y, "x": x, "z": z + 0.6 * error, "g": g, "k": k})
    model = MixedMEModel.from_formula("y ~ me(z, var=0.36) + x + (x|g) + (x|g:k)", data)
    fit = model.fit(maxiter=30)._record.fit
    assert fit.converged
    criterion, components = fit.settings.criterion(fit.problem), fit.problem.components
    roots = components.root(fit.theta) + 1e-3 * rng.normal(size=(20, components.size))
    assert criterion.evaluate(components.square(roots)).deviance.min() > fit.state.deviance
