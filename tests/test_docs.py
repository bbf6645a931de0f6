"""The manual's examples run and print what it shows, its links resolve, and it is complete."""

import doctest
import importlib
import re
import runpy
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest

import lmmediag
from lmmediag.mixed.influence.results import MixedMEInfluence
from tests.test_vignettes import differences

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("docs/vignettes/*.md")), *sorted(ROOT.glob("data/**/*.md"))]
SOURCES = sorted(ROOT.glob("lmmediag/**/*.py"))

# A block of code, and its output if a text block follows with nothing between.
EXAMPLE = re.compile(r"^```python\n(.*?)^```$(?:\s*^```text\n(.*?)^```$)?", re.M | re.S)
FENCED = re.compile(r"^```.*?^```$", re.M | re.S)


def read(path):
    return path.read_text(encoding="utf-8")


def name(path):
    return path.relative_to(ROOT).as_posix()


def anchors(page):
    """The ids that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in MANUAL if "```python" in read(page)], ids=name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        line = text.count("\n", 0, example.start(1))
        exec(compile("\n" * line + example[1], page, "exec"), namespace)
        plt.close("all")
        printed = capsys.readouterr().out
        if example[2] is not None:
            assert not differences(example[2], printed), f"Line {line} prints:\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", read(page)))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


@pytest.mark.parametrize("source", [path for path in SOURCES if ">>> " in read(path)], ids=name)
def test_docstring_examples(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name(source.with_suffix("")).replace("/", "."))
    outcome = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted and not outcome.failed


def test_api_reference_is_current():
    page = runpy.run_path(ROOT / "docs" / "make_api.py")["page"]()
    assert read(ROOT / "docs" / "api.md") == page, "Run `python docs/make_api.py`."
    assert not [public for public in lmmediag.__all__ if public not in page]
    assert not re.findall(r".*\|  \|$", page, re.M), "These have no docstring."


def test_every_measure_is_explained():
    page = read(ROOT / "docs" / "measures.md")
    assert not [measure for measure in MixedMEInfluence._MEASURES if f"`{measure}`" not in page]
