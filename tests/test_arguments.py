"""Every argument of every public method is checked, and every message and summary can be shown."""

import ast
import inspect
import re
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lmmediag
from lmmediag import LmmediagError
from tests.families import FAMILIES, table

NEEDED = {
    **{"r_matrix": lambda res: np.eye(len(res.params))[:1], "drop": lambda res: [3]},
    **{"sets": lambda res: [3], "contrast": lambda res: "x", "n_sim": lambda res: 3},
    **{"n_boot": lambda res: 3, "measure": lambda res: "cooks_distance"},
    **{
        "specs": lambda res: "x",
        "name": lambda res: res.params.index[1],
        "formula": lambda res: ". ~ .",
    },
    **{"term_name": lambda res: "x", "contrasts": lambda res: {"c": [1, -1]}},
}
PRIVATE = re.compile(r"(?<![\w'])_[a-zA-Z]\w+|<locals>|<lambda>|lmmediag\.[a-z_]+\.")


@cache
def objects(family):
    results = FAMILIES[family](table())
    found = [results, results.model, results.influence()]
    if family == "generalized":
        return [*found, results.get_prediction(), results.marginal_means("x", at={"x": [0, 1]})]
    found.append(results.local_influence())
    if family == "mixed":
        found += [results.bootstrap(5, seed=0), results.me_sensitivity(n_points=3)]
        found += [results.envelope(n_sim=19, seed=0), results.get_prediction()]
        found.append(results.fragility("x"))
        found.append(results.marginal_means("x", at={"x": [0, 1]}))
    return found


def methods(owner):
    for name, function in inspect.getmembers(type(owner), inspect.isfunction):
        if not name.startswith("_") and name not in ("save", "report", "get_influence"):
            yield name, list(inspect.signature(function).parameters.values())[1:]


@pytest.mark.parametrize("junk", ["maybe", np.nan])
@pytest.mark.parametrize("family", FAMILIES)
def test_nonsense_is_refused_in_our_own_words(family, junk):
    results, faults = objects(family)[0], []
    for owner in objects(family):
        for name, parameters in methods(owner):
            needed = {
                p.name: NEEDED[p.name](results)
                for p in parameters
                if p.name in NEEDED and (p.default is p.empty or p.name.startswith("n_"))
            }
            for parameter in (p for p in parameters if p.kind != p.VAR_KEYWORD):
                call = f"{type(owner).__name__}.{name}({parameter.name}={junk!r})"
                try:
                    getattr(owner, name)(**{**needed, parameter.name: junk})
                    faults.append(f"{call} is accepted")
                except Exception as error:
                    if not isinstance(error, LmmediagError) or PRIVATE.search(str(error)):
                        faults.append(f"{call} gives {error!r}")
                plt.close("all")
    assert not faults, "\n".join(faults)


def test_all_text_that_is_printed_exists_in_the_windows_code_page():
    """Redirected output on Windows is cp1252. Only the readers and LaTeX know more signs."""
    found = []
    for file in Path(lmmediag.__file__).parent.rglob("*.py"):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            text = node.value if isinstance(node, ast.Constant) else None
            is_prose = isinstance(text, str) and re.search(r"[a-z]{2} [a-z]{2}", text)
            if is_prose and id(node) not in docstrings:
                found += [text] * (text.encode("cp1252", "replace").decode("cp1252") != text)
    assert not found


@pytest.mark.parametrize("family", FAMILIES)
def test_summaries_print_in_cp1252_and_their_latex_is_ascii(family):
    for owner in objects(family):
        if hasattr(owner, "summary"):
            assert str(owner.summary()).encode("cp1252")
            assert owner.summary().as_latex().isascii()
