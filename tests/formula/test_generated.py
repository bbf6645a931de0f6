"""Generated formulas give R's columns, or say clearly why not.

For a longer run, set LMMEDIAG_FORMULAS to the number of formulas.
"""

import os
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from lmmediag import LmmediagError
from lmmediag.formula import build_design
from lmmediag.formula.rlang.functions import FUNCTIONS
from tests.formula import grammar
from tests.r.rscript import run_r

COUNT = int(os.environ.get("LMMEDIAG_FORMULAS", 700))
NOT_IN_R = {"Treatment", "Sum", "Helmert", "Diff", "Poly", "center", "standardize", "cr", "cc"}
PRIVATE = re.compile(r"<locals>|<lambda>|lmmediag\.|\b_\w+|Builtin|Basis|Vector|'Factor'|ufunc")


def matrices_of_r(formulas, data, folder):
    data.to_csv(folder / "data.csv", index=False, float_format="%.17g")
    (folder / "data.csv").write_text(
        (folder / "data.csv").read_text().replace("True", "TRUE").replace("False", "FALSE")
    )
    (folder / "formulas.txt").write_text("\n".join(formulas) + "\n")
    run_r(Path(__file__).with_name("generated.R"), packages=["lme4"], cwd=folder)
    numbers, at = np.fromfile(folder / "matrices.bin"), 0
    for _ in formulas:
        size = int(numbers[at])
        yield numbers[at + 1 : at + 1 + size].reshape(-1, len(data)).T
        at += size + 1


def is_close(first, second):
    return np.allclose(first, second, rtol=1e-8, atol=1e-8 * (1 + np.abs(second).max(initial=0)))


def has_columns(matrix, wanted):
    return all(any(is_close(own, column) for own in matrix.T) for column in wanted.T)


def normalized(matrix):
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-6)


def spans(matrix, other):
    matrix, other = normalized(matrix), normalized(other)
    return np.abs(matrix @ np.linalg.lstsq(matrix, other, rcond=1e-12)[0] - other).max() < 1e-6


def outcome(formula, data, theirs):
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            design = build_design(formula, data, collinear="drop")
    except LmmediagError as error:
        return f"FAULT: {error}" if PRIVATE.search(str(error)) else "refused"
    if any("R would fit a different model" not in str(each.message) for each in caught):
        return f"FAULT: {caught[0].message}"
    rows = [40, 3, 17]
    new = design.encode(data.iloc[rows].set_axis([2, 0, 1])).exog
    if not is_close(new, design.exog[rows]):
        return "FAULT: new rows get other columns"
    if not theirs.size:
        return "R fails"
    if not np.isfinite(theirs).all():
        return "FAULT: R has no value in some rows"
    offset = 0.0 if design.offset is None else design.offset
    if not (is_close(design.endog, theirs[:, 0]) and is_close(offset, theirs[:, 1])):
        return "FAULT: the response or offset differs"
    ours, theirs = design.exog, theirs[:, 2:]
    if ours.shape == theirs.shape and has_columns(ours, theirs) and has_columns(theirs, ours):
        return "same columns"
    if caught:
        return "warned"
    # lme4 would drop a redundant column, and we may have done without another one.
    is_redundant = np.linalg.matrix_rank(normalized(theirs), 1e-8) < theirs.shape[1]
    is_same_model = is_redundant and ours.size and spans(ours, theirs) and spans(theirs, ours)
    return "same model" if is_same_model or not (ours.size or theirs.any()) else "FAULT: differs"


def test_generated_formulas_give_the_columns_of_r_or_are_refused(tmp_path):
    data, formulas = grammar.table(seed=0), grammar.formulas(COUNT, seed=0)
    theirs = matrices_of_r(formulas, data, tmp_path)
    outcomes = {f: outcome(f, data, matrix) for f, matrix in zip(formulas, theirs, strict=True)}
    faults = [f"{formula}: {text}" for formula, text in outcomes.items() if "FAULT" in text]
    assert not faults, "\n".join(sorted(faults, key=len))
    tally = Counter(outcomes.values())
    print(dict(tally))
    assert tally["same columns"] > 0.6 * len(formulas)


def test_the_grammar_calls_every_function_that_r_has():
    called = set(re.findall(r"([\w.]+)(?! =)\b", " ".join(grammar.RULES.values())))
    assert set(FUNCTIONS) - called == NOT_IN_R | {"list", "cbind"}
