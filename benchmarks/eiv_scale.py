"""Time and peak memory of LinearMEModel and GLMMEModel as the rows grow tenfold.

    python benchmarks/eiv_scale.py

Four covariates, two with error. The diagnostics are summary_frame(), d2, d3 and case-weight local
influence, and for the linear model also d1 and outlier_test(). Memory is traced in a second run.
"""

import argparse
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from lmmediag.eiv import GLMMEModel, LinearMEModel

GLM_CASES = [("binomial", method) for method in ("stefanski", "stein", "quasi", "em")]
GLM_CASES += [("poisson", "corrected_score")]


def make_data(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    eta = data @ [0.8, -0.5, 0.3, 0.1]
    data[["a", "b"]] += rng.normal(0, 0.5, (n, 2))
    return data.assign(
        linear=rng.normal(eta, 0.5),
        binomial=rng.logistic(size=n) < eta,
        poisson=rng.poisson(np.exp(eta)),
    )


def fit_linear(data):
    ratio = {"linear": 1, "a": 1, "b": 1}
    return LinearMEModel.from_formula("linear ~ a + b + c + d", data, error_ratio=ratio).fit()


def fit_glm(family, method, data):
    formula = f"{family} ~ me(a, var=0.25) + me(b, var=0.25) + c + d"
    return GLMMEModel.from_formula(formula, data, family=family).fit(method)


def analyse(fit, data):
    """Seconds for the fit with its standard errors, and for the diagnostics."""
    start = time.perf_counter()
    results = fit(data)
    results.conf_int()
    fitted = time.perf_counter()
    influence = results.influence()
    influence.summary_frame()
    influence.summary_frame(["d2", "d3"])
    results.local_influence("case_weight")
    if fit is fit_linear:
        influence.summary_frame("d1")
        results.outlier_test()
    return fitted - start, time.perf_counter() - fitted


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    fits = {"linear": fit_linear} | {", ".join(case): partial(fit_glm, *case) for case in GLM_CASES}
    table = {}
    for name, fit in fits.items():
        analyse(fit, make_data(200))  # imports
        for n in parser.parse_args().rows:
            data = make_data(n)
            seconds = analyse(fit, data)
            tracemalloc.start()
            analyse(fit, data)
            table[name, n] = (*seconds, tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
    print(pd.DataFrame(table, index=["fit s", "diagnostics s", "peak MB"]).T.round(2).to_string())


if __name__ == "__main__":
    main()
