"""A built wheel and a git URL each install outside the checkout and run the example."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lmmediag import MixedMEModel, __version__, datasets

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ RM + AGE + me(NOXSQ) + (1|district)"
EXAMPLE = f"""
import lmmediag
from lmmediag import MixedMEModel, datasets

res = MixedMEModel.from_formula({FORMULA!r}, datasets.load_boston()).fit()
res.summary(); res.influence().summary_frame(); res.outlier_test()
print(lmmediag.__file__, res.params["NOXSQ"], sep="\\n")
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install_and_run(source, folder):
    """Into a folder that comes first on the path. The dependencies are this environment's."""
    target = folder / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-compile",
        "--target",
        target,
        source,
    )
    outside = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(target)}}
    location, slope = run(sys.executable, "-c", EXAMPLE, **outside).splitlines()
    assert Path(location).is_relative_to(target)
    expected = MixedMEModel.from_formula(FORMULA, datasets.load_boston()).fit().params["NOXSQ"]
    assert float(slope) == pytest.approx(expected)
    return target, outside


def files(package):
    paths = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(package) for path in paths if path.is_file()}


def test_a_wheel(tmp_path):
    # A copy is built, since setuptools leaves its work in the source tree.
    source = tmp_path / "source"
    shutil.copytree(ROOT / "lmmediag", source / "lmmediag", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("lmmediag-*-py3-none-any.whl")
    target, outside = install_and_run(wheel, tmp_path)
    assert files(target / "lmmediag") == files(source / "lmmediag")
    command = shutil.which("lmmediag", path=target / "bin")
    assert run(command, "--version", **outside).split() == ["lmmediag", __version__]


@pytest.mark.skipif(
    not ((ROOT / ".git").exists() and shutil.which("git")), reason="not a git checkout"
)
def test_a_git_url(tmp_path):
    install_and_run(f"git+{ROOT.as_uri()}", tmp_path)
