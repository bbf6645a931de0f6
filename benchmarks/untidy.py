"""When the data are not the textbook's, does the summary say so, and does its remedy work?

    python benchmarks/untidy.py [PART ...]

The parts are intervals, calibration, outliers, fragility and families. Together they take about
an hour on two cores.
"""

import argparse
import time
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from lmmediag import GLMMEModel, LinearMEModel, LmmediagError, MixedMEModel, NonlinearMEModel

RANDOM = {
    "unbalanced": "(1|g)",
    "nested": "(1|g/h)",
    "crossed": "(1|g) + (1|h)",
    "slope": "(t|g)",
}


def layout(rng, design, n_groups=50):
    """The rows, and their random effects. There are about ten rows to a group."""
    if design == "crossed":
        g, h = np.nonzero(rng.random((n_groups, 30)) < 1 / 3)
    else:
        g = np.repeat(np.arange(n_groups), rng.integers(4, 17, n_groups))
        h = rng.integers(3, size=len(g))
    t = rng.normal(size=len(g))
    effects = 0.7 * rng.normal(size=n_groups)[g]
    if design in ("nested", "crossed"):
        inner = 3 * g + h if design == "nested" else h
        effects += 0.5 * rng.normal(size=inner.max() + 1)[inner]
    if design == "slope":
        effects += 0.4 * t * rng.normal(size=n_groups)[g]
    return pd.DataFrame({"g": g, "h": h, "t": t, "c": rng.normal(size=n_groups)[g]}), effects


def mixed_data(rng, design, situation):
    """Every coefficient is 1, and the reliability of x is 0.67 unless it is a stable trait."""
    n_groups = {"5 groups": 5, "10 groups": 10}.get(situation, 50)
    data, effects = layout(rng, design, n_groups)
    n, between = len(data), 0.95 if situation == "stable trait" else 0.2
    true = np.sqrt(between) * rng.normal(size=n_groups)[data.g]
    true += np.sqrt(1 - between) * rng.normal(size=n)
    error, noise = rng.normal(size=(2, n))
    if situation == "heavy-tailed error":
        error = rng.standard_t(4, n) / np.sqrt(2)
    if situation == "skewed error":
        error = rng.exponential(size=n) - 1
    if situation == "unequal variance":
        noise *= 2 * np.abs(data.t)
    if situation == "omitted slope":
        effects += 0.6 * true * rng.normal(size=n_groups)[data.g]
    if situation.endswith("groups"):  # or 50 rows would often refuse the error, a separate matter
        noise *= 2
    variance = 0.28 if situation == "stable trait" else 0.5
    data["x"] = true + np.sqrt(variance) * error
    data["y"] = 1 + true + data.t + data.c + effects + 0.5 * noise
    return MixedMEModel.from_formula(f"y ~ me(x, var={variance}) + t + c + {RANDOM[design]}", data)


def covers(results, name, truth=1.0):
    lower, upper = results.conf_int().loc[name]
    return lower < truth < upper


# The coefficient at risk, what the note must name, and the remedy.
CLUSTER = "cov_type='cluster'", lambda model: model.fit(cov_type="cluster")
SMALL = "ddf='kenward-roger'", lambda model: model.fit(reml=True, ddf="kenward-roger")
SITUATIONS = {
    "well specified": ("x", " Use ", CLUSTER[1]),
    "heavy-tailed error": ("x", *CLUSTER),
    "skewed error": ("x", *CLUSTER),
    "unequal variance": ("t", *CLUSTER),
    "omitted slope": ("x", *CLUSTER),
    "5 groups": ("c", *SMALL),
    "10 groups": ("c", *SMALL),
    "stable trait": ("x", "fit_calibrated()", MixedMEModel.fit_calibrated),
}


def intervals(rng, situation, design):
    model, (name, advice, remedy) = mixed_data(rng, design, situation), SITUATIONS[situation]
    found = {"default covers": np.nan, "default refuses": False}
    try:
        results = model.fit()
        found["default covers"], said = covers(results, name), " ".join(results.summary().notes)
    except LmmediagError as error:
        found["default refuses"], said = True, str(error)
    found["remedy named"] = advice in said
    try:
        return found | {"remedy covers": covers(remedy(model), name), "remedy refuses": False}
    except LmmediagError:
        return found | {"remedy covers": np.nan, "remedy refuses": True}


FORMS = {
    "known variance": "me(x, var=0.5)",
    "skewed covariate": "me(x, var=0.5)",
    "sd by row": "me(x, sd=se)",
    "reliability": "me(x, reliability=0.6825)",  # the variance of the true x is 1.075
    "replicates": "me(replicates(x1, x2), name='x')",
    "one reading a group": "me(x, var=0.5, by=g)",
    "shared by a group": "me(x, var=0.5, by=g)",
    "two covariates": "me(x) + me(z)",
    "interaction": "me(x, var=0.5) * t",
    "random slope": "me(x, var=0.5) + (0 + me(x)|g)",
}


