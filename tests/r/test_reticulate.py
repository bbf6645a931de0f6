"""Fitting from R: lmmediag.R, its vignette, and the page that shows the vignette's output."""

import re
from pathlib import Path

import pytest

from tests.r import rscript
from tests.r.rscript import run_r

pytestmark = pytest.mark.xdist_group("r")

ROOT = Path(__file__).parents[2]
BRIDGE = Path(__file__).with_name("bridge.R")
CHECKS = re.findall(r'^check\("(.+?)"', BRIDGE.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    packages = ["reticulate", "lme4", "broom.mixed"]
    printed = run_r(BRIDGE, packages=packages, cwd=tmp_path_factory.mktemp("bridge"))
    return dict(line.split(": ", 1) for line in printed.splitlines())


@pytest.mark.parametrize("name", CHECKS)
def test_from_r(outcomes, name):
    assert outcomes[name] == "ok"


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
