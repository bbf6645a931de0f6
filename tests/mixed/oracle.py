"""The corrected likelihood and everything derived from it, from the definitions, in n × n."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import inv, slogdet
from scipy.linalg import block_diag


def indicators(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == np.unique(labels)).astype(float)


@dataclass(frozen=True)
class Dense:
    """One data set at given variance ratios.

    `terms` holds (factor, indicators, columns) for each random term and `ratios` its block of Γ.
    `errors[a, b]` is the n × n covariance of the errors in columns a and b of X.
    """

    y: np.ndarray
    X: np.ndarray
    terms: list
    errors: np.ndarray
    ratios: list
    reml: bool = False
    penalty: np.ndarray | None = None
    d: float = 0.0
    weights: np.ndarray | float = 1.0  # row i has residual variance σ²/weights[i]

    def without(self, rows):
        keep = np.setdiff1d(np.arange(self.n), rows)
        return replace(
            self,
            y=self.y[keep],
            X=self.X[keep],
            terms=[(name, groups[keep], columns[keep]) for name, groups, columns in self.terms],
            errors=self.errors[:, :, keep][:, :, :, keep],
        )

    @property
    def n(self):
        return len(self.y)

    @property
    def p(self):
        return self.X.shape[1]

    @property
    def entries(self):
        """(term, row, column) of each free entry of Γ."""
        return [
            (t, i, j) for t, g in enumerate(self.ratios) for i, j in zip(*np.tril_indices(len(g)))
        ]

    @property
    def theta(self):
        return np.array([self.ratios[t][i, j] for t, i, j in self.entries])

    def at(self, theta):
        ratios = [np.zeros(block.shape) for block in self.ratios]
        for (t, i, j), value in zip(self.entries, theta):
            ratios[t][i, j] = ratios[t][j, i] = value
        return replace(self, ratios=ratios)

    @cached_property
    def U(self):
        blocks = [(g[:, :, None] * c[:, None, :]).reshape(self.n, -1) for _, g, c in self.terms]
        return np.hstack([np.zeros((self.n, 0)), *blocks])

    @cached_property
    def factors(self):
        """The factor of each column of U."""
        return np.array([name for name, g, c in self.terms for _ in range(g.shape[1] * c.shape[1])])

    @cached_property
    def Gamma(self):
        blocks = [np.kron(np.eye(g.shape[1]), r) for (_, g, _), r in zip(self.terms, self.ratios)]
        return block_diag(np.zeros((0, 0)), *blocks)

    @cached_property
    def directions(self):
        return [self.U @ self.at(unit).Gamma @ self.U.T for unit in np.eye(len(self.entries))]

    @cached_property
    def V(self):
        return np.diag(np.ones(self.n) / self.weights) + self.U @ self.Gamma @ self.U.T

    @cached_property
    def C(self):
        return inv(self.V)

    @cached_property
    def A(self):
        return self.X.T @ self.C @ self.X - np.einsum("ij,abij->ab", self.C, self.errors)

    @cached_property
    def Ap(self):
        return self.A if self.penalty is None else self.A + self.penalty

    @cached_property
    def beta(self):
        moments = self.X.T @ self.C @ self.y
        plain = np.linalg.solve(self.A, moments)
        if self.penalty is None:
            return plain
        return np.linalg.solve(self.Ap, moments + self.d * self.penalty @ plain)

    def noise(self, beta):
        return np.einsum("a,b,abij->ij", beta, beta, self.errors, optimize=True)

    def quadratic(self, beta):
        r = self.y - self.X @ beta
        return r @ self.C @ r - np.sum(self.C * self.noise(beta))

    @cached_property
    def Q(self):
        return self.quadratic(self.beta)

    @property
    def freedom(self):
        return self.n - self.p * self.reml

    @property
    def scale(self):
        return self.Q / self.freedom

    @property
    def s2(self):
        return self.Q / (self.n - self.p)

    @cached_property
    def v(self):
        return self.C @ (self.y - self.X @ self.beta)

    def effects(self, beta):
        return self.Gamma @ self.U.T @ self.C @ (self.y - self.X @ beta)

    @cached_property
    def R(self):
        return self.C - self.C @ self.X @ inv(self.Ap) @ self.X.T @ self.C

    @cached_property
    def RNR(self):
        return self.R @ self.noise(self.beta) @ self.R

    def loglik(self, beta=None, scale=None):
        beta, scale = (self.beta, self.scale) if beta is None else (beta, scale)
        deviance = self.freedom * np.log(2 * np.pi * scale) + slogdet(self.V)[1]
        return -(deviance + self.quadratic(beta) / scale + self.reml * slogdet(self.A)[1]) / 2

    def score(self, beta, scale, information=None):
        """∂l*/∂θ at given β and σ²."""
        C, N, v = self.C, self.noise(beta), self.C @ (self.y - self.X @ beta)
        scores = []
        for W in self.directions:
            CWC = C @ W @ C
            value = (v @ W @ v - np.sum(CWC * N)) / scale - np.sum(C * W)
            if self.reml:
                lost = self.X.T @ CWC @ self.X - np.einsum("ij,abij->ab", CWC, self.errors)
                value += np.trace(inv(self.A if information is None else information) @ lost)
            scores.append(value / 2)
        return np.array(scores)

    def ratio_information(self, profiled=True):
        CW = [self.C @ W for W in self.directions]
        traces = np.array([np.trace(each) for each in CW])
        products = np.array([[np.sum(a * b.T) for a in CW] for b in CW])
        return (products - profiled * np.outer(traces, traces) / self.n) / 2

    @cached_property
    def sandwich(self):
        C, X = self.C, self.X
        CH = C @ np.einsum("b,abij->aij", self.beta, self.errors)
        middle = X.T @ C @ (self.scale * self.V + self.noise(self.beta)) @ C @ X
        middle = middle + np.einsum("aij,bji->ab", CH, CH)
        return inv(self.A) @ middle @ inv(self.A)

    def mean_shift_test(self, rows):
        """The internal and external Wald statistics of a set."""
        block = np.ix_(rows, rows)
        v, R, M = self.v[rows], self.R[block], self.RNR[block]
        left = self.Q - v @ inv(R) @ v + np.trace(inv(R) @ M)
        squares = self.s2, left / (self.n - self.p - len(rows))
        return [v @ inv(s2 * R + M) @ v for s2 in squares]


def deleted_estimates(full, deleted, rows, method):
    """β, Q and the information matrix without some rows."""
    if method != "approx":
        return deleted.beta, deleted.Q, deleted.Ap
    block, side = np.ix_(rows, rows), (full.C @ full.X)[rows]
    shifts = inv(full.R[block]) @ full.v[rows]
    information = full.Ap - side.T @ inv(full.C[block]) @ side
    return full.beta - inv(full.Ap) @ side.T @ shifts, full.Q - full.v[rows] @ shifts, information


def measures(full, rows, method, refitted_theta=None):
    """Every deletion measure for one set, from its definition."""
    from scipy.stats import f

    n, p, X, U, size, s = full.n, full.p, full.X, full.U, len(rows), full.scale
    deleted = (full if refitted_theta is None else full.at(refitted_theta)).without(rows)
    beta, Q, A = deleted_estimates(full, deleted, rows, method)
    scale, s2 = Q / deleted.freedom, Q / (n - size - p)
    delta, b = full.beta - beta, deleted.effects(beta)
    d = full.effects(full.beta) - b
    change, hat = (X @ delta + U @ d)[rows], (1 - np.diag(full.R))[rows].sum()
    marginal = X[rows] @ delta
    errors = (full.y - X @ beta - U @ b)[rows]
    v = deleted.C @ (deleted.y - deleted.X @ beta)
    internal, external = full.mean_shift_test(rows)

    def signed(values, variance):
        return (np.sign(values[0]) if size == 1 else 1) * np.sqrt(values @ values / variance)

    def volume(matrix, variance):
        return np.linalg.det(variance * inv(matrix))

    sign = np.sign(full.v[rows[0]]) if size == 1 else 1
    quantiles = f.ppf(0.95, p, n - size - p) / f.ppf(0.95, p, n - p)
    found = {
        "params_not_obsi": beta,
        "dfbeta": delta,
        "dfbetas": delta / np.sqrt(s2 * np.diag(inv(full.Ap))),
        "scale_not_obsi": scale,
        "sigma2_not_obsi": s2,
        "vcomp_not_obsi": scale * np.array([x for g in deleted.ratios for x in np.diag(g)]),
        "cooks_distance": delta @ full.Ap @ delta / (p * full.s2),
        "hat_matrix_diag": hat,
        "leverage_fixed": np.diag(full.C - full.R)[rows].sum(),
        "leverage_random": (1 - np.diag(full.C))[rows].sum(),
        "resid_studentized_internal": sign * np.sqrt(internal / size),
        "resid_studentized_external": sign * np.sqrt(external / size),
        "dffits": signed(change, s2 * hat),
        "dffits_internal": signed(change, full.s2 * hat),
        "dffits_marginal": signed(marginal, s2 * np.trace(X[rows] @ inv(full.Ap) @ X[rows].T)),
        "resid_press": errors,
        "resid_press_marginal": (full.y - X @ beta)[rows],
        "press": errors @ errors,
        "mean_shift": inv(full.R[np.ix_(rows, rows)]) @ full.v[rows],
        "score_test": full.v[rows] @ inv(full.R[np.ix_(rows, rows)]) @ full.v[rows] / s,
        "cooks_beta": delta @ full.Ap @ delta / s,
        "welsch_beta": np.sqrt((n - size) * delta @ A @ delta / scale),
        "mdffits": delta @ A @ delta / (p * scale),
        "cov_ratio": volume(A, s2) / volume(full.Ap, full.s2),
        "det_cov_params_not_obsi": volume(A, s2),
        "cfir1_beta": volume(A, scale) / volume(full.Ap, s),
        "cfir2_beta": np.trace(full.Ap / s @ inv(A / scale)),
        "cov_trace": abs(np.trace(full.Ap / s @ inv(A / scale)) - p),
        "cook_weisberg": np.log(volume(A, scale * quantiles) / volume(full.Ap, s)) / 2,
        "andrews_pregibon": -np.log(volume(full.Ap, 1) * (v @ v) / volume(A, 1) / (full.v @ full.v))
        / 2,
        "likelihood_distance": 2 * (full.loglik() - full.at(deleted.theta).loglik(beta, scale)),
        "cooks_conditional": np.sum((X @ delta + U @ d) ** 2) / s,
        "cooks_conditional_parts": np.array(
            [np.sum((X @ delta) ** 2), np.sum((U @ d) ** 2), 2 * (X @ delta) @ (U @ d)]
        )
        / s,
    }
    if full.terms:
        found.update(_random_measures(full, deleted, d, beta, scale, A, method))
    return found


def _random_measures(full, deleted, d, beta, scale, A, method):
    s, prior = full.scale, inv(full.Gamma)
    J, kept = full.U.T @ full.U + prior, deleted.U.T @ deleted.U
    # Written without Γ_(S)⁻¹, since a refit may be singular.
    posterior = deleted.Gamma @ inv(np.eye(len(d)) + kept @ deleted.Gamma)
    ratio = J / s @ (scale * posterior)
    by_factor = []
    for name in dict.fromkeys(full.factors):
        own = full.factors == name
        by_factor.append(d[own] @ inv(inv(J)[np.ix_(own, own)]) @ d[own] / s)
    whole, left = (each.ratio_information(method != "approx") for each in (full, deleted))
    step = deleted.theta - full.theta
    if method != "refit":
        step = inv(left) @ deleted.score(beta, scale, A - (full.Ap - full.A))
    moved = full.at(full.theta + step).ratios
    return {
        "cooks_ranef": d @ J @ d / s,
        "cooks_ranef_prior": d @ prior @ d / s,
        "cooks_ranef_by_factor": np.array(by_factor),
        "welsch_ranef": np.sqrt(deleted.n * d @ (kept + prior) @ d / scale),
        "cfir1_ranef": np.linalg.det(ratio),
        "cfir2_ranef": np.trace(ratio),
        "cooks_gamma": step @ whole @ step,
        "info_ratio_gamma": np.linalg.det(left) / np.linalg.det(whole),
        "gamma_not_obsi": np.maximum([x for g in moved for x in np.diag(g)], 0),
    }


def maximize(dense, steps=60):
    """The stationary point near the given ratios, by Newton's method on the dense score."""

    def score(theta):
        moved = dense.at(theta)
        return moved.score(moved.beta, moved.scale)

    for _ in range(steps):
        here = score(dense.theta)
        slopes = [(score(dense.theta + 1e-6 * unit) - here) / 1e-6 for unit in np.eye(len(here))]
        step = np.linalg.solve(np.array(slopes).T, -here) if len(here) else here
        dense = dense.at(dense.theta + step)
        if np.abs(step).max(initial=0) < 1e-11:
            return dense
    raise AssertionError("the oracle did not converge")


def assert_stationary(dense, tolerance):
    """The score vanishes inside the boundary, and points outwards on it."""
    halved = [1 if i == j else 0.5 for _, i, j in dense.entries]
    slopes = dense.at(dense.score(dense.beta, dense.scale) * halved).ratios
    for (_, groups, _), ratio, slope in zip(dense.terms, dense.ratios, slopes):
        assert np.abs(slope @ ratio).max() < tolerance * groups.shape[1]
        assert np.linalg.eigvalsh(slope).max() < 10 * tolerance * dense.n
