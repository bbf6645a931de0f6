"""The command line."""

import csv
import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lmmediag import MixedMEModel, __version__
from lmmediag.cli import main
from lmmediag.command.console import as_typed
from tests.storage.samples import fit, sample

FORMULA = "y ~ w + me(x, var=0.04) + (1|g)"


def printed(results):
    summary = results.summary()
    summary.notes = list(map(as_typed, summary.notes))
    return str(summary)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sample().to_csv("data.csv", index=False)

    def command(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_prints_and_writes_what_python_gives(run):
    status, out, err = run("fit", "data.csv", FORMULA, "--reml", "--influence", "out.csv")
    results = fit(FORMULA, reml=True)
    assert (status, err) == (0, "")
    assert out == f"{printed(results)}\n\n{printed(results.influence())}\n"
    table, expected = pd.read_csv("out.csv", index_col="case"), results.influence().summary_frame()
    assert list(table.index) == list(range(1, 73))
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-6)
    np.testing.assert_array_equal(table.filter(like="flag_"), results.influence().flags())


def test_weights_reach_the_fit(run):
    status, out, _ = run("fit", "data.csv", FORMULA, "--weights", "se")
    weighted = MixedMEModel.from_formula(FORMULA, sample(), weights="se").fit()
    assert status == 0 and printed(weighted) in out


def test_by_reaches_the_output_the_table_and_the_report(run):
    outputs = ("--influence", "out.csv", "--report", "out.html")
    status, out, _ = run("fit", "data.csv", "y ~ w", "--by", "h", *outputs)
    groups = fit("y ~ w").influence("h")
    assert status == 0 and printed(groups) in out
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col="h").cooks_beta, groups.cooks_beta)
    assert "Groups: h" in Path("out.html").read_text(encoding="utf-8")


def test_rows_keep_their_numbers_when_some_are_dropped(run):
    run("fit", "data.csv", "y ~ x3", "--influence", "out.csv")
    assert set(range(1, 73)) - set(pd.read_csv("out.csv").case) == {5, 21}


def test_index_column_is_a_covariate_only_when_named(run):
    sample()[["y", "w", "h"]].to_csv("few.csv", index=False)
    for formula, names in [("y ~ .", ["dfb_w"]), ("y ~ h", ["dfb_h"])]:
        assert run("fit", "few.csv", formula, "--index", "h", "--influence", "out.csv")[0] == 0
        table = pd.read_csv("out.csv", index_col="h")
        assert list(table.index) == list(sample().h)
        assert list(table.filter(like="dfb_")) == ["dfb_Intercept", *names]


def test_spreadsheet_finds_no_formula(run):
    labels = ["=1+1", "+a", "-2+3", "@SUM(A1)", "\t=1", " =1", "-5", "a;=1", "é"]
    sample().assign(**{"=id": labels * 8}).to_parquet("data.parquet")
    assert run("fit", "data.parquet", FORMULA, "--index", "=id", "--influence", "out.csv")[0] == 0
    text = Path("out.csv").read_text(encoding="utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text))
    assert header[0] == "'=id" and '"a;=1"' in text
    assert [row[0] for row in rows[:9]] == [f"'{label}" for label in labels[:6]] + labels[6:]
    assert min(float(row[1]) for row in rows) < 0


def test_reading_options(run):
    lines = sample().fillna({"x3": -99}).to_csv(index=False, sep="\t", decimal=",").splitlines()
    lines[1:1] = ["\t".join(["µm"] * 11)]
    Path("odd.txt").write_text("\n".join(["A title", *lines]), encoding="cp1250")
    flags = r"--sep \t --decimal , --encoding cp1250 --header 2 --header 3 --na-values=-99,0"
    assert run("fit", "odd.txt", "y ~ x3", *flags.split()) == run("fit", "data.csv", "y ~ x3")


@pytest.mark.parametrize(
    ("arguments", "status", "says"),
    [
        ((), 2, "required"),
        (("fit", "data.csv", "y", "~", "x"), 2, "Put the formula in quotes"),
        (("fit", "data.csv", FORMULA, "--rem"), 2, "unrecognized"),
        (("fit", "none.csv", FORMULA), 1, "no such file"),
        (("fit", "data.csv", "y ~ me(x)"), 1, "me(x, sd=column)"),
        (("fit", "data.csv", "y ~ me(x, var=9)"), 1, "too large"),
        (("fit", "data.csv", "y ~ options"), 1, "no column 'options'"),
        (("fit", "data.csv", FORMULA, "--by", "gg"), 1, "for --by. Did you mean 'g'"),
        (("fit", "data.csv", FORMULA, "--index", "id"), 1, "for --index"),
        (("fit", "data.csv", FORMULA, "--sheet", "a"), 1, "where --sheet has no meaning"),
        (("fit", "data.csv", FORMULA, "--report", "no/r.html"), 1, "no folder"),
        (("fit", "data.csv", FORMULA, "--report", "./data.csv"), 1, "overwrite the input"),
        (("fit", "data.csv", FORMULA, "--report", "a", "--influence", "a"), 1, "overwrite --inf"),
    ],
)
def test_errors_are_one_line(run, arguments, status, says):
    before = Path("data.csv").read_bytes()
    found, out, err = run(*arguments)
    assert (found, out) == (status, "")
    assert err.startswith("lmmediag: error: ") and err.count("\n") == 1 and says in err
    assert os.listdir() == ["data.csv"] and Path("data.csv").read_bytes() == before


def test_input_is_recognized_under_another_name(run):
    os.link("data.csv", "other.csv")
    assert "overwrite the input" in run("fit", "data.csv", FORMULA, "--influence", "other.csv")[2]


def test_warnings_are_one_line(run):
    status, out, err = run("fit", "data.csv", "y ~ me(z, var=0.01) + (1|g)")
    assert status == 0 and "Fixed effects" in out
    assert err.startswith("lmmediag: warning: 'z' is constant") and err.count("\n") == 1


def test_failed_write_leaves_the_old_file(run, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    status, _, err = run("fit", "data.csv", FORMULA, "--influence", "out.csv")
    assert status == 1 and "No space left" in err
    assert Path("out.csv").read_text() == "old"


def test_version(run):
    assert run("--version") == (0, f"lmmediag {__version__}\n", "")


def test_ascii_console_and_control_characters(run, monkeypatch):
    sample().assign(h=lambda data: "雪\x1b[2J" + data.h.astype(str)).to_parquet("data.parquet")
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", console)
    assert run("fit", "data.parquet", "se ~ w + (1|h)", "--by", "h")[0] == 0
    shown = console.buffer.getvalue()
    assert rb"\u96ea\x1b[2J" in shown


def test_closed_pipe_still_writes_the_files(run):
    command = [sys.executable, "-m", "lmmediag", "fit", "data.csv", FORMULA, "--influence", "out"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert len(pd.read_csv("out")) == 72
