"""Chapter 4 of the thesis. Its tables were evaluated at rounded estimates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from lmmediag import datasets
from lmmediag.diagnostics.curvature import LocalInfluence
from lmmediag.eiv.nonlinear.estimator import CurveFit
from lmmediag.eiv.nonlinear.expansion import Expansion
from lmmediag.eiv.nonlinear.results import NonlinearMEResults
from lmmediag.eiv.nonlinear.solver import Solution

pytestmark = pytest.mark.filterwarnings("ignore:The curve bends")


def printed(number):
    folder = Path(__file__).parents[3] / "data" / "published"
    return pd.read_csv(folder / f"thesis_table_4_{number}.csv", index_col="case")


@pytest.fixture(scope="module")
def rounded(ultrasonic):
    fit = ultrasonic._fit
    at = Expansion(fit.curve, np.array([1264.65, -54.02, -0.0879]), fit.at.shift.round(2))
    solution = Solution(at, fit.curve.distances(at.beta, at.shift).sum(), converged=True)
    return NonlinearMEResults(ultrasonic.model, CurveFit(solution, False), cov_type="information")


def test_estimates(ultrasonic):
    assert ultrasonic.converged
    assert_allclose(ultrasonic.params, [1264.6548, -54.0184, -0.08785], atol=5e-5)
    assert_allclose(ultrasonic.bse, [1.0349, 1.5840, 0.0063], atol=5e-5)
    assert ultrasonic.ssr == pytest.approx(21.4455, abs=5e-5)


@pytest.mark.parametrize(
    ("column", "member", "at_optimum"),
    [
        ("residual", "resid", 0.022),
        ("standardized_residual", "resid_standardized", 0.012),
        ("tangent_leverage", "tangent_leverage", 0.002),
        ("jacobian_leverage", "jacobian_leverage", 0.002),
    ],
)
def test_table_4_1(ultrasonic, rounded, column, member, at_optimum):
    assert_allclose(getattr(ultrasonic.influence(), member), printed(1)[column], atol=at_optimum)
    assert_allclose(getattr(rounded.influence(), member), printed(1)[column], atol=0.001)


def test_residual_curvature(ultrasonic, rounded):
    assert ultrasonic.influence().residual_curvature == pytest.approx(0.0892, abs=5e-5)
    assert rounded.influence().residual_curvature == pytest.approx(0.085, abs=5e-4)


def test_table_4_2_influence_function(ultrasonic):
    expected = printed(2)[["IF_b1", "IF_b2", "IF_b3"]]
    assert_allclose(ultrasonic.influence().influence_function, expected, atol=0.004)


def test_table_4_2_distances_differ_but_name_the_same_case(ultrasonic):
    ours = ultrasonic.influence().summary_frame(["d1", "d2", "d3"])
    assert list(ours.idxmax()) == list(printed(2)[["D1", "D2", "D3"]].idxmax()) == [12] * 3
    assert_allclose(ours.loc[12], [4.768, 5.344, 2.774], atol=5e-4)


def test_d1_against_a_search_of_the_whole_curve(ultrasonic):
    """For case 2 the nearest point leaves the peak: staying there would double its distance."""
    data, influence = datasets.load_ultrasonic(), ultrasonic.influence(method="refit")
    y, x = data.to_numpy().T[:, :, None]
    shifts = np.linspace(-8, 8, 16_001)
    for case, (b1, b2, b3) in influence.params_not_obsi.iterrows():
        squares = shifts**2 + (y - b1 - b2 * np.expm1(b3 * (x + shifts)) ** 2) ** 2
        expected = (squares.min(axis=1).sum() - ultrasonic.ssr) / (3 * ultrasonic.scale)
        assert influence.d1[case] == pytest.approx(expected, abs=1e-5)


def check_table_4_3(ours, scheme, direction_gap, distance_gap):
    table = printed(3)
    direction = table[f"dmax_{scheme}"]
    assert_allclose(ours.dmax * np.sign(ours.dmax @ direction), direction, atol=direction_gap)
    assert_allclose(ours.local_distance, table[f"local_distance_{scheme}"], atol=distance_gap)


@pytest.mark.parametrize("scheme", ["response", "covariate", "case_weight"])
def test_table_4_3(ultrasonic, scheme):
    check_table_4_3(ultrasonic.local_influence(scheme), scheme, 0.018, 0.003)


@pytest.mark.parametrize("scheme", ["response", "covariate"])
def test_table_4_3_at_the_rounded_point(rounded, scheme):
    check_table_4_3(rounded.local_influence(scheme), scheme, 0.0002, 0.0003)


def test_case_scores_at_the_rounded_point(rounded):
    """Away from a minimum a case's score in x is not zero, so the thesis's full form is needed."""
    at = rounded._fit.at
    in_x = np.einsum("ti,tik,tk->t", at.pull, at.tangents, at.slopes)
    weighted = at.pull[:, 0] - in_x / at.normal_variance
    influence = weighted[:, None] * at.gradient @ np.linalg.inv(at.design.T @ at.design)
    assert_allclose(influence @ at.axes.T, printed(2).filter(like="IF_"), atol=0.0001)
    scores = np.einsum("ti,tip->tp", at.pull, at.fitted_by_beta) / rounded.scale
    local = LocalInfluence(
        scores, at.hessian / rounded.scale, printed(3).index, scheme="", subset=np.arange(3)
    )
    check_table_4_3(local, "case_weight", 0.0002, 0.0003)


def test_the_two_error_variances_have_equal_and_opposite_influence(ultrasonic):
    ours = ultrasonic.local_influence("error_covariance")
    assert_allclose(ours.dmax * np.sign(ours.dmax.iloc[2]), [-0.692, 0.208, 0.692], atol=5e-4)
    assert ours.dmax.index[1] == ("wave_velocity", "gas_saturation")


def test_a_point_under_the_peak_finds_its_nearest_point(ultrasonic):
    """Without case 9, the point straight above case 2 is a local maximum of its distance."""
    refit = ultrasonic.refit(drop=9)
    b1, b2, b3 = refit.params
    y = datasets.load_ultrasonic().loc[2, "wave_velocity"]
    nearest = minimize_scalar(
        lambda x: x**2 + (y - b1 - b2 * np.expm1(b3 * x) ** 2) ** 2, bounds=(-3, 3)
    )
    assert nearest.x < -0.1
    assert refit.predicted_exog.loc[2, "gas_saturation"] == pytest.approx(nearest.x, abs=1e-4)
