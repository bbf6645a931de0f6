import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from lmmediag.diagnostics.curvature import LocalInfluence, select_parameters
from lmmediag.exceptions import FitError, LmmediagError

RNG = np.random.default_rng(3)
DELTA = RNG.normal(size=(25, 4))
ROOT = RNG.normal(size=(9, 4))
INFORMATION = ROOT.T @ ROOT
LABELS = pd.Index(range(101, 126))


def cooks_matrix(subset):
    inner = np.linalg.inv(INFORMATION)
    rest = np.setdiff1d(range(4), subset)
    inner[np.ix_(rest, rest)] -= np.linalg.inv(INFORMATION[np.ix_(rest, rest)])
    return DELTA @ inner @ DELTA.T


@pytest.mark.parametrize("subset", [[0, 1, 2, 3], [1], [0, 2]])
@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-9, 1, 1e9, 1e4])])
def test_equals_the_dense_definition_in_any_units(subset, units):
    local = LocalInfluence(
        DELTA * units,
        INFORMATION * np.outer(units, units),
        LABELS,
        scheme="test",
        subset=subset,
        parts={"fixed": [0, 1]},
    )
    dense = cooks_matrix(subset)
    values, vectors = np.linalg.eigh(dense)
    assert local.cmax == pytest.approx(2 * values[-1])
    assert abs(local.dmax @ vectors[:, -1]) == pytest.approx(1)
    assert local.dmax.max() == local.dmax.abs().max()
    assert_allclose(local.total, 2 * np.diag(dense))
    assert_allclose(local.local_distance, np.diag(dense) / len(subset))
    assert_allclose(local.summary_frame()["total_fixed"], 2 * np.diag(cooks_matrix([0, 1])))
    assert local.multiplicity == 1


def test_repeated_eigenvalue_is_reported():
    # Perturbing a regression's response gives the hat matrix, whose eigenvalue 1 occurs p times.
    local = LocalInfluence(DELTA, DELTA.T @ DELTA, LABELS, scheme="response")
    assert local.multiplicity == 4
    assert "repeated (4 times)" in str(local.summary())
    assert "not unique" in local.plot(ax=Figure().subplots()).axes[0].get_title()


def test_idle_perturbation_and_saddle_point():
    idle = LocalInfluence(0 * DELTA, INFORMATION, LABELS, scheme="test")
    assert idle.cmax == 0
    assert idle.dmax.isna().all()
    assert "undefined" in repr(idle)
    with pytest.raises(FitError, match="not positive definite"):
        LocalInfluence(DELTA, 2 * np.ones((4, 4)) - np.eye(4), LABELS, scheme="test")


def test_selecting_parameters():
    names, groups = ["a", "b", "scale"], {"fixed": [0, 1]}
    assert select_parameters("all", names).tolist() == [0, 1, 2]
    assert select_parameters("fixed", names, groups).tolist() == [0, 1]
    assert select_parameters(["scale", "a"], names, groups).tolist() == [0, 2]
    with pytest.raises(LmmediagError, match="Did you mean 'scale'"):
        select_parameters("scales", names)
    with pytest.raises(LmmediagError, match="selects no parameter"):
        select_parameters([], names)
