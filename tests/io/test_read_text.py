"""Text files as people save them give the clean table, or an error that names the cause."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from lmmediag import datasets
from lmmediag.exceptions import DataError, LmmediagError, LmmediagWarning
from lmmediag.io import read_table

CLEAN = pd.DataFrame(
    {
        "site": ["Zürich", "Köln, Süd", "Zürich", "None", "Orléans"],
        "dose": [1, 2, 3, 12000, 5],
        "größe": [1.25, -2.5, np.nan, 1234.5, 1e-7],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
TSV = CLEAN.to_csv(index=False, sep="\t", lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return write_and_read


SAME_TABLE = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": TSV.encode("utf-16"),
    "utf-16 with no mark": TSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "windows": GERMAN.encode("cp1252"),
    "decomposed accents": CSV.replace("ü", "u\u0308", 1),
    "no-break space in a label": CSV.replace("Köln, Süd", "Köln,\u00a0Süd"),
    "soft hyphen": CSV.replace("Zürich", "Zü\u00adrich", 1),
    "old mac lines": CSV.replace("\n", "\r"),
    "dos end mark": CSV + "\x1a",
    "pipes": CLEAN.to_csv(index=False, sep="|"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "declared separator": "sep=;\r\n" + GERMAN,
    "thousands": CSV.replace("12000", '"12,000"').replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("12000", "12.000").replace("1234,5", "1.234,5"),
    "french thousands": GERMAN.replace("12000", "12\u202f000"),
    "typeset minus": CSV.replace("-2.5", "−2.5"),
    "full-width digits": CSV.replace("1.25", "１．２５"),
    "padded": " site , dose\u00a0,größe \n" + BODY.replace('Süd",', 'Süd" , '),
    "title": "Trial 7\n\n" + CSV,
    "padded title": "Trial 7, spring;;\r\n;;\r\n" + GERMAN,
    "title as wide as the table": "Trial,spring,final\n\n" + CSV,
    "preamble": "Exported:,2024,by lab\nOperator:,AB\n" + CSV,
    "comments": "# dose, size, and site\n" + CSV.replace("None", "# checked\nNone"),
    "blank rows": "\n\n" + CSV.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "units": f"{HEADER}\n,(mg),[cm]\n{BODY}",
    "notes": CSV + "\nSource: the lab\nChecked twice,,\n",
    "repeated header": CSV.replace("None", f"{HEADER}\nNone"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    **{
        f"missing as {spelling}": CLEAN.to_csv(index=False, na_rep=spelling)
        for spelling in ("NA", "n/a", "NaN", ".", "-", "#N/A", "#DIV/0!", "NULL", "?")
    },
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAME_TABLE[form]), CLEAN, check_exact=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (",,\n,,\n", "empty"),
        (HEADER, "no rows"),
        ("1,2.5\n3,4.5\n5,6.5\n", "Line 1 holds numbers where column names"),
        ("a,b, a\n1,2,3\n", "Several columns are named 'a'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 fields"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 fields"),
        ("x\n1,5\n2,5\n", "pass sep="),
        ('a,b\n1,"x\n2,y\n', "quotation mark on line 2"),
        ("a;b\n1.250;1\n3.125;2\n", "'1.250' on line 2 could have three decimals"),
        ("a\tb\n24.031\t1\n7.562\t2\n", "'24.031' on line 2 could have three decimals"),
        ("a\tb\n1,250\t1\n3\t2\n", "'1,250' on line 2 could have three decimals"),
        ("a\tb\n12.000\t1.5\n3\t2\n", "'12.000' on line 2 could have three decimals"),
        ("a;b\n1.5;1\n2,5;2\n", "mixes decimal points .'1.5' on line 2"),
        ("a,b\nkg,cm\n1,2\n3,4\n", r"header=\(1, 2\)"),
        (CSV + "Total,12011,1233.25\n", "Line 7 is labelled 'Total'"),
        (CSV.encode() + BODY.encode("cp1252"), "mixes encodings: line 1 is UTF-8 and line 7"),
        ("a,b\n北京,1\n上海,2\n".encode() + "北京,3\n".encode("gbk"), "mixes encodings"),
        (CSV.encode("utf-16")[:-3], "not valid utf-16"),
        (CSV.replace("None", "No\x00ne"), "Line 5 holds a NUL"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "damaged"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(DataError, match=rf"table\.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1.250;1\n3.125;2\n", {"decimal": ","}, [1250, 3125]),
        ("a;b\n1.250;1\n3.125;2\n", {"decimal": "."}, [1.25, 3.125]),
        ("a;b\n1,250;1\n3,125;2\n", {}, [1.25, 3.125]),
        ("a\n1,5\n2,5\n", {"sep": ";"}, [1.5, 2.5]),
        ("a,b\n1.251,1\n3.125,2\n", {}, [1.251, 3.125]),
        ("a\tb\n1.251\t0.125\n3.125\t2\n", {}, [1.251, 3.125]),
        ("a\n1.5\n2.5\n", {}, [1.5, 2.5]),
        ("a,b\nkg,cm\n1,2\n3,4\n", {"header": (1, 2)}, [1, 3]),
        ("x,y\na,b\n1,2\n3,4\n", {"header": 2}, [1, 3]),
        ("a,2001,2002\nx,1,2\ny,3,4\n", {"header": 1}, ["x", "y"]),
        ("a,b\n-999,1\n2,2\n", {"na_values": -999}, [np.nan, 2]),
        ("a,b\nNA,1\nEU,2\n", {"na_values": []}, ["NA", "EU"]),
        ("a,b\n01,1\n1,2\n", {}, ["01", "1"]),
        ("a,b\n01,1\n02,2\n", {}, [1, 2]),
        ("a,b\n9007199254740993,1\n9007199254740992,2\n", {}, [2**53 + 1, 2**53]),
        ("a,b\n" + "1" * 25 + ",1\n2,2\n", {}, ["1" * 25, "2"]),
        ("a,b\nTRUE,1\nfalse,2\n", {}, [True, False]),
        ("a,b\nInf,1\n-Inf,2\n+.5,3\n2.,4\n", {}, [np.inf, -np.inf, 0.5, 2]),
        ("a,b\n01/02/2024,1\n02.03.2024,2\n", {}, ["01/02/2024", "02.03.2024"]),
        ('a,b\n"1,2",1.5\n"2,3",2.5\n', {}, ["1,2", "2,3"]),
        ("a,b\nx;y,1.5\nz;w,2.5\n", {}, ["x;y", "z;w"]),
        ("a,b\nx,y\nz,w\n", {}, ["x", "z"]),
        ("a b\n1\u00a0200 1\n2\u00a0300 2\n", {}, [1200, 2300]),
        ("a,b\nかき,1\nかぎ,2\nA+,3\nA-,4\n", {}, ["かき", "かぎ", "A+", "A-"]),
        ("a,,c\n1,2,3\n4,5,6\n", {}, [1, 4]),
        ("a,b\n1,NA\n2,\n3,4\n", {}, [1, 2, 3]),
        ("a,b\nx,1\ny,2\nz,\n", {}, ["x", "y", "z"]),
    ],
)
def test_column_a(read, content, options, expected):
    np.testing.assert_equal(read(content, **options)["a"].tolist(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nNA,1\nEU,2\n", "'NA' in column 'a'"),
        ("a,b\n10,1\nnone,2\n20,3\n", "'None' in column 'a'"),
        ("a,b\nNorth,1\nnorth ,2\n", "'a' holds both 'North' and 'north'"),
        ("a,b\nSite 1,1\nSite  1,2\n", "'Site 1' and 'Site  1'"),
        ("a,b\nZürich,1\nZurich,2\n", "'Zürich' and 'Zurich'"),
        ("a,b\n18-24,1\n18–24,2\n", "'18-24' and '18–24'"),
        ("a,b\n1.5,1\n<0.5,2\n", "'<0.5' on line 3"),
        ("a,b\n1.5,1\n(2.5),2\n", r"'\(2.5\)' on line 3"),
    ],
)
def test_a_doubtful_column_is_read_with_a_warning(read, content, message):
    with pytest.warns(LmmediagWarning, match=message) as caught:
        read(content)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("page", "towns"),
    [
        ("cp1252", ["São Paulo", "Besançon", "Tromsø"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
        ("cp932", ["東京都", "さいたま市", "神奈川県"]),
        ("cp932", ["対照群", "治療群"]),
        ("gb18030", ["北京", "上海", "广州", "深圳"]),
        ("gb18030", ["男", "女"]),  # the second is also valid UTF-8
        ("gb18030", ["A组", "B组"]),
        ("cp949", ["서울", "부산", "대구", "인천"]),
        ("cp950", ["臺北", "高雄", "新竹", "臺中"]),
    ],
)
def test_a_guessed_code_page_is_announced_and_can_be_set(read, page, towns):
    content = "town,y\n" + "".join(f"{town},{i}\n" for i, town in enumerate(towns))
    with pytest.warns(LmmediagWarning, match=f"read as {page}.*encoding="):
        assert read(content.encode(page))["town"].tolist() == towns
    assert read(content.encode(page), encoding=page)["town"].tolist() == towns


def test_a_wrong_guess_shows_a_word_to_check(read):
    content = "town,y\nŁódź,1\nGdańsk,2\n".encode("cp1250")
    with pytest.warns(LmmediagWarning, match="If '£ódŸ' is misspelt"):
        read(content)
    assert read(content, encoding="cp1250")["town"].tolist() == ["Łódź", "Gdańsk"]


def test_an_unnamed_first_column_is_the_index_unless_it_repeats(read):
    assert read(",y\n1.1,1\n1.10,2\n").index.tolist() == ["1.1", "1.10"]
    assert list(read(",y\na,1\na,2\n")) == ["column1", "y"]


def test_every_digit_survives_across_chunks(read):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=25_000) * 10.0 ** rng.integers(-9, 9, 25_000)})
    frame["g"] = rng.integers(0, 50, len(frame))
    found = read(frame.to_csv(index=False, sep=";", decimal=","))
    pd.testing.assert_frame_equal(found, frame, check_exact=True)


def test_boston_in_a_zip_as_a_german_spreadsheet_saves_it(tmp_path):
    boston = datasets.load_boston().reset_index()
    with zipfile.ZipFile(tmp_path / "boston.zip", "w") as archive:
        archive.writestr("boston.csv", boston.to_csv(index=False, sep=";", decimal=","))
    pd.testing.assert_frame_equal(read_table(tmp_path / "boston.zip"), boston)


@pytest.mark.parametrize(
    "options",
    [{"sep": ";;"}, {"decimal": ";"}, {"encoding": "nope"}, {"header": 0}, {"sheet": "a"}],
    ids=str,
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(LmmediagError, match=next(iter(options))):
        read(CSV, **options)


def test_a_wrong_path(read, tmp_path):
    read(CSV)
    with pytest.raises(DataError, match=r"no such file\. Did you mean 'table\.csv'"):
        read_table(tmp_path / "tabel.csv")
    with pytest.raises(DataError, match="Cannot read"):
        read_table(tmp_path)
    with pytest.raises(LmmediagError, match="path must be"):
        read_table(CLEAN)
