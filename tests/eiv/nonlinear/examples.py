"""Curves for the tests, and a dense fit over the parameters and all true covariates at once."""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

ULTRASONIC = "wave_velocity ~ b1 + b2 * (exp(b3 * gas_saturation) - 1)^2"
START = {"b1": 1260, "b2": -50, "b3": -0.1}

# Two covariates with correlated errors, which the response's error also shares, and an exact one.
SURFACE = "y ~ a * exp(b * x1) + c * x1 * x2^2 + w"
TRUTH = {"a": 2.0, "b": 0.5, "c": -0.7}
NOISY = ["y", "x1", "x2"]
RATIO = pd.DataFrame([[2, 0.3, -0.2], [0.3, 0.5, 0.1], [-0.2, 0.1, 0.8]], NOISY, NOISY)


def surface(beta, x1, x2, w):
    return beta[0] * np.exp(beta[1] * x1) + beta[2] * x1 * x2**2 + w


def surface_data(n=15, seed=3, noise=0.08):
    rng = np.random.default_rng(seed)
    x1, x2, w = rng.uniform(0, 2, (3, n))
    true = np.column_stack([surface(list(TRUTH.values()), x1, x2, w), x1, x2])
    errors = noise * rng.standard_normal((n, 3)) @ np.linalg.cholesky(RATIO).T
    return pd.DataFrame(true + errors, columns=NOISY).assign(w=w)


def dense_fit(data, ratio=RATIO, weights=1.0, beta=None):
    """SciPy's least squares on the surface; over the true covariates alone if `beta` is given."""
    whiten = np.linalg.inv(np.linalg.cholesky(ratio)).T
    observed, w = data[NOISY].to_numpy(), data["w"].to_numpy()

    def residuals(theta):
        x = theta[-2 * len(w) :].reshape(-1, 2)
        fitted = np.column_stack([surface(theta if beta is None else beta, *x.T, w), x])
        return ((observed - fitted) @ whiten * np.sqrt(np.reshape(weights, (-1, 1)))).ravel()

    start = np.append(list(TRUTH.values()) if beta is None else [], observed[:, 1:])
    found = least_squares(residuals, start, jac="cs", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    # Its stopping rule sees only the sum of squares; full Gauss-Newton steps give the last digits.
    for _ in range(12):
        probes = found.x + 1e-30j * np.eye(len(start))
        found.jac = np.array([residuals(probe).imag for probe in probes]).T / 1e-30
        found.x = found.x - np.linalg.lstsq(found.jac, residuals(found.x), rcond=None)[0]
    return found
