"""Files that a live R writes, and R lines that a message advises."""

import pandas as pd
import pytest

from lmmediag import read_table
from lmmediag.exceptions import DataError, LmmediagWarning
from tests.r.rscript import run_r


@pytest.fixture
def r(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(code):
        (tmp_path / "script.R").write_text(code)
        run_r("script.R", packages=["lme4"], cwd=tmp_path)

    return run


def test_grouped_data_broken_down_times_and_labelled_codes(r):
    r("""
    saveRDS(nlme::Orthodont, "grouped.rds")
    d <- data.frame(x = 1:3)
    d$t <- as.POSIXlt(c("2024-01-31 10:30", NA, "1999-12-01 00:00"), tz = "UTC")
    saveRDS(d, "times.rds")
    d$arm <- structure(c(1, 2, 3), labels = c(a = 1, b = 2, c = 3), class = "haven_labelled")
    saveRDS(d, "labelled.rds")
    """)
    grouped = read_table("grouped.rds")
    assert grouped.shape == (108, 4) and grouped.distance.sum() == 2594.5
    times = read_table("times.rds").t.dt.tz_localize(None)
    assert list(times) == [pd.Timestamp("2024-01-31 10:30"), pd.NaT, pd.Timestamp("1999-12-01")]
    with pytest.warns(LmmediagWarning, match=r"factor\(arm\)"):
        read_table("labelled.rds")


def test_the_line_that_frees_a_table_from_a_workspace_works(r):
    r("""d <- lme4::sleepstudy; fit <- lme4::lmer(Reaction ~ Days + (1|Subject), d)
    save(d, fit, file = "all.RData")""")
    with pytest.raises(DataError, match="only R can read") as caught:
        read_table("all.RData")
    r(str(caught.value).partition("frames.RData: ")[2])
    assert read_table("frames.RData").shape == (180, 3)
