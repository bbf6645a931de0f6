"""Loading on first use, which only a new process can show."""

import subprocess
import sys

import pytest

import lmmediag


def run(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_import_loads_no_family_and_a_family_loads_no_other(tmp_path):
    code = (
        "import sys, lmmediag; print('scipy' in sys.modules); lmmediag.MixedMEModel;"
        "print('lmmediag.eiv' in sys.modules, 'statsmodels' in sys.modules)"
    )
    assert run(code, tmp_path) == ["False"] * 3


@pytest.mark.parametrize(
    "path", ["datasets.load_boston", "eiv.GLMMEModel", "mixed.results.MixedMEResults"]
)
def test_subpackages_are_attributes(path, tmp_path):
    assert run(f"import lmmediag; print(lmmediag.{path}.__name__)", tmp_path) == [
        path.split(".")[-1]
    ]


def test_results_load_where_the_model_was_never_named(tmp_path):
    data = lmmediag.datasets.load_boston()
    results = lmmediag.MixedMEModel.from_formula("y ~ RM + (1|district)", data).fit()
    results.save(tmp_path / "fit.zip")
    code = "from lmmediag.mixed.results import MixedMEResults as R; print(R.load('fit.zip').llf)"
    assert float(*run(code, tmp_path)) == pytest.approx(results.llf)


def test_every_public_name_is_listed_and_no_other_is_made_up():
    assert set(lmmediag.__all__) <= set(dir(lmmediag))
    with pytest.raises(AttributeError, match="MixedModel"):
        lmmediag.MixedModel  # noqa: B018
