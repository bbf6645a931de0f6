"""Run R scripts from the tests, or skip them where R is missing."""

import os
import shutil
import subprocess
import sys

import pytest

_NO_PACKAGE = 77


def _unavailable(what):
    if os.environ.get("LMMEDIAG_REQUIRE_R") == "1":
        pytest.fail(f"LMMEDIAG_REQUIRE_R=1, but {what} is not installed.", pytrace=False)
    pytest.skip(f"{what} is not installed")


def run_r(script, *, packages, cwd):
    """What a script prints. reticulate is pointed at the Python that runs the tests."""
    if shutil.which("Rscript") is None:
        _unavailable("R")
    wanted = ", ".join(f'"{name}"' for name in packages)
    guard = f"if (length(find.package(c({wanted}), quiet = TRUE)) < {len(packages)}) "
    guard += f"quit(status = {_NO_PACKAGE})"
    run = 'source(Sys.getenv("SCRIPT"), print.eval = TRUE, encoding = "UTF-8")'
    done = subprocess.run(
        ["Rscript", "-e", guard, "-e", run],
        cwd=cwd,
        env={
            **os.environ,
            "SCRIPT": str(script),
            "RETICULATE_PYTHON": sys.executable,
            "LC_ALL": "C.UTF-8",
        },
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    if done.returncode == _NO_PACKAGE:
        _unavailable(f"one of the R packages {wanted}")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
