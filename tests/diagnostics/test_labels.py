import numpy as np
import pandas as pd
import pytest

from lmmediag.diagnostics.labels import label_positions, label_sets, list_text
from lmmediag.exceptions import DataError

PAIRS = pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("b", 2), ("a", 2)])


@pytest.mark.parametrize(
    ("index", "labels", "expected"),
    [
        (pd.RangeIndex(1, 6), 1, [0]),
        (pd.RangeIndex(1, 6), (4, 2, 2), [1, 3]),
        (pd.RangeIndex(1, 6), np.array([5]), [4]),
        (pd.RangeIndex(1, 6), [], []),
        (pd.Index(["ab", "a", "ab"]), "ab", [0, 2]),
        (pd.Index([1, 1, 2]), {1}, [0, 1]),
        (pd.date_range("2020-01-01", periods=3), "2020-01-02", [1]),
        (PAIRS, ("a", 2), [1, 3]),
        (PAIRS, [("b", 1), ("b", 2)], [0, 2]),
        (PAIRS, PAIRS[:1], [0]),
        (PAIRS, "b", [0, 2]),
    ],
)
def test_positions(index, labels, expected):
    assert label_positions(index, labels).tolist() == expected


@pytest.mark.parametrize(
    ("index", "labels"),
    [(pd.RangeIndex(1, 6), 0), (pd.RangeIndex(1, 6), "1"), (PAIRS, ("a", 1)), (PAIRS, ("a", 2, 3))],
)
def test_unknown_label(index, labels):
    with pytest.raises(DataError, match="No row of the fit is labelled"):
        label_positions(index, labels)


def test_mask_is_not_read_as_labels_0_and_1():
    with pytest.raises(DataError, match="mask"):
        label_positions(pd.RangeIndex(3), [True, False, True])


def test_sets_and_their_names():
    index = pd.RangeIndex(1, 30)
    positions, names = label_sets(index, [9, [9, 15]])
    assert [rows.tolist() for rows in positions] == [[8], [8, 14]]
    assert names.tolist() == ["9", "9, 15"]
    assert list_text(range(1, 21)) == "1, 2, 3, 4, 5, 6 and 14 more"
    assert list_text([("a", np.int64(2))]) == "(a, 2)"
    with pytest.raises(DataError, match="at least one"):
        label_sets(index, [[]])
