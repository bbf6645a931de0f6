import re
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest

from lmmediag.output.numbers import format_column, format_value
from lmmediag.output.summary import Summary

AWKWARD = "<b>a_1 & 5% $x$ \\input{f}"


@pytest.fixture
def summary():
    table = pd.DataFrame({"coef": [1.5, np.nan], AWKWARD: [AWKWARD, "b"]}, index=[AWKWARD, "x"])
    return Summary(AWKWARD, [("Rows", 1234), (AWKWARD, AWKWARD)], {AWKWARD: table}, [AWKWARD])


def test_text_and_tables(summary):
    assert str(summary) == repr(summary) == summary.as_text()
    assert summary.as_text().count(AWKWARD) == 8
    assert re.search(r"Rows: +1,234", summary.as_text())
    assert summary.tables[1] is summary.tables[AWKWARD]
    assert summary.tables[0].loc["Rows", "value"] == 1234


def test_html_keeps_labels_as_text(summary):
    page = ET.fromstring(summary._repr_html_())
    assert page.find(".//b") is None
    assert "".join(page.itertext()).count(AWKWARD) == 8


def test_latex_keeps_labels_as_text(summary):
    escaped = r"\textless{}b\textgreater{}a\_1 \& 5\% \$x\$ \textbackslash{}input\{f\}"
    assert summary.as_latex().count(escaped) == 8


def test_labels_on_several_levels_and_empty_tables():
    columns = pd.MultiIndex.from_product([["all", "without 9"], ["coef"]])
    index = pd.MultiIndex.from_tuples([("a", 1)], names=["site", "visit"])
    wide = pd.DataFrame([[1.0, 2.0]], index=index, columns=columns)
    text = Summary("Title", tables={"Wide": wide, "Empty": wide.iloc[:0]}).as_text()
    assert re.search(r"all +without 9\nsite +visit +coef +coef\na +1 +1.000 +2.000", text)


def test_numbers_keep_four_digits_at_any_magnitude():
    values = [sign * 1.23456 * 10.0**power for power in range(-9, 10) for sign in (1, -1)]
    for texts in (format_column("coef", values), [format_value(value) for value in values]):
        np.testing.assert_allclose([float(text) for text in texts], values, rtol=5e-4)
        assert max(map(len, texts)) <= 15
    assert format_column("P>|z|", [0.25, 3e-9, 0.0]) == ["0.2500", "3.0e-09", "<1e-300"]


def test_latex_sets_greek_and_signs_as_mathematics():
    latex = Summary("α ≤ Ω", notes=["x₁ ≠ µ⁻²"]).as_latex()
    assert r"$\alpha$ $\leq$ $\Omega$" in latex and r"x$_1$ $\neq$ $\mu$$^-$$^2$" in latex
