"""Do prediction intervals, contrasts, anova() and compare() hold their level under error?

    python benchmarks/analysis_levels.py

Each data set has 50 groups of 3 to 9 rows. It takes about 10 minutes on two cores.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from measuring import print_table

from lmmediag import LmmediagError, MixedMEModel, compare

KENWARD_ROGER = {"reml": True, "ddf": "kenward-roger"}
# The me() term, its error variance, the fit's options, whether rows have weights, and the groups.
CELLS = {
    "reliability 0.8": ("me(x, var=0.25)", 0.25, {}, False, 50),
    "reliability 0.67": ("me(x, var=0.5)", 0.5, {}, False, 50),
    "replicates, weights": ("me(replicates(x1, x2), name='x')", 0.25, {}, True, 50),
    "15 groups, Kenward-Roger": ("me(x, var=0.25)", 0.25, KENWARD_ROGER, False, 15),
}
N_BOOT = 19  # the level of a bootstrap test does not depend on this; its power does


def simulate(rng, error, is_weighted, n_groups):
    """The true covariate differs by arm and dose, so ignoring its error fakes their effects."""
    g = np.repeat(np.arange(n_groups), rng.integers(3, 10, n_groups))
    n, effects = len(g), 0.7 * rng.normal(size=n_groups)
    dose, w = rng.integers(3, size=n), rng.uniform(0.3, 3, n) if is_weighted else np.ones(n)
    z = rng.normal(size=n) + 0.4 * (g % 3) + 0.4 * dose
    x1, x2 = z + np.sqrt(2 * error) * rng.normal(size=(2, n))
    columns = {"x": (x1 + x2) / 2, "x1": x1, "x2": x2, "w": w, "g": g, "half": np.arange(n) % 2}
    y = z + effects[g] + 0.7 * rng.normal(size=n) / np.sqrt(w)
    factors = {"arm": np.array([*"abc"])[g % 3], "dose": np.array([*"lmh"])[dose]}
    return pd.DataFrame({"y": y, **columns, **factors}), effects


def one_run(cell, seed, between):
    term, error, options, is_weighted, n_groups = CELLS[cell]
    options = {"reml": True, "ddf": "satterthwaite"} if between else options
    rng = np.random.default_rng([list(CELLS).index(cell), seed])
    data, effects = simulate(rng, error, is_weighted, n_groups)
    formula, weights = f"y ~ {term} + arm * dose + (1|g)", "w" if is_weighted else None
    res = MixedMEModel.from_formula(formula, data, weights=weights).fit(**options)
    new, found = {"x": [2.0], "arm": ["a"], "dose": ["l"], "w": [1.0]}, {}
    for name, group, effect in (("known", 0, effects[0]), ("new", -1, 0.7 * rng.normal())):
        row = (
            res.get_prediction({**new, "g": [group]}, allow_new_levels=True).summary_frame().iloc[0]
        )
        mean, response = 2 + effect, 2 + effect + 0.7 * rng.normal()
        found[f"Mean of a {name} group"] = row.mean_ci_lower < mean < row.mean_ci_upper
        found[f"Response in a {name} group"] = row.obs_ci_lower < response < row.obs_ci_upper
    row = res.get_prediction(new, random=False).summary_frame().iloc[0]
    found["Population mean"] = row.mean_ci_lower < 2 < row.mean_ci_upper
    for factor in ("arm", "dose"):
        pairs = res.marginal_means(factor).pairs("none")
        found[f"One contrast of `{factor}`"] = pairs["lower"].iloc[1] < 0 < pairs["upper"].iloc[1]
    if between:
        return found | {"`anova(3)`, `arm`": res.anova()["pvalue"]["arm"] < 0.05}
    found["Tukey, any pair of `dose`"] = res.marginal_means("dose").pairs()["pvalue"].min() < 0.05
    for kind, name in ((3, "arm"), (3, "dose"), (2, "dose"), (3, "arm:dose")):
        found[f"`anova({kind})`, `{name}`"] = res.anova(kind)["pvalue"][name] < 0.05
    small = res.update(". ~ . - dose - arm:dose")
    found["`compare()`, fixed terms"] = compare(small, res)["pvalue"].iloc[1] < 0.05
    table = compare(res, res.update(". ~ . + (1|g:half)"), n_boot=N_BOOT, seed=rng)
    found["`compare()`, a variance"] = table["pvalue"].iloc[1] <= 0.05
    return found


def attempt(*arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return one_run(*arguments)
        except LmmediagError:
            return {}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument(
        "--between",
        action="store_true",
        help="the two hardest cells again, with Satterthwaite's df",
    )
    options, columns = parser.parse_args(), {}
    for cell in list(CELLS)[1:3] if options.between else CELLS:
        tasks = (delayed(attempt)(cell, seed, options.between) for seed in range(options.runs))
        runs = pd.DataFrame(Parallel(options.n_jobs)(tasks)).astype(float)
        columns[cell] = (100 * runs.mean()).map("{:.1f}".format)
        columns[cell]["Data sets with a refusal"] = str(runs.iloc[:, 0].isna().sum())
    print_table(["percent", *columns], pd.DataFrame(columns).reset_index().to_numpy().tolist())


if __name__ == "__main__":
    main()
