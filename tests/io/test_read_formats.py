"""Workbooks, Parquet, Stata and the files that R writes."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from openpyxl import Workbook

from lmmediag.exceptions import DataError, LmmediagWarning
from lmmediag.io import read_table

R_FILES = Path(__file__).parent / "r_files"
TRIAL = {
    "y": [1.5, 2.25, None, 4.125, 5.5, 6.75],
    "count": [1, None, 3, 4, 5, 6],
    "dose": ["low", "high", "mid", None, "low", "high"],
    "site": ["Zürich", "Bern", None, "Bern", "Zürich", "Bern"],
    "treated": [True, False, None, True, False, True],
}
LEVELS = ["low", "mid", "high"]


def contents(frame):
    return {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}


@pytest.fixture
def trial():
    return pd.DataFrame(TRIAL).astype({"dose": pd.CategoricalDtype(LEVELS)})


@pytest.fixture
def workbook(tmp_path):
    def save(merge=None, **sheets):
        book = Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            if merge:
                sheet.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize(
    "file",
    ["trial.rds", "trial_plain.rds", "trial_xz_version2.rds", "tibble.rds", "one_table.RData"],
)
def test_r_data_frames_keep_their_values_and_level_order(file):
    frame = read_table(R_FILES / file)
    assert contents(frame) == TRIAL
    assert list(frame["dose"].cat.categories) == [*LEVELS, "unused"]
    assert list(frame.index) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    "file", ["write_csv.csv", "write_csv2.csv", "write_table.txt", "write_table.tsv"]
)
def test_text_that_r_writes(file):
    frame = read_table(R_FILES / file)
    assert contents(frame) == TRIAL
    assert list(frame.index) == [1, 2, 3, 4, 5, 6]


def test_r_column_classes_and_row_names():
    frame = read_table(R_FILES / "classes.rds")
    assert contents(frame) == {
        "day": [pd.Timestamp("2020-02-29"), None, pd.Timestamp("1969-12-31")],
        "moment": [pd.Timestamp("2020-02-29 12:30"), None, pd.Timestamp("2021-01-01")],
        "wait": [1, 2.5, None],
        "grade": ["b", "a", "c"],
        "kept": [1.5, 2.5, 3.5],
        "latin": ["café", "NA", "x"],
        "scaled": [-1, 0, 1],
        "pair.a": [1, 2, 3],
        "pair.b": [4, 5, 6],
        "unknown": ["u", "NA", "u"],
    }
    assert frame["grade"].min() == "c"
    assert list(frame.index) == ["first", "second", "third"]
    assert list(read_table(R_FILES / "subset.rds").index) == [2, 5]


def test_choosing_among_r_objects():
    assert contents(read_table(R_FILES / "two_tables.RData", name="trial")) == TRIAL
    with pytest.raises(DataError, match=r"'trial', 'classes'\. Choose one, as in name='trial'"):
        read_table(R_FILES / "two_tables.RData")
    with pytest.raises(DataError, match="Did you mean 'trial'"):
        read_table(R_FILES / "two_tables.RData", name="trail")
    with pytest.raises(DataError, match="no data frame"):
        read_table(R_FILES / "list.rds")


def test_parquet_is_known_by_its_content(trial, tmp_path):
    trial.to_parquet(tmp_path / "misnamed.csv")
    frame = read_table(tmp_path / "misnamed.csv")
    assert contents(frame) == TRIAL
    assert list(frame["dose"].cat.categories) == LEVELS


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_missing_values(trial, tmp_path, version):
    trial = trial.drop(columns="treated").assign(pain=[1, 2, 3, 1, 2, 3])
    ends = {"pain": {1: "mild", 3: "severe"}}
    trial.to_stata(tmp_path / "t.dta", write_index=False, version=version, value_labels=ends)
    frame = read_table(tmp_path / "t.dta")
    assert contents(frame) == contents(trial)
    assert list(frame["dose"].cat.categories) == LEVELS


def test_a_sheet_with_a_title_a_margin_and_a_sheet_of_notes(workbook):
    rows = [[None, *row] for row in [list(TRIAL), *zip(*TRIAL.values())]]
    path = workbook(Notes=[["About the trial"], ["Version", 2]], Data=[["Trial 7"], [], *rows])
    assert contents(read_table(path)) == TRIAL


def test_numbers_stored_as_text_do_not_change_the_real_ones(workbook):
    path = workbook(Data=[["a", "b"], [1.125, 1], ["2,5", "NA"], [3.375, " 3 "]])
    np.testing.assert_equal(read_table(path).to_numpy(), [[1.125, 1], [2.5, np.nan], [3.375, 3]])


def test_a_label_merged_down_a_column_fills_its_rows(workbook):
    path = workbook(merge="A2:A3", Data=[["g", "y"], ["a", 1], [None, 2], ["b", 3]])
    assert read_table(path)["g"].tolist() == ["a", "a", "b"]


def test_choosing_among_sheets(workbook):
    path = workbook(Spring=[["a", "b"], [1, 2], [3, 4]], Autumn=[["a", "b"], [5, 6], [7, 8]])
    assert read_table(path, sheet="Autumn")["a"].tolist() == [5, 7]
    with pytest.raises(DataError, match=r"'Spring', 'Autumn'\. Choose one, as in sheet='Spring'"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'Autumn'"):
        read_table(path, sheet="autumn")


def test_a_formula_with_no_saved_result_is_not_taken_for_a_gap(workbook):
    with pytest.raises(DataError, match="cell B3"):
        read_table(workbook(Data=[["a", "b"], [1, 2], [3, "=A3*2"]]))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "rds"])
def test_a_file_cut_short_is_refused(trial, tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    {
        "xlsx": trial.to_excel,
        "parquet": trial.to_parquet,
        "dta": trial[["y", "count"]].to_stata,
        "rds": lambda path: path.write_bytes((R_FILES / "trial_plain.rds").read_bytes()),
    }[suffix](path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="cut short"):
        read_table(path)


def test_a_sheet_loses_its_invisible_characters(workbook):
    rows = [["site", "y"], ["North Hill", 1], ["North\u00a0Hill", 2], ["North Hill\u200b", 3]]
    assert read_table(workbook(data=rows))["site"].tolist() == ["North Hill"] * 3


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("other", "shown"), [("Zürich ", "'Zürich '"), ("Zu\u0308rich", r"'Zu\\u0308rich'")]
)
def test_typed_labels_stay_as_saved_with_a_warning(tmp_path, dtype, other, shown):
    labels = ["Zürich", None, other]
    saved = pd.DataFrame({"site": pd.Series(labels, dtype=dtype), "lists": [[1], [], [2, 3]]})
    saved.to_parquet(tmp_path / "t.parquet")
    with pytest.warns(LmmediagWarning, match=f"'site' holds both .* and {shown}"):
        frame = read_table(tmp_path / "t.parquet")
    assert contents(frame[["site"]]) == {"site": labels}


def test_codes_that_spss_declares_missing_are_missing():
    assert contents(read_table(R_FILES / "spss.rds")) == {
        "id": [1, 2, 3, 4],
        "income": [1.5, None, 3, None],
        "age": [30, None, None, None],
        "town": ["a", "b", None, "a"],
    }


@pytest.mark.parametrize("kind", ["sav", "zsav", "por", "xpt", "ods", "feather"])
def test_other_programs_files(tmp_path, kind):
    data = pd.DataFrame({"ID": ["a", "b", "c"], "X": [1.5, np.nan, -2.25], "Y": [0.5, 2.0, 3.0]})
    path = tmp_path / f"table.{kind}"
    {
        "sav": lambda: pyreadstat.write_sav(data, path),
        "zsav": lambda: pyreadstat.write_sav(data, path, compress=True),
        "por": lambda: pyreadstat.write_por(data, path),
        "xpt": lambda: pyreadstat.write_xport(data, path),
        "ods": lambda: data.to_excel(path, index=False),
        "feather": lambda: data.to_feather(path),
    }[kind]()
    pd.testing.assert_frame_equal(read_table(path), data, check_dtype=False)


def test_spss_labels_and_declared_gaps(tmp_path):
    data = pd.DataFrame({"arm": [2.0, 1, 9, 2], "score": [1.0, 3, 5, 99]})
    labels = {"arm": {1: "placebo", 2: "drug", 9: "refused"}, "score": {1: "never", 5: "always"}}
    gaps = {"arm": [9], "score": [99]}
    pyreadstat.write_sav(data, tmp_path / "a", variable_value_labels=labels, missing_ranges=gaps)
    found = read_table(tmp_path / "a")
    assert list(found.arm.cat.categories) == ["placebo", "drug"]
    assert list(found.arm.cat.codes) == [1, 0, -1, 1]
    np.testing.assert_array_equal(found.score, [1, 3, 5, np.nan])


def test_a_workbook_that_points_to_a_part_it_lacks(workbook, tmp_path):
    """As R's openxlsx writes them."""
    path = workbook(data=[["x", "y"], [1, 2], [3, 4]])
    link = (
        '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
        '<Relationship Id="rId1" Target="../drawings/drawing1.xml" Type="http://schemas.'
        'openxmlformats.org/officeDocument/2006/relationships/drawing"/></Relationships>'
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/worksheets/_rels/sheet1.xml.rels", link)
    assert read_table(path).to_dict("list") == {"x": [1, 3], "y": [2, 4]}