def calibration(rng, form, design):
    data, effects = layout(rng, design, 150 if form == "one reading a group" else 50)
    n, g, count = len(data), data.g, data.g.max() + 1
    own = rng.exponential(size=n) - 1 if form == "skewed covariate" else rng.normal(size=n)
    true = np.sqrt(0.3) * rng.normal(size=count)[g] + np.sqrt(0.685) * own + 0.3 * data.t
    data["se"] = rng.uniform(0.3, 1.0, n)
    first, second = rng.normal(size=(2, n))
    error = data.se * first if form == "sd by row" else (first + second) / 2
    if "group" in form:
        error = np.sqrt(0.5) * rng.normal(size=count)[g]
        true = rng.normal(size=count)[g] if form == "one reading a group" else true
    other, me_cov = np.zeros(n), None
    if form == "two covariates":
        other = 0.4 * true + rng.normal(size=n) + 0.5 * rng.normal(size=count)[g]
        data["z"] = other + first / 2
        me_cov = pd.DataFrame([[0.5, 0.25], [0.25, 0.25]], [*"xz"], [*"xz"])
    slope = 1 + 0.5 * rng.normal(size=count)[g] * (form == "random slope")
    slope += 0.5 * data.t * (form == "interaction")
    data = data.assign(x=true + error, x1=true + first, x2=true + second)
    data["y"] = 1 + slope * true - other + data.t + effects + 0.7 * rng.normal(size=n)
    formula = f"y ~ {FORMS[form]} + t + {RANDOM[design]}"
    results = MixedMEModel.from_formula(formula, data, me_cov=me_cov).fit_calibrated(reml=True)
    return {
        "bias of x": results.params["x"] - 1,
        "x covered": covers(results, "x"),
        "t covered": covers(results, "t"),
        "bias of residual variance": results.scale / 0.49 - 1,
        "bias of group variance": results.vcomp["g"] / 0.49 - 1,
    }


def outliers(rng, planted, design):
    data, effects = layout(rng, design, 25)
    true, n = rng.normal(size=len(data)), len(data)
    bad = np.flatnonzero(data.g == data.g.value_counts().sub(6).abs().idxmin())[:3]
    if planted == "three at high leverage":
        bad = rng.choice(n, 3, replace=False)
        true[bad] = 14.0
    data["x"] = true + 0.4 * rng.normal(size=n)
    data["y"] = true + data.t + effects + 0.7 * rng.normal(size=n)
    if planted != "none":
        data.loc[bad, "y"] += 7.0 if planted == "three at high leverage" else 5.0
    results = MixedMEModel.from_formula(f"y ~ me(x, var=0.16) + t + {RANDOM[design]}", data).fit()
    once = results.outlier_test()["bonf(p)"] < 0.05
    flagged = results.outlier_test(stepwise=True)["outlier"]
    if planted == "none":
        return {
            "one pass flags an innocent": once.any(),
            "stepwise flags an innocent": flagged.any(),
            "stepwise flags a group": results.outlier_test(by="g", stepwise=True)["outlier"].any(),
            "check() flags anything": results.check().tables[1].loc["outliers", "remedy"] != "",
        }
    return {
        "one pass finds all": once[bad].all(),
        "stepwise finds all": flagged[bad].all(),
        "one pass flags an innocent": once.drop(bad).any(),
        "stepwise flags an innocent": flagged.drop(bad).any(),
    }


def fragility(rng, goal, unit):
    """Against every set that is smaller, among 18 cases or 12 groups; sets of 2 to 4."""
    g = np.arange(18) % 6 if unit == "cases" else np.arange(48) % 12
    while True:
        x = rng.normal(size=len(g))
        y = rng.uniform(0, 0.8) * x + rng.normal(size=12)[g] + rng.normal(size=len(g))
        data = pd.DataFrame({"y": y, "x": x + 0.3 * rng.normal(size=len(g)), "g": g})
        results = MixedMEModel.from_formula("y ~ me(x, var=0.09) + (1|g)", data).fit()
        found = results.fragility("x", goal, None if unit == "cases" else "g").dropped
        if found is not None and 2 <= len(found) <= 4:
            break
    units, sign = data.index if unit == "cases" else g, np.sign(results.params["x"])
    for size in range(1, len(found)):
        for chosen in combinations(np.unique(units), size):
            try:
                again = results.refit(data.index[np.isin(units, chosen)])
            except LmmediagError:
                continue
            if sign * again.params["x"] <= 1.959964 * again.bse["x"] * (goal == "significance"):
                return {"smallest there is": False, "at most one too many": size + 1 >= len(found)}
    return {"smallest there is": True, "at most one too many": True}


