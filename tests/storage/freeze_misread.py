"""The fits in frozen/v1-misread, which release 6d849bb wrote by running this file.

It misread the formulas in `MISREAD` and read those in `SOUND` rightly.
"""

import json
from pathlib import Path

import numpy as np

from lmmediag import MixedMEModel
from tests.storage.samples import sample

FOLDER = Path(__file__).parent / "frozen" / "v1-misread"
MISREAD = {
    "aligned": "y ~ I(x * as.numeric(as.character(h))) + (1|g)",
    "swallowed": "y ~ pmax(x, w - 3, z) + (1|g)",
    "reference": 'y ~ C(arm, contr.treatment("mid")) + (1|g)',
    "refused": 'y ~ C(arm, contr.treatment("typo")) + (1|g)',
    "precedence": "y ~ I(np.log(w) * h %% 2) + (1|g)",
    "nesting": "y ~ w %in% (arm + half) + (1|g)",
    "intercept": "y ~ (arm - 1):w + (1|g)",
    "response": "y / max(w, 20) ~ x + (1|g)",
    "offset": "y ~ x + offset(w * h %% 2) + (1|g)",
    "slope": "y ~ x + (0 + pmax(x, w - 3, z)|g)",
    "group": "y ~ x + (1|I(2 * h %/% 2 + half))",
    "error": "y ~ me(x, sd=se * h %% 2) + (1|g)",
    "replicates": "y ~ me(replicates(x, x2)) + me(replicates(w, w2)) + (1|g)",
    "own": "y ~ half_of(w * h %% 2) + (1|g)",
}
SOUND = {
    "functions": "log(y + 30) ~ pmax(x, 0) + I(h %% 2) + scale(w) + C(arm, contr.sum) + (w|g)",
    "beside_own": "y ~ half_of(w) + I(h == 2) + me(x, sd=se / mean(se) / 5) + (1|g)",
}


def half_of(x):
    return x / 2


def data():
    table = sample()
    table["w2"] = table["w"] + np.random.default_rng(0).normal(0, 0.1, len(table))
    return table.set_axis(range(len(table))).sort_values("w")


def figures(results):
    values = [results.params, results.bse, results.llf, results.influence().cooks_beta.iloc[:3]]
    return [np.hstack(values).tolist(), results.tidy()["term"].tolist()]


if __name__ == "__main__":
    FOLDER.mkdir()
    expected = {}
    for name, formula in {**MISREAD, **SOUND}.items():
        results = MixedMEModel.from_formula(formula, data()).fit()
        results = results.refit([3]) if name in ("swallowed", "beside_own") else results
        results.save(FOLDER / f"{name}.lmmediag")
        expected[name] = figures(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
