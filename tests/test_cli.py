"""The command line."""

import csv
import errno
import io
import os
import re
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from lmmediag import GeneralizedMixedMEModel, MixedMEModel, __version__, load
from lmmediag import io as io_package
from lmmediag.cli import main
from lmmediag.command.console import as_typed, working
from lmmediag.command.options import READING_OPTIONS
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


def test_the_fit_s_options_and_saving(run):
    data = sample().assign(sick=lambda d: d.y > d.y.median(), n=lambda d: d.h)
    data.to_csv("data.csv", index=False)
    model = MixedMEModel.from_formula(FORMULA, data)

    def generalized(formula, **options):
        return GeneralizedMixedMEModel.from_formula(formula, data, **options).fit()

    sick, count = "sick ~ me(x, var=0.04) + (1|g)", "n ~ w + (1|g)"
    probit = {"family": "binomial", "link": "probit"}
    for formula, flags, expected in [
        (FORMULA, "--reml --ddf satterthwaite", model.fit(reml=True, ddf="satterthwaite")),
        (FORMULA, "--cov-type cluster --cluster h", model.fit(cov_type="cluster", cluster="h")),
        (FORMULA, "--calibrate", model.fit_calibrated()),
        (sick, "--family binomial --link probit", generalized(sick, **probit)),
        (count, "--family poisson", generalized(count, family="poisson")),
    ]:
        outputs = ("--save=fit", "--by=g", "--influence=out.csv", "--report=out.html")
        status, out, _ = run("fit", "data.csv", formula, *flags.split(), *outputs)
        assert status == 0 and printed(expected) in out
        np.testing.assert_allclose(load("fit").bse, expected.bse, rtol=1e-5)
        assert len(pd.read_csv("out.csv")) == 12


@pytest.mark.parametrize("labels", [("1.1", "1.10", "2"), ("001", "01", "1"), ("001", "002", "10")])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_groups_stay_as_typed(run, labels, kind):
    data = sample().assign(g=np.resize(labels, 72))
    (data.to_csv if kind == "csv" else data.to_excel)(f"ids.{kind}", index=False)
    assert run("fit", f"ids.{kind}", "y ~ w + (1|g)", "--save", "fit")[0] == 0
    assert set(load("fit").random_effects) == set(labels)


def test_faults_in_unused_columns_are_passed_over(run):
    data = sample()[["y", "w"]].assign(a="<LOD", b=np.resize(["1.5", "2,5"], 72))
    data.assign(c=1).to_csv("odd.csv", index=False, header=["y", "w", "done", "b", "done"])
    assert run("fit", "odd.csv", "y ~ w") == run("fit", "data.csv", "y ~ w")
    assert "Several columns are named" in run("fit", "odd.csv", "y ~ done")[2]
    twice = {"h": dict(enumerate("aabbc"))}
    pyreadstat.write_sav(sample()[["y", "w", "h"]], "odd.sav", variable_value_labels=twice)
    assert run("fit", "odd.sav", "y ~ w")[0] == 0
    assert "one name to several codes" in run("fit", "odd.sav", "y ~ h")[2]


NUMBERS = "".join(f"{k * 7 % 11}.5,{k}.25\n" for k in range(12))
NEEDING_ADVICE = {
    "limit": f"y,x\n{NUMBERS}1.5,<LOD\n2.5,NA\n",
    "negative code": f"y,x\n{NUMBERS}1.5,-missing-\n",
    "quote in a code": f"y,x\n{NUMBERS}1.5,don't know\n",
    "two headers": f"y,x\nmetres,seconds\n{NUMBERS}",
    "thousands": "y;x\n" + "".join(f"{k * 7 % 11};{k + 1}.{k + 1}25\n" for k in range(9)),
    "code page": f"y,x,town\n{NUMBERS}".replace("5\n", "5,Plzeň\n").encode("cp1250"),
    "collinear": "y,x,w\n" + "".join(f"{k * 7 % 11},{k},{2 * k}\n" for k in range(12)),
}


@pytest.mark.parametrize("kind", NEEDING_ADVICE)
def test_advice_can_be_followed_as_printed(run, kind):
    content = NEEDING_ADVICE[kind]
    Path("odd.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    formula = "y ~ x + w" if kind == "collinear" else "y ~ x"
    message = run("fit", "odd.csv", formula)[2]
    pieces = re.findall(r"""(?:--[a-z-]+[ =](?:'[^']*'|"[^"]*"|[\w-])+ ?)+""", message)
    outcomes = [run("fit", "odd.csv", formula, *shlex.split(piece)) for piece in pieces]
    assert (0, "") in [(status, err) for status, _, err in outcomes]
    assert all(status != 2 and err != message for status, _, err in outcomes)


def test_no_message_of_the_reader_names_a_keyword_that_the_command_lacks():
    source = "".join(p.read_text("utf-8") for p in Path(io_package.__file__).parent.glob("*.py"))
    advised = set(re.findall(r"(?:[Pp]ass|as in|or) (\w+)=", source))
    assert {"na_values", "header"} <= advised <= {*READING_OPTIONS}


def test_the_advice_in_notes_is_accepted(run):
    sample(5, 12).to_csv("few.csv", index=False)
    formula = "y ~ z + (1|g)"
    advice = re.search(r"--reml\s+--ddf\s+\S+\w", run("fit", "few.csv", formula)[1])[0]
    status, out, _ = run("fit", "few.csv", formula, *advice.split())
    assert status == 0 and "--ddf" not in out


def test_progress_shows_only_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def flush(self):
            shown.set()

    monkeypatch.setattr("lmmediag.command.console._PATIENCE", 0.001)
    for stream in (Terminal(), io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        shown = threading.Event()
        with working("fitting"):
            shown.wait(60 if stream.isatty() else 0.05)
        assert stream.getvalue().startswith("lmmediag: fitting") == stream.isatty()


def test_interruption_while_starting_prints_no_traceback():
    program = """if True:
        import runpy, sys
        class Interrupt:
            def find_spec(self, name, *_):
                if name in ("numpy", "pandas"):
                    raise KeyboardInterrupt
        sys.meta_path.insert(0, Interrupt())
        runpy.run_module("lmmediag", run_name="__main__")"""
    command = [sys.executable, "-c", program, "fit", "data.csv", FORMULA]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (130, "lmmediag: error: Interrupted.\n")
