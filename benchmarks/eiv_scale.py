"""Time and peak memory of the four families without random effects, by the number of rows.

    python benchmarks/eiv_scale.py --rows 10000 100000

The diagnostics are summary_frame(), case-weight local influence, and each family's other measures
that take time linear in the rows. Memory is what Python and NumPy allocate, traced in a second run.
"""

import argparse
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lmmediag import GLMMEModel, LinearMEModel, NonlinearMEModel, SimultaneousModel

GLM_CASES = [("binomial", method) for method in ("stefanski", "stein", "quasi", "em")]
GLM_CASES += [("poisson", "corrected_score")]


def regression_data(n):
    """Four covariates, two with error."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    eta = data @ [0.8, -0.5, 0.3, 0.1]
    data[["a", "b"]] += rng.normal(0, 0.5, (n, 2))
    return data.assign(
        linear=rng.normal(eta, 0.5),
        binomial=rng.logistic(size=n) < eta,
        poisson=rng.poisson(np.exp(eta)),
    )


def curve_data(n):
    """From the ultrasonic fit."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 60, n)
    y = 1264.65 - 54.02 * np.expm1(-0.08785 * x) ** 2
    return pd.DataFrame({"x": rng.normal(x, 1.5), "y": rng.normal(y, 1.5)})


def market_data(n):
    """Demand with a lag, and supply."""
    rng = np.random.default_rng(0)
    income, cost, demand_error, supply_error = rng.normal(size=(4, n))
    q = lfilter([1], [1, -0.25], (income + demand_error + cost + supply_error) / 2)
    return pd.DataFrame({"q": q, "p": q - cost - supply_error, "income": income, "cost": cost})


def fit_linear(data):
    ratio = {"linear": 1, "a": 1, "b": 1}
    return LinearMEModel.from_formula("linear ~ a + b + c + d", data, error_ratio=ratio).fit()


def fit_glm(family, method, data):
    formula = f"{family} ~ me(a, var=0.25) + me(b, var=0.25) + c + d"
    return GLMMEModel.from_formula(formula, data, family=family).fit(method)


def fit_curve(data):
    start = {"b1": 1260, "b2": -50, "b3": -0.1}
    return NonlinearMEModel.from_formula("y ~ b1 + b2*(exp(b3*x) - 1)^2", data, start=start).fit()


def fit_market(data):
    equations = {"demand": "q ~ p + income + lag(q)", "supply": "q ~ p + cost"}
    return SimultaneousModel.from_formula(equations, data, endog="p").fit()


# The data, the fit, and the measures beyond summary_frame().
CASES = {
    "linear": (regression_data, fit_linear, "all"),
    **{
        ", ".join(case): (regression_data, partial(fit_glm, *case), ["d2", "d3"])
        for case in GLM_CASES
    },
    "nonlinear": (curve_data, fit_curve, ["tangent_leverage", "jacobian_leverage"]),
    "simultaneous": (market_data, fit_market, "all"),
}


def analyse(fit, measures, data):
    """Processor seconds for the fit with its standard errors, and for the diagnostics."""
    start = time.process_time()
    results = fit(data)
    results.conf_int()
    fitted = time.process_time()
    influence = results.influence()
    influence.summary_frame()
    influence.summary_frame(measures)
    results.local_influence("case_weight")
    return fitted - start, time.process_time() - fitted


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    sizes, table = parser.parse_args().rows, {}
    for name, (make_data, fit, measures) in CASES.items():
        analyse(fit, measures, make_data(200))  # imports
        for n in sizes:
            data = make_data(n)
            seconds = analyse(fit, measures, data)
            tracemalloc.start()
            analyse(fit, measures, data)
            table[name, n] = (*seconds, tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
    print(pd.DataFrame(table, index=["fit s", "diagnostics s", "peak MB"]).T.round(2).to_string())


if __name__ == "__main__":
    main()
