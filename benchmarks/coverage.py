"""Measure bias, interval coverage and false alarms for each form of measurement error.

    python benchmarks/coverage.py --runs 2000 --n-jobs 2 --cache build/coverage

Every data set has 50 groups of 6 and no outlier. The corrected fit is set beside the papers'
formulas on the same fit, and beside a fit that ignores the error. docs/coverage.md has the design.
"""

import argparse
import dataclasses
import warnings
import zlib
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from lmmediag import MixedMEModel
from lmmediag.exceptions import ConvergenceWarning, ErrorVarianceError, FitError
from lmmediag.support.parallel import map_batches, replicate_rng

GROUPS, SIZE, CROSSED_LEVELS = 50, 6, 20
SD, SLOPE_SD, CORRELATION = 0.7, 0.5, 0.3
ALPHA = 0.05
DESIGNS = {"one": "(1|g)", "crossed": "(1|g) + (1|h)", "slope": "(w|g)"}
FORMS = {
    "constant": "me(x, var={variance}) + w",
    "per_row": "me(x, sd=se) + w",
    "reliability": "me(x, reliability={reliability}) + w",
    "shared": "me(x, var={variance}, by=g) + w",
    "replicates": "me(replicates(x1, x2, x3), name='x') + w",
    "interaction": "me(x, var={variance}) * w",
}
VARIANTS = {
    "reliability_as_known": "me(x, var={share_of_sample}) + w",
    "reliability_clustered": FORMS["reliability"],
    "reliability_skewed": FORMS["reliability"],
    "reliability_shared": "me(x, reliability={reliability}, by=g) + w",
}
# The chance that each of the three replicates was taken.
PRESENT = np.array([1.0, 0.7, 0.4])
VARIANCES = {
    "g": SD**2,
    "h": SD**2,
    "w|g": SLOPE_SD**2,
    "corr(g, w|g)": CORRELATION,
    "Residual": SD**2,
}


class Cell(NamedTuple):
    form: str
    design: str
    variance: float  # of the error, on average over rows; the true covariate's is 1

    @property
    def name(self):
        return f"{self.form}-{self.design}-{self.variance:g}"

    @property
    def target(self):
        """The coefficient that is reported, and its true value."""
        return ("x:w", 0.5) if self.form == "interaction" else ("x", 1.0)

    def entropy(self, seed):
        return (seed << 32) + zlib.crc32(self.name.encode())


CELLS = [
    *(
        Cell(form, design, variance)
        for form, design in product(FORMS, DESIGNS)
        for variance in ((0.0, 0.1, 0.25, 0.5) if form == "constant" else (0.25, 0.5))
    ),
    *(Cell(form, "one", 0.5) for form in VARIANTS),
]
# These also get intervals for the variances, and the test of whole groups.
DETAILED = [
    Cell("constant", "one", 0.0),
    *(Cell("constant", design, 0.5) for design in DESIGNS),
    *(Cell(form, "one", 0.5) for form in ("per_row", "reliability", "shared", "replicates")),
]


def true_covariate(form, groups, rng):
    if form.endswith("shared"):
        return rng.normal(size=GROUPS)[groups]
    if form.endswith("clustered"):
        return (rng.normal(size=GROUPS)[groups] + rng.normal(size=len(groups))) / np.sqrt(2)
    if form.endswith("skewed"):
        return rng.exponential(size=len(groups))
    return rng.normal(size=len(groups))


def readings(cell, true, groups, rng):
    """The columns that hold what was measured; x is what the naive fit uses."""
    n, sd = len(true), np.sqrt(cell.variance)
    if cell.form.endswith("shared"):
        return {"x": true + rng.normal(0, sd, GROUPS)[groups]}
    if cell.form == "per_row":
        se = sd * np.sqrt(rng.uniform(0.2, 1.8, n))
        return {"x": rng.normal(true, se), "se": se}
    if cell.form == "replicates":
        chances = np.convolve(*([1 - chance, chance] for chance in PRESENT[1:]))
        single_sd = sd / np.sqrt(chances @ (1 / np.arange(1, 4)))
        table = rng.normal(true[:, None], single_sd, (n, 3))
        table[rng.random((n, 3)) >= PRESENT] = np.nan
        return {"x": np.nanmean(table, axis=1), **dict(zip(("x1", "x2", "x3"), table.T))}
    return {"x": rng.normal(true, sd)}


def draw(cell, rng):
    n = GROUPS * SIZE
    g, h = np.repeat(np.arange(GROUPS), SIZE), rng.permutation(n) % CROSSED_LEVELS
    true, w = true_covariate(cell.form, g, rng), rng.normal(size=n)
    first, second = rng.normal(size=(2, GROUPS))
    y = 1 + true + 0.5 * w + SD * first[g] + rng.normal(0, SD, n)
    if cell.design == "crossed":
        y += rng.normal(0, SD, CROSSED_LEVELS)[h]
    if cell.design == "slope":
        y += SLOPE_SD * (CORRELATION * first + np.sqrt(1 - CORRELATION**2) * second)[g] * w
    if cell.form == "interaction":
        y += 0.5 * true * w
    return pd.DataFrame({"y": y, "w": w, "g": g, "h": h, **readings(cell, true, g, rng)})


