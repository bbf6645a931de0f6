"""Every vignette runs, and its page in docs/vignettes is what it gives today."""

import re
import runpy
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "vignettes"
render = runpy.run_path(SCRIPTS / "render.py")

OUTPUT = re.compile(r"^```text\n(.*?)^```$", re.M | re.S)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
STALE = "Run `python vignettes/render.py {}`."


def tokens(output):
    """Numbers and words. Padding, rules and pandas' dtype footers vary between versions."""
    output = re.sub(r"^[-=]+$|dtype: \w+", "", output, flags=re.M)
    return NUMBER.sub(r" \1 ", output).split()


def agree(old, new):
    """The same word, or numbers within a unit of the last digit or 0.1%, for another BLAS."""
    if not (NUMBER.fullmatch(old) and NUMBER.fullmatch(new)):
        return old == new
    old, new = Decimal(old), Decimal(new)
    exponent = min(old.as_tuple().exponent, new.as_tuple().exponent)
    if exponent == 0:  # a count or a label
        return old == new
    return abs(old - new) <= max(Decimal(10) ** exponent, abs(old) / 1000, Decimal("1e-9"))


def differences(old, new):
    """The pairs of words or numbers on which two printed outputs disagree."""
    pairs = zip_longest(tokens(old), tokens(new), fillvalue="")
    return [pair for pair in pairs if not agree(*pair)]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("0.125", "0.126", True),
        ("-0.000", "0.000", True),
        ("5.88e+31", "5.89e+31", True),
        ("0.125", "0.128", False),
        ("0.5", "0.55", False),
        ("15", "16", False),
        ("yes", "no", False),
        ("a 1", "a 1 2", False),
    ],
)
def test_comparison_forgives_only_rounding(old, new, expected):
    assert (not differences(old, new)) is expected


@pytest.mark.parametrize("name", render["NAMES"])
def test_page_is_current(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)
    page, figures = render["run"](name)
    stored = (render["PAGES"] / f"{name}.md").read_text(encoding="utf-8")
    assert OUTPUT.sub("", stored) == OUTPUT.sub("", page), STALE.format(name)
    for old, new in zip(OUTPUT.findall(stored), OUTPUT.findall(page), strict=True):
        assert not differences(old, new), STALE.format(name)
    assert {file.name for file in render["PAGES"].glob(f"{name}_*.png")} == set(figures)


def test_every_page_has_a_script():
    assert sorted(page.stem for page in render["PAGES"].glob("*.md")) == render["NAMES"]