def family_fits(rng, family, _):
    """The default and the remedy as functions, a coefficient, its truth, and the advice."""
    if family in ("binomial", "poisson"):
        true = rng.normal(size=2000)
        mean = np.exp(-0.5 + (1.0 if family == "binomial" else 0.5) * true)
        y = rng.poisson(mean) if family == "poisson" else rng.random(2000) < mean / (1 + mean)
        data = pd.DataFrame({"y": y, "x": true + np.sqrt(0.5) * rng.normal(size=2000)})
        model = GLMMEModel.from_formula("y ~ me(x, var=0.5)", data, family=family)
        return model.fit, lambda: model.fit("auto"), "x", 1 / (1 + (family == "poisson")), "auto"
    if family == "Deming, proportional error":
        true = np.exp(rng.normal(3, 1, 60))
        x, y = true * (1 + 0.08 * rng.normal(size=(2, 60)))
        options = {"formula": "y ~ x", "data": {"x": x, "y": y}, "error_ratio": {"x": 1, "y": 1}}
        models = [LinearMEModel.from_formula(**options, proportional=p) for p in (False, True)]
        return models[0].fit, models[1].fit, "x", 1.0, "proportional=True"
    true = rng.uniform(-3, 3, 300)
    data = {"x": true + 0.35 * rng.normal(size=300)}
    data["y"] = 1 / (1 + np.exp(-2 * true)) + 0.08 * rng.normal(size=300)
    model = NonlinearMEModel.from_formula(
        "y ~ a / (1 + exp(-b * (x - m)))",
        data,
        start={"a": 1, "b": 2, "m": 0},
        error_ratio={"y": 0.08**2, "x": 0.35**2},
    )
    return model.fit, lambda: model.fit(bias_correction=True), "b", 2.0, "bias_correction=True"


def families(rng, family, design):
    default, remedy, name, truth, advice = family_fits(rng, family, design)
    results = default()
    return {
        "default covers": covers(results, name, truth),
        "remedy named": advice in " ".join(results.summary().notes),
        "remedy covers": covers(remedy(), name, truth),
    }


PARTS = {
    "intervals": (intervals, SITUATIONS, RANDOM),
    "calibration": (calibration, FORMS, RANDOM),
    "outliers": (outliers, ["none", "three in one group", "three at high leverage"], RANDOM),
    "fragility": (fragility, ["significance", "sign"], ["cases", "groups"]),
    "families": (families, ["binomial", "poisson", "Deming, proportional error", "sigmoid"], [""]),
}


def attempt(part, row, design, seed):
    run, rows, designs = PARTS[part]
    rng = np.random.default_rng([list(rows).index(row), list(designs).index(design), seed])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return {**run(rng, row, design), "failed": False}
        except LmmediagError:
            return {"failed": True}


def cell(part, row, design, runs, n_jobs=1):
    """The mean of each figure, in percent."""
    tasks = (delayed(attempt)(part, row, design, seed) for seed in range(runs))
    return 100 * pd.DataFrame(Parallel(n_jobs)(tasks)).astype(float).mean()


def is_turn(form, design):
    """The forms take the designs in rotation."""
    return list(FORMS).index(form) % len(RANDOM) == list(RANDOM).index(design)


def time_fragility():
    rng = np.random.default_rng(0)
    g, x = rng.integers(5000, size=100_000), rng.normal(size=100_000)
    for slope in (0.02, 0.05, 0.3):
        y = slope * x + rng.normal(size=5000)[g] + rng.normal(size=len(g))
        data = {"y": y, "x": x + 0.4 * rng.normal(size=len(g)), "g": g}
        results = MixedMEModel.from_formula("y ~ me(x, sd=0.4) + (1|g)", data).fit()
        start, found = time.perf_counter(), results.fragility("x").dropped
        print(f"100,000 rows: {len(found):,} removed, in {time.perf_counter() - start:.1f} s")


def main():
    from measuring import print_table  # a neighbour of this script, which the tests do not see

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--runs", type=int, default=1000, help="a tenth of this for fragility")
    parser.add_argument("--only", default="", help="the rows or designs that hold this text")
    parser.add_argument("--n-jobs", type=int, default=2)
    options = parser.parse_args()
    for part in options.parts:
        runs, found = options.runs // (10 if part == "fragility" else 1), {}
        for row in PARTS[part][1]:
            for design in (d for d in PARTS[part][2] if options.only in f"{row} {d}"):
                if part != "calibration" or options.only or is_turn(row, design):
                    found[row, design] = cell(part, row, design, runs, options.n_jobs)
        table = pd.DataFrame(found).T.apply(lambda column: column.map("{:.1f}".format))
        rows = table.replace("nan", "").reset_index().to_numpy().tolist()
        print_table([part, "design", *table.columns], rows)
    if "fragility" in options.parts:
        time_fragility()


if __name__ == "__main__":
    main()