def fit(fixed, cell, data):
    """The results, or None and the reason."""
    model = MixedMEModel.from_formula(f"y ~ {fixed} + {DESIGNS[cell.design]}", data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            return model.fit(), "fitted"
    except ErrorVarianceError:
        return None, "refused"
    except (FitError, ConvergenceWarning):
        return None, "failed"


def interval(results, cell, prefix):
    name, truth = cell.target
    at = results.model.exog_names.index(name)
    lower, upper = results.conf_int(ALPHA).to_numpy()[at]
    return {
        f"{prefix}error": (lower + upper) / 2 / truth - 1,
        f"{prefix}margin": (upper - lower) / 2 / truth,
        f"{prefix}cover": float(lower <= truth <= upper),
    }


def alarm(results, by=None):
    return float(np.nanmin(results.outlier_test(by=by).to_numpy()[:, -1]) < ALPHA)


def variance_coverage(results):
    table = results.variance_table(ALPHA)
    return {
        f"cover {name}": float(table.at[name, "lower"] <= truth <= table.at[name, "upper"])
        for name, truth in VARIANCES.items()
        if name in table.index
    }


def corrected_record(cell, data):
    reliability = 1 / (1 + cell.variance)
    fixed = (FORMS | VARIANTS)[cell.form].format(
        variance=cell.variance,
        reliability=reliability,
        share_of_sample=(1 - reliability) * np.var(data["x"].to_numpy(), ddof=1),
    )
    results, outcome = fit(fixed, cell, data)
    if results is None:
        return {"outcome": outcome}
    # What fit(cov_type="information") returns, without fitting again.
    options = dataclasses.replace(results._record.options, cov_type="information")
    papers = type(results)(results.model, dataclasses.replace(results._record, options=options))
    record = {
        "outcome": outcome,
        "singular": float(results.is_singular),
        **interval(results, cell, ""),
        **interval(papers, cell, "papers_"),
        "alarm": alarm(results),
        "papers_alarm": float(results.influence().score_test.max() > chdtri(1, ALPHA / len(data))),
    }
    if cell in DETAILED:
        record |= {"group_alarm": alarm(results, "g"), **variance_coverage(results)}
    return record


def naive_record(cell, data):
    results, outcome = fit("x * w" if cell.form == "interaction" else "x + w", cell, data)
    if results is None:
        return {"naive_outcome": outcome}
    return {
        "naive_outcome": outcome,
        **interval(results, cell, "naive_"),
        "naive_alarm": alarm(results),
    }


def simulate(cell, seed, naive_runs, first, start, stop):
    """A row for each data set. Its random stream depends only on the cell, seed and number."""
    records = []
    for run in range(first + start, first + stop):
        data = draw(cell, replicate_rng(cell.entropy(seed), run))
        naive = naive_record(cell, data) if run < naive_runs else {}
        records.append(corrected_record(cell, data) | naive)
    return pd.DataFrame(records)


def run_cell(cell, runs, *, naive_runs, seed=0, n_jobs=1, cache=None):
    """The cell's records. Those in the folder `cache` are read, and new ones are added to it."""
    path = cache and cache / f"{cell.name}-seed{seed}-naive{naive_runs}.csv"
    parts = [pd.read_csv(path)] if path and path.exists() else []
    done = sum(map(len, parts))
    task = partial(simulate, cell, seed, naive_runs, done)
    parts += map_batches(task, runs - done, batch_size=50, n_jobs=n_jobs, label="")
    records = pd.concat(parts, ignore_index=True)
    if path and runs > done:
        cache.mkdir(parents=True, exist_ok=True)
        records.to_csv(path, index=False)
    return records.iloc[:runs]


def summarize(records):
    """Percentages of the data sets that were fitted, and counts of those that were not."""
    rates = 100 * records.mean(numeric_only=True)
    return {
        **rates.rename(lambda name: name.replace("error", "bias")),
        "median_bias": 100 * records["error"].median(),
        "refused": records["outcome"].eq("refused").sum(),
        "failed": records["outcome"].eq("failed").sum(),
        "naive_failed": records["naive_outcome"].eq("failed").sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2000, help="data sets in a cell")
    parser.add_argument("--naive-runs", type=int, default=400, help="how many get the naive fit")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished cells")
    parser.add_argument("--forms", nargs="+", choices=[*FORMS, *VARIANTS])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS)
    options = vars(parser.parse_args())
    forms, designs = options.pop("forms") or FORMS | VARIANTS, options.pop("designs") or DESIGNS

    cells = [cell for cell in CELLS if cell.form in forms and cell.design in designs]
    labels = [(cell.form, cell.design, round(1 / (1 + cell.variance), 2)) for cell in cells]
    table = pd.DataFrame(
        [summarize(run_cell(cell, **options)) for cell in cells],
        pd.MultiIndex.from_tuples(labels, names=["form", "design", "reliability"]),
    )
    columns = ["bias", "median_bias", "cover", "alarm", "papers_cover", "papers_alarm"]
    columns += ["naive_bias", "naive_cover", "naive_alarm", "singular"]
    print(table[[*columns, "refused", "failed", "naive_failed"]].round(1).to_string())
    details = table.filter(regex="^cover |group_alarm").dropna(how="all")
    if not details.empty:
        print(details.round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
