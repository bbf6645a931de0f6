"""Files whose formula the first release misread open whole, and say to fit again."""

import json

import pytest
from numpy.testing import assert_allclose

from lmmediag import LmmediagWarning, MixedMEResults
from lmmediag.exceptions import FormulaError
from tests.storage.freeze_misread import FOLDER, MISREAD, SOUND, data, figures, half_of

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_whole(results, name):
    numbers, terms = figures(results)
    assert_allclose(numbers, EXPECTED[name][0], rtol=1e-6)
    assert terms == EXPECTED[name][1]


@pytest.mark.parametrize("name", MISREAD)
def test_a_misread_fit_opens_with_a_warning_and_keeps_it_when_saved_again(name, tmp_path):
    for file in (FOLDER / f"{name}.lmmediag", tmp_path / "again"):
        with pytest.warns(LmmediagWarning, match="misread.*Fit again") as caught:
            results = MixedMEResults.load(file)
        assert len(caught) == 1
        assert_whole(results, name)
        results.save(tmp_path / "again")


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_fit_opens_quietly(name):
    results = MixedMEResults.load(FOLDER / f"{name}.lmmediag", namespace={"half_of": half_of})
    assert_whole(results, name)
    assert_allclose(results.predict(data().loc[results.resid.index]), results.fittedvalues)


def test_new_rows_are_not_given_another_meaning():
    with pytest.warns(LmmediagWarning, match=r"pmax\(x, w - 3, z\)"):
        results = MixedMEResults.load(FOLDER / "swallowed.lmmediag")
    with pytest.raises(FormulaError, match="read the formula differently"):
        results.predict(data())


def test_loading_does_not_call_the_callers_function():
    calls = []
    with pytest.warns(LmmediagWarning, match="or may have"):
        MixedMEResults.load(FOLDER / "own.lmmediag", namespace={"half_of": calls.append})
    assert not calls
