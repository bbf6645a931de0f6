"""Ordinary least squares on the shared bases, so that statsmodels can check them."""

from functools import cached_property

import numpy as np
import pandas as pd

from lmmediag.base.coefficients import Coefficients
from lmmediag.base.results import ResultsBase
from lmmediag.diagnostics.influence import InfluenceBase
from lmmediag.formula.matrices.aliasing import Aliasing


class ToyInfluence(InfluenceBase):
    _MEASURES = (
        "dfbetas",
        "cooks_distance",
        "resid_studentized_internal",
        "resid_studentized_external",
        "hat_matrix_diag",
        "dffits_internal",
        "dffits",
        "cov_ratio",
    )

    def __init__(self, results):
        self._results = results

    @cached_property
    def _ols(self):
        import statsmodels.api as sm

        return sm.OLS(self._results.y, self._results.x).fit().get_influence()

    def __getattr__(self, name):
        if name not in self._MEASURES:
            raise AttributeError(name)
        value, index = getattr(self._ols, name), self._results.index
        if isinstance(value, tuple):
            return pd.Series(np.asarray(value[0]), index=index), value[1]
        if value.ndim == 2:
            return pd.DataFrame(value, index=index, columns=self._results.params.index)
        return pd.Series(np.asarray(value), index=index)


class ToySimulator:
    def __init__(self, results):
        self.x, self.mean, self.sd = results.x, results.fitted, np.sqrt(results.scale)

    def simulate(self, rng, variant):
        return rng.normal(self.mean, self.sd)

    def refit(self, y, measures):
        basis = np.linalg.qr(self.x)[0]
        (n, p), h = basis.shape, np.sum(basis**2, axis=1)
        e = y - basis @ (basis.T @ y)
        r = e / np.sqrt(e @ e / (n - p) * (1 - h))
        known = {
            "resid_studentized_internal": r,
            "cooks_distance": r**2 * h / (p * (1 - h)),
            "cov_ratio": ((n - p - r**2) / (n - p - 1)) ** p / (1 - h),
        }
        return [known[name] for name in measures]


class ToyResults(ResultsBase):
    def __init__(self, y, x, *, use_t=True, terms=None):
        self.index, self.y, self.x = x.index, np.asarray(y), x.to_numpy()
        units = np.linalg.norm(self.x, axis=0)
        inverse = np.linalg.pinv(self.x / units) / units[:, None]
        self.params = pd.Series(inverse @ self.y, index=x.columns)
        self.fitted = self.x @ self.params.to_numpy()
        self.df_resid = len(x) - x.shape[1]
        self.scale = np.sum((self.y - self.fitted) ** 2) / self.df_resid
        self._covariance = self.scale * inverse @ inverse.T
        self.use_t, self.terms = use_t, terms

    def _contrast_df(self, contrasts):
        return self.df_resid if self.use_t else None

    @property
    def _coefficients(self):
        names = self.params.index
        own = {name: [position] for position, name in enumerate(names)}
        terms = {k: np.arange(len(names))[at] for k, at in (self.terms or own).items()}
        known = self.params, self._covariance, self._contrast_df, self.df_resid
        return Coefficients(*known, terms, Aliasing.none(names))

    def _simulator(self, influence):
        return ToySimulator(self)

    def influence(self):
        return ToyInfluence(self)


def regression(n=40, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(
        {"Intercept": 1.0, "a": rng.normal(size=n), "b": rng.normal(size=n)},
        index=[f"row{i}" for i in range(n)],
    )
    return 1 + x["a"] + 0.2 * x["b"] + rng.normal(size=n), x
