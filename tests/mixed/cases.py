"""One unbalanced data set, the designs and error forms fitted to it, and their dense twins."""

from functools import cache

import numpy as np
import pandas as pd

from lmmediag import MixedMEModel, datasets
from tests.mixed.oracle import Dense, indicators

BOSTON = "y ~ RM + AGE + DIS + B + LSTAT + CRIM + CHAS + me(NOXSQ) + (1|district)"

# formula, then (factor, columns) of each random term
DESIGNS = {
    "none": ("", []),
    "one": (" + (1|g)", [("g", ["1"])]),
    "slope": (" + (w|g)", [("g", ["1", "w"])]),
    "uncorrelated": (" + (w||g)", [("g", ["1"]), ("g", ["w"])]),
    "nested": (" + (1|g/sub)", [("g", ["1"]), ("g:sub", ["1"])]),
    "deep": (
        " + (1|top) + (w|g) + (1|g:sub)",
        [("top", ["1"]), ("g", ["1", "w"]), ("g:sub", ["1"])],
    ),
    "crossed": (" + (1|g) + (1|h)", [("g", ["1"]), ("h", ["1"])]),
    "tangled": (" + (1|g/sub) + (w|h)", [("g", ["1"]), ("g:sub", ["1"]), ("h", ["1", "w"])]),
}
ERRORS = {
    "exact": "x + w + f",
    "constant": "me(x, var=0.1) + w + f",
    "correlated": "me(x) + me(z) + w",
    "by_row": "me(x, sd=se) + w",
    "reliability": "me(x, reliability=0.9) + w",
    "shared": "me(level, var=0.05, by=g) + x + w",
    "shared_crossed": "me(x, sd=0.15, by=site) + w",
    "replicates": "me(replicates(x1, x2, x3)) + w",
    "product": "me(x, var=0.05) * w",
    "by_category": "me(x, sd=se) * f + w",
    "shared_product": "me(level, var=0.03, by=g) * w + me(x, var=0.1)",
}
ME_COV = pd.DataFrame([[0.1, -0.03], [-0.03, 0.05]], index=["x", "z"], columns=["x", "z"])


@cache
def _table():
    rng = np.random.default_rng(5)
    n = 110
    g = rng.permutation(np.append(rng.integers(15, size=n - 1), 15))  # the last is a singleton
    sub, h, w = rng.integers(3, size=n), rng.integers(7, size=n), rng.normal(0.5, 1, n)
    level, true = rng.normal(size=16)[g], rng.normal(2, 1.3, n)
    table = pd.DataFrame({"g": g, "top": g // 3, "sub": sub, "h": h, "w": w, "level": level})
    table["site"], table["f"] = rng.integers(9, size=n), rng.choice(["a", "b", "c"], n)
    table["se"], table["z"] = rng.uniform(0.1, 0.4, n), rng.normal(size=n)
    for name in ("x", "x1", "x2", "x3"):
        table[name] = true + rng.normal(0, 0.3, n)
    table.loc[rng.random(n) < 0.3, "x2"] = np.nan
    table.loc[rng.random(n) < 0.5, "x3"] = np.nan
    effects = rng.normal(0, 5.0, 6)[g // 3] + rng.normal(0, 1.5, 16)[g]
    effects += rng.normal(0, 1.1, 48)[3 * g + sub] + rng.normal(0, 1.2, 7)[h]
    effects += (rng.normal(0, 1.2, 16)[g] + rng.normal(0, 1.2, 7)[h]) * w
    table["y"] = 3 + true + 0.5 * w + level + effects + rng.normal(0, 0.8, n)
    return table


def table():
    return _table().copy()


def formula(design, error):
    return f"y ~ {ERRORS[error]}{DESIGNS[design][0]}"


def model(design, error, data=None):
    data = table() if data is None else data
    me_cov = ME_COV if error == "correlated" else None
    return MixedMEModel.from_formula(formula(design, error), data, me_cov=me_cov)


@cache
def fitted(design, error, reml=False):
    return model(design, error).fit(reml=reml)


@cache
def boston(**options):
    return MixedMEModel.from_formula(BOSTON, datasets.load_boston()).fit(**options)


def pooled_variance(data):
    readings = data[["x1", "x2", "x3"]]
    squares = readings.sub(readings.mean(axis=1), axis=0) ** 2
    df = (readings.count(axis=1) - 1).sum()
    return squares.sum().sum() / df, df


def error_sources(error, data):
    """For each source, its columns' loadings and the matrix that spreads unit errors over rows."""
    rows, w = np.eye(len(data)), data["w"].to_numpy()
    groups, se = indicators(data["g"]), np.diag(data["se"])
    dummies = {f"x:f[T.{level}]": (data["f"] == level).to_numpy(float) for level in "bc"}
    counts = data[["x1", "x2", "x3"]].count(axis=1).to_numpy()
    return {
        "exact": ([], []),
        "constant": ([({"x": 1}, rows)], [0.1]),
        "correlated": ([({"x": 1}, rows), ({"z": 1}, rows)], ME_COV.to_numpy()),
        "by_row": ([({"x": 1}, se)], [1.0]),
        "reliability": ([({"x": 1}, rows)], [0.1 * data["x"].var()]),
        "shared": ([({"level": 1}, groups)], [0.05]),
        "shared_crossed": ([({"x": 1}, indicators(data["site"]))], [0.15**2]),
        "replicates": ([({"x1": 1}, rows / np.sqrt(counts))], [pooled_variance(data)[0]]),
        "product": ([({"x": 1, "x:w": w}, rows)], [0.05]),
        "by_category": ([({"x": 1, **dummies}, se)], [1.0]),
        "shared_product": ([({"level": 1, "level:w": w}, groups), ({"x": 1}, rows)], [0.03, 0.1]),
    }[error]


def error_tensor(sources, covariance, names, n):
    covariance = np.diag(covariance) if np.ndim(covariance) == 1 else covariance
    errors = np.zeros((len(names), len(names), n, n))
    for s, t in zip(*np.nonzero(covariance)):
        for first, left in sources[s][0].items():
            for second, right in sources[t][0].items():
                block = (sources[s][1].T * left).T @ (sources[t][1].T * right)
                errors[names.index(first), names.index(second)] += covariance[s, t] * block
    return errors


def ratio_blocks(results, design):
    ratios, blocks, start = results.cov_re.to_numpy() / results.scale, [], 0
    for _, columns in DESIGNS[design][1]:
        blocks.append(ratios[start : start + len(columns), start : start + len(columns)])
        start += len(columns)
    return blocks


def dense(results, design, error):
    """The oracle at a fit's variance ratios."""
    data = table().assign(**{"1": 1.0, "g:sub": lambda t: 3 * t["g"] + t["sub"]})
    terms = [(g, indicators(data[g]), data[c].to_numpy()) for g, c in DESIGNS[design][1]]
    errors = error_tensor(*error_sources(error, data), results.model.exog_names, len(data))
    blocks = ratio_blocks(results, design)
    return Dense(
        data["y"].to_numpy(), np.array(results.model.exog), terms, errors, blocks, results.reml
    )
