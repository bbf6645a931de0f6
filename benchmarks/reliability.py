"""Does the fit reach the best log-likelihood that lme4 and glmm find, on hard designs?

    pip install ".[benchmark]" && python benchmarks/reliability.py

Groups are few, small and unequal; true variances run from 0 to 400 times the residual one, and
half of the true covariance matrices are singular. Needs R with lme4. It takes a few minutes.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import describe_machine, print_table
from peers import fit_peer, with_factors

from lmmediag import MixedMEModel

TOLERANCE = 1e-4
RANDOM_TERMS = [
    "(1|g)",
    "(x|g)",
    "(x + w|g)",
    "(1|g) + (1|g:k)",
    "(x|g) + (x|g:k)",
    "(1|g) + (1|h)",
    "(x|g) + (1|h)",
    "(x + w|g) + (x + w|h)",
]
LME4 = """
suppressPackageStartupMessages(library(lme4))
for (data in split(all <- read.csv(commandArgs(TRUE)), all$design)) {
  data[c("g", "h", "k")] <- lapply(data[c("g", "h", "k")], factor)
  fit <- function() logLik(lmer(data$formula[1], data, REML = as.logical(data$reml[1])))
  cat(sprintf("%.8f\\n", tryCatch(suppressMessages(suppressWarnings(fit())), error = \\(e) NaN)))
}
"""


def simulate(rng, terms):
    sizes = rng.integers(4, 10, 2) * rng.choice([1, 1, 3], 2)
    n = int(sizes.max() * rng.integers(8, 16))
    g, h = (
        rng.permutation(
            np.append(np.arange(m), rng.choice(m, n - m, p=rng.dirichlet(np.full(m, 1.5))))
        )
        for m in sizes
    )
    k, (x, w) = rng.integers(3, size=n), rng.normal(size=(2, n))
    x = x + rng.choice([0, 3]) + rng.choice([0, 1]) * rng.normal(size=sizes[0])[g]
    y, columns = 1 + x - w + rng.normal(size=n), np.column_stack([np.ones(n), x, w])
    for term in terms.split(") + ("):
        codes = 3 * g + k if ":" in term else h if "h" in term else g
        width = 1 + ("x" in term) + ("w" in term)
        root = rng.normal(size=(width, width)) * rng.choice([0, 0.05, 0.3, 1, 20], (width, 1))
        root[:, 1:] *= rng.integers(2)
        effects = rng.normal(size=(codes.max() + 1, width)) @ root.T
        y += (columns[:, :width] * effects[codes]).sum(axis=1)
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g, "h": h, "k": k})


def fit_lme4(designs):
    tables = [
        data.assign(design=index, formula=formula, reml=reml)
        for index, (formula, data, reml) in enumerate(designs)
    ]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(tables).to_csv(file := Path(folder, "designs.csv"), index=False)
        (script := Path(folder, "fit.R")).write_text(LME4)
        return np.array(subprocess.check_output(["Rscript", script, file]).split(), dtype=float)


def fit_both(formula, data, reml):
    try:
        glmm = fit_peer("glmm", formula, with_factors(formula, data), reml=reml)
    except Exception:
        glmm = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = MixedMEModel.from_formula(formula, data).fit(reml=reml)
    return formula, results.llf, glmm, results.converged, results.is_singular


def designs_of(count, seed):
    rng, designs = np.random.default_rng(seed), []
    for index in range(count):
        turn, terms = divmod(index, len(RANDOM_TERMS))
        formula = f"y ~ x + w + {RANDOM_TERMS[terms]}"
        designs.append((formula, simulate(rng, RANDOM_TERMS[terms]), bool(turn % 2)))
    return designs


def rows(fits):
    best = fits[["lme4", "glmm"]].max(axis=1)
    for formula, own in [*fits.groupby("formula", sort=False), ("all", fits)]:
        gap = (own["ours"] - best).dropna()
        counts = [len(gap), own["singular"].sum(), (~own["converged"]).sum()]
        counts += [(gap < -TOLERANCE).sum(), (gap > TOLERANCE).sum()]
        yield [formula.replace("|", "\\|"), *map(str, counts), f"{max(-gap.min(), 0):.1e}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", type=int, default=800)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    designs = designs_of(options.designs, options.seed)
    names = ["formula", "ours", "glmm", "converged", "singular"]
    fits = pd.DataFrame([fit_both(*design) for design in designs], columns=names)
    fits["lme4"] = fit_lme4(designs)
    print(describe_machine())
    header = ["model", "designs", "singular", "not converged", "below", "above", "worst shortfall"]
    print_table(header, rows(fits))
    below = fits[fits["ours"] < fits[["lme4", "glmm"]].max(axis=1) - TOLERANCE]
    if len(below):
        raise SystemExit(below.to_string())


if __name__ == "__main__":
    main()
