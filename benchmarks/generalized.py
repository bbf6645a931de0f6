"""Generalized mixed models: bias and coverage, false alarms, one step against refits, and speed.

    python benchmarks/generalized.py [PART ...]

The parts are coverage, alarms, steps and speed. They take about 45 minutes on two cores. Speed
needs R's lme4 and mlmRev, and the benchmark extras.
"""

import argparse
import io
import subprocess
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from lmmediag import GeneralizedMixedMEModel, LmmediagError

RANDOM = {"one factor": "(1|g)", "nested": "(1|g/h)", "crossed": "(1|g) + (1|h)"}
SLOPES = {"binomial": 1.0, "poisson": 0.5}


def simulate(rng, family, reliability, shape, design):
    """About 500 rows, in 60 groups, 30 groups of three subgroups, or 50 crossed with 30."""
    if design == "crossed":
        g, h = np.nonzero(rng.random((50, 30)) < 1 / 3)
    else:
        count, sizes = (30, (12, 23)) if design == "nested" else (60, (4, 14))
        g = np.repeat(np.arange(count), rng.integers(*sizes, count))
        h = rng.integers(3, size=len(g))
    n, (shared, effects) = len(g), rng.normal(size=(2, g.max() + 1))
    own = rng.normal(size=n) if shape == "normal" else (rng.gamma(4, size=n) - 4) / 2
    true, t = np.sqrt(0.2) * shared[g] + np.sqrt(0.8) * own, rng.normal(size=n)
    eta = SLOPES[family] * true + 0.3 * t + 0.5 * effects[g]
    if design != "one factor":
        inner = 3 * g + h if design == "nested" else h
        eta += 0.3 * rng.normal(size=inner.max() + 1)[inner]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.logistic(size=n) < eta - 0.3
    variance = 1 / reliability - 1
    x = true + np.sqrt(variance) * rng.normal(size=n)
    formula = f"y ~ me(x, var={variance}) + t + {RANDOM[design]}"
    data = pd.DataFrame({"y": y, "x": x, "t": t, "g": g, "h": h})
    return GeneralizedMixedMEModel.from_formula(formula, data, family=family)


def coverage(model, family):
    results, truth = model.fit(), SLOPES[family]
    naive = results.compare_naive().loc["x"]
    lower, upper = results.conf_int().loc["x"]
    return {
        "bias": results.params["x"] / truth - 1,
        "covers": lower < truth < upper,
        "naive bias": naive["naive"] / truth - 1,
        "naive covers": abs(naive["naive"] - truth) < 1.96 * naive["naive_se"],
    }


def alarms(model, family):
    results = model.fit()
    return {
        "a case flagged": results.outlier_test()["bonf(p)"].min() < 0.05,
        "a group flagged": results.outlier_test(by="g")["bonf(p)"].min() < 0.05,
        "a note": any(" Use " in note for note in results.summary().notes),
    }


PARTS = {
    "coverage": (coverage, list(product(SLOPES, (1, 0.8, 0.67), ("normal", "skewed"), RANDOM))),
    "alarms": (alarms, list(product(SLOPES, (1, 0.67), ["normal"], ("one factor", "crossed")))),
}


def attempt(part, case, seed):
    rng = np.random.default_rng([PARTS["coverage"][1].index(case), seed])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return {**PARTS[part][0](simulate(rng, *case), case[0]), "refused": False}
        except LmmediagError:
            return {"refused": True}


def cell(part, case, runs, n_jobs=1):
    """The mean of each figure, in percent."""
    tasks = (delayed(attempt)(part, case, seed) for seed in range(runs))
    runs = sorted(Parallel(n_jobs)(tasks), key=len, reverse=True)  # a whole one sets the order
    return 100 * pd.DataFrame(runs).astype(float).mean()


def steps():
    """The change in the slope of x in one step, against that on refitting."""
    for case in product(SLOPES, (1, 0.67), ["normal"], ["one factor"]):
        results, row = simulate(np.random.default_rng(0), *case).fit(), [case[0], str(case[1])]
        for by in (None, "g"):
            step, refit = (results.influence(by, m).dfbetas["x"] for m in ("approx", "refit"))
            row += [f"{step.corr(refit):.4f}", f"{(step - refit).abs().max():.3f}"]
            row.append(f"{refit.abs().max():.2f}")
        yield row


def r_data(package, name):
    code = f"data({name}, package = '{package}'); write.csv({name}, row.names = FALSE)"
    return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", code])))


def large(n):
    rng = np.random.default_rng(0)
    g, x = rng.integers(n // 20, size=n), rng.normal(size=n)
    eta = x + rng.normal(size=n // 20)[g]
    return pd.DataFrame({"y": 1.0 * (rng.logistic(size=n) < eta), "x": x, "g": g})


def ours(formula, data):
    results = GeneralizedMixedMEModel.from_formula(formula, data, family="binomial").fit()
    return results.llf + 0 * results.bse.sum()


def fit_large(n):
    ours("y ~ x + (1|g)", large(n))


def glmer_seconds(formula, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), "binomial", formula, file]
        return float(subprocess.check_output(command).split()[0])


def speed():
    import glmm
    from measuring import median_seconds
    from peers import with_factors

    women = (
        r_data("mlmRev", "Contraception").eval("y = 1.0 * (use == 'Y')").eval("a2 = age**2 / 100")
    )
    answers = r_data("lme4", "VerbAgg").eval("y = 1.0 * (r2 == 'Y')")
    for name, formula, data in (
        ("Contraception", "y ~ age + a2 + urban + livch + (1|district)", women),
        ("VerbAgg", "y ~ Anger + Gender + btype + situ + (1|id) + (1|item)", answers),
        ("200,000 rows", "y ~ x + (1|g)", large(200_000)),
    ):
        peer = partial(glmm.fit, with_factors(formula, data), formula, family="binomial")
        seconds, found = median_seconds({"ours": partial(ours, formula, data), "glmm": peer}, 7)
        seconds["glmer"] = glmer_seconds(formula, data)
        ratios = [f"{seconds[k] / seconds['ours']:.2f}" for k in ("glmm", "glmer")]
        gap = f"{found['ours'] - found['glmm'].loglik:.1e}"
        yield [name, *(f"{value:.3g}" for value in seconds.values()), *ratios, gap]


def main():
    from measuring import describe_machine, peak_gigabytes, print_table

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=[*PARTS, "steps", "speed"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", default="", help="the cells that hold this text")
    parser.add_argument("--n-jobs", type=int, default=2)
    options = parser.parse_args()
    for part in (part for part in options.parts if part in PARTS):
        cases = [case for case in PARTS[part][1] if options.only in " ".join(map(str, case))]
        rows = (
            [*map(str, case), *cell(part, case, options.runs, options.n_jobs).map("{:.1f}".format)]
            for case in cases
        )
        print_table(["family", "reliability", "x", "design", *attempt(part, cases[0], 0)], rows)
    if "steps" in options.parts:
        figures = product(("cases", "groups"), ("correlation", "largest gap", "largest change"))
        print_table(["family", "reliability", *map(": ".join, figures)], steps())
    if "speed" in options.parts:
        print(describe_machine())
        print_table(
            ["model", "ours", "glmm", "glmer", "glmm/ours", "glmer/ours", "llf gap"], speed()
        )
        for n in (200_000, 1_000_000, 2_000_000):
            print(f"{n:,} rows: {peak_gigabytes(fit_large, n):.2f} GB")


if __name__ == "__main__":
    main()
