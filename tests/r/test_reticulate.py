"""Fitting from R: the package, its vignette, and the page that shows the vignette's output."""

import re
from functools import cache
from pathlib import Path

import pytest

from lmmediag import __version__
from tests.r import rscript
from tests.r.rscript import run_r

ROOT = Path(__file__).parents[2]
BRIDGE = Path(__file__).with_name("bridge.R")
CHECKS = [
    pytest.param(script, name, id=name, marks=pytest.mark.xdist_group(script.stem))
    for script in (BRIDGE, BRIDGE.with_name("vocabulary.R"))
    for name in re.findall(r'^check\("(.+?)"', script.read_text(encoding="utf-8"), re.MULTILINE)
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    packages = ["reticulate", "lme4", "broom.mixed", "bit64", "car", "emmeans", "lmerTest"]

    @cache
    def of(script):
        printed = run_r(script, packages=packages, cwd=tmp_path_factory.mktemp(script.stem))
        return dict(line.split(": ", 1) for line in printed.splitlines())

    return of


@pytest.mark.parametrize(("script", "name"), CHECKS)
def test_from_r(outcomes, script, name):
    assert outcomes(script)[name] == "ok"


def test_the_two_packages_have_one_version():
    assert f"\nVersion: {__version__}\n" in (ROOT / "lmmediag" / "r" / "DESCRIPTION").read_text()


def test_the_page_shows_the_vignette_and_what_it_prints(tmp_path):
    vignette = ROOT / "vignettes" / "reticulate.R"
    printed = run_r(vignette, packages=["reticulate", "lme4"], cwd=tmp_path)
    page = (ROOT / "docs" / "r.md").read_text(encoding="utf-8")
    example = page.split("## Example")[1].split("\n## ")[0]

    def shown(language):
        return "".join(re.findall(f"```{language}\n(.*?)```", example, re.DOTALL)).split()

    assert shown("text") == printed.split()
    assert shown("r") == re.sub("(?m)^#.*", "", vignette.read_text(encoding="utf-8")).split()


@pytest.mark.parametrize(
    ("required", "outcome"), [("1", pytest.fail.Exception), ("", pytest.skip.Exception)]
)
def test_without_r_the_tests_skip_unless_it_is_required(monkeypatch, tmp_path, required, outcome):
    monkeypatch.setenv("LMMEDIAG_REQUIRE_R", required)
    monkeypatch.setattr(rscript.shutil, "which", lambda name: None)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="R is not") as raised:
        run_r(BRIDGE, packages=["lme4"], cwd=tmp_path)
    assert raised.type is outcome
