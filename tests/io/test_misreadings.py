"""Files that would give a wrong fit without a word, if they were read naively."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

from lmmediag import read_table
from lmmediag.exceptions import DataError, LmmediagWarning

LONGER_UNITS = ("{}mmHg", "{} kg/m^2", "EUR {}", "{} years old", "{} mL/min/1.73m2", "{} ± 0.2")


def cases(n=12, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(10, 2, n).round(2)
    ids = [f"s{k // 3}" for k in range(n)]
    return pd.DataFrame({"id": ids, "x": x, "y": (x + rng.normal(size=n)).round(2)})


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "table.csv", **options)

    return write_and_read


def as_csv(data, **options):
    return data.to_csv(index=False, lineterminator="\n", **options)


def summary_line(label, data, statistic):
    return f"{label},{data.x.agg(statistic):.2f},{data.y.agg(statistic):.2f}\n"


@pytest.mark.parametrize("n", [12, 60_000])
@pytest.mark.parametrize(
    ("label", "statistic"),
    [
        *[("Mean", "mean"), ("SD", "std"), ("Total (n=12)", "sum"), ("Mittelwert", "mean")],
        *[("Yhteensä", "sum"), ("keskiarvo", "mean"), ("", "sum"), ("all subjects", "mean")],
        *[("Mediana", "median"), ("SEM", "sem"), ("Lowest", "min"), ("N", "count"), ("V", "var")],
    ],
)
def test_a_summary_row_is_refused_with_its_line(read, label, statistic, n):
    data = cases(n)
    with pytest.raises(DataError, match=rf"Line {n + 2:,} .* one more case"):
        read(as_csv(data) + summary_line(label, data, statistic))


def test_a_summary_row_on_top_or_under_each_group(read):
    data = cases()
    header, *lines = as_csv(data).splitlines(keepends=True)
    with pytest.raises(DataError, match="Line 2 "):
        read("".join([header, summary_line("Kaikki", data, "sum"), *lines]))
    subtotal = summary_line("Subtotal", data[:6], "sum")
    with pytest.raises(DataError, match="Line 8 "):
        read("".join([header, *lines[:6], subtotal, *lines[6:], *lines]))


def test_a_note_of_two_cells_is_no_case(read):
    data = cases()
    pd.testing.assert_frame_equal(read(as_csv(data) + "\nSource:,lab book,\n"), data)


def test_ordinary_tables_are_not_taken_for_summaries(read):
    for seed in range(150):
        data = cases(6 + seed % 20, seed).round(seed % 3)
        assert len(read(as_csv(data))) == len(data)


@pytest.mark.parametrize(
    "ids",
    [("1.1", "1.10"), ("0.1", ".1"), ("1", "1.0"), ("1E2", "100"), ("+1", "1"), ("1,000", "1000")],
)
def test_labels_that_would_merge(read, ids):
    text = as_csv(cases().assign(id=np.resize(ids, 12)), quoting=1)
    with pytest.warns(LmmediagWarning, match=r"read as one number.*labels=\['id'\]"):
        read(text)
    assert list(read(text, labels="id").id.unique()) == list(ids)


def test_labels_keep_their_zeros_and_must_exist(read):
    text = as_csv(cases().assign(id=np.resize(["001", "010"], 12)))
    assert list(read(text, labels=["id"]).id.unique()) == ["001", "010"]
    with pytest.raises(DataError, match=r"no column 'ID'.*'id'"):
        read(text, labels="ID")


def test_ticked_boxes_do_not_set_the_decimal_mark(read):
    data = cases().assign(x=np.resize(["400", "1,200"], 12), ticked=np.resize(["1,2", "3"], 12))
    found = read(as_csv(data))
    assert set(found.x) == {400, 1200} and set(found.ticked) == {"1,2", "3"}
    with pytest.raises(DataError, match="decimal="):
        read(as_csv(data.drop(columns="y")))


@pytest.mark.parametrize("form", ["{} kg", "{}kg", "${}", "{} µg/L", "{} °C", "~{}", *LONGER_UNITS])
def test_numbers_with_units_are_announced(read, form):
    with pytest.warns(LmmediagWarning, match=r"'x' was left as text.*line 2"):
        read(as_csv(cases().assign(x=cases().x.map(form.format))))


@pytest.mark.parametrize("form", ["S{:02}", "Site {}", "{} Jan 2020", "2020-01-{:02}", "{}:00"])
def test_labels_that_hold_a_number_are_not(read, form):
    labels = list(map(form.format, range(1, 13)))
    assert list(read(as_csv(cases().assign(id=labels))).id) == labels


def test_a_survey_export_with_three_header_rows(read):
    header, body = as_csv(cases()).split("\n", 1)
    ids = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(3))
    found = read(f"{header}\nWho are you?,How much?,How well?\n{ids}\n{body}")
    pd.testing.assert_frame_equal(found, cases())


def test_quotes_escaped_as_r_does_and_a_long_cell(read):
    assert list(read('"id" "x"\n"5\\" pot" 1\n"b" 2\n').id) == ['5" pot', "b"]
    assert len(read(as_csv(cases().assign(note="a" * 200_000))).note[3]) == 200_000


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(as_csv(cases()).encode())))
    pd.testing.assert_frame_equal(read_table("-"), cases())


IN_THE_MIDDLE = {
    "nothing": "",
    "blank line": "\n",
    "empty row": ",,\n",
    "comment": "# recalibrated\n",
    "header again": "id,x,y\n",
    "gap": "s1,NA,2.5\n",
    "padding": " s1 , 1.5 , 2.5 \n",
    "line break": '"s\n1",1.5,2.5\n',
    "thousands": 's1,"1,234.5",2.5\n',
    "code": "s1,<LOD,2.5\n",
    "short row": "s1,1.5\n",
    "long row": "s1,1.5,2.5,7\n",
    "open quote": '"s1,1.5,2.5\n',
    "stray quote": '"s"1,1.5,2.5\n',
}


@pytest.mark.parametrize("odd", IN_THE_MIDDLE)
def test_a_long_file_is_read_as_a_short_one_is(read, monkeypatch, recwarn, odd):
    lines = as_csv(cases(70_000)).splitlines(keepends=True)
    text = "".join([*lines[:35_000], IN_THE_MIDDLE[odd], *lines[35_000:]])

    def outcome():
        recwarn.clear()
        try:
            return read(text).to_csv(), [str(each.message) for each in recwarn]
        except DataError as error:
            return str(error)

    quick = outcome()
    monkeypatch.setattr("lmmediag.io.delimited._long_grid", lambda *_: None)
    assert quick == outcome()


def test_a_wide_file_keeps_its_order_and_types(read):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 300))).add_prefix("x")
    data = data.assign(x7=list("abcabcabc"), x150=range(9), x299=[1.5, np.nan, 2.25] * 3)
    pd.testing.assert_frame_equal(read(as_csv(data)), data)
