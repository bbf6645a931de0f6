"""Files written by every version of the format still give what they gave."""

import json

import numpy as np
import pandas as pd
import pytest

from lmmediag import MixedMEResults, load
from lmmediag.storage.archive import VERSION
from tests.storage.freeze import FROZEN, WITHOUT_GROUPS, figures, squash
from tests.storage.samples import awkward_columns

FILES = sorted(FROZEN.glob("v[0-9]/*.lmmediag"))


def test_every_version_has_files():
    assert {file.parent.name for file in FILES} == {f"v{k + 1}" for k in range(VERSION)}


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_frozen_file_gives_its_figures(file):
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    results = load(file, namespace={"squash": squash})
    assert list(map(str, results.params.index)) == expected.pop("names")
    found = figures(results)
    for name, values in expected.items():
        # A refit is only as exact as the solver; the rest is evaluated at the stored ratios.
        tolerance = 1e-5 if name == "refit" or file.stem in WITHOUT_GROUPS else 1e-7
        np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=1e-12, err_msg=name)


def test_frozen_columns_keep_their_dtypes():
    data = MixedMEResults.load(FROZEN / "v1" / "dtypes.lmmediag")._record.design.data
    expected = awkward_columns()
    found = data[expected.columns].iloc[:3].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
