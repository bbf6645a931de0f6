"""The manual's examples run and print what it shows, its links resolve, and it is complete."""

import doctest
import importlib
import inspect
import re
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest

import lmmediag
from lmmediag.mixed.influence.results import MixedMEInfluence
from tests import public_names
from tests.test_vignettes import differences

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("docs/*/*.md")), *sorted(ROOT.glob("data/**/*.md"))]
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


def test_no_public_name_or_signature_has_changed():
    listed = read(public_names.LISTING).splitlines()
    assert sorted(public_names.lines()) == listed, "See tests/public_names.py."


def test_every_public_name_is_described_in_the_reference():
    pages = "".join(map(read, ROOT.glob("docs/api/*.md")))
    for cls in public_names.classes():
        assert f"::: {cls.__module__}.{cls.__name__}\n" in pages
        described = public_names.documented_attributes(cls)
        for member, value in public_names.members(cls).items():
            assert member in described or inspect.getdoc(value), f"{cls.__name__}.{member}"


def test_the_citation_has_this_version():
    assert f"\nversion: {lmmediag.__version__}\n" in read(ROOT / "CITATION.cff")


def test_every_measure_is_explained():
    page = read(ROOT / "docs" / "measures.md")
    assert not [measure for measure in MixedMEInfluence._MEASURES if f"`{measure}`" not in page]
