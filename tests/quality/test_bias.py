import numpy as np
import pytest
from scipy.linalg import block_diag

import dassim_jax as dassim
from dassim_jax.quality import correct_bias
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix

rng = np.random.default_rng(0)
GRID, POINTS = dassim.grids.Cartesian(30), rng.uniform(0, 29, (70, 1))
PREDICTORS = np.column_stack([np.ones(50), rng.normal(size=50)])
Y = np.sin(POINTS[:, 0] / 4) + 0.1 * rng.normal(size=70) + np.append(np.zeros(20), PREDICTORS @ [1.5, -0.7])
Y[25] = np.nan


def problem():
    groups = [
        dassim.Observations(Y[:20], GRID.interpolator(POINTS[:20]), std=0.1, name="sondes"),
        dassim.Observations(Y[20:], GRID.interpolator(POINTS[20:]), std=0.1, name="satellite"),
    ]
    return dassim.Problem(np.zeros(30), dassim.covariances.Stationary(GRID, dassim.kernels.Gaussian(4.0)), groups)


def test_the_coefficients_join_the_state():
    predictors = {"satellite": np.where(np.isnan(Y[20:, None]), np.nan, PREDICTORS)}
    joint = correct_bias(problem(), predictors, std=[2.0, 1.0], coefficients={"satellite": [1.0, 0.0]})
    analysis = dassim.analyze(joint, dassim.Incremental(rtol=1e-9))
    b = block_diag(kernel_matrix("Gaussian", cells((30,)), cells((30,)), 4.0), 4, 1)
    h = np.hstack([interpolation_matrix((30,), POINTS), np.vstack([np.zeros((20, 2)), PREDICTORS])])
    expected = blue(np.eye(32)[30], b, h, 0.01 * np.eye(70), Y)[0]
    np.testing.assert_allclose(
        np.append(analysis.state["state"], analysis.state["bias"]["satellite"]), expected, atol=1e-4
    )
    np.testing.assert_allclose(expected[30:], [1.5, -0.7], atol=0.06)


def test_bounds_still_hold_for_the_state_and_not_for_the_coefficients():
    """Two readings of −3 with a shared bias of std 1: the state rests on its bound, and the bias takes two thirds."""
    readings = dassim.Observations([-3.0, -3.0], lambda x: x["q"], std=1.0, name="probe")
    bounded = dassim.Problem({"q": np.zeros(2)}, dassim.covariances.Diagonal(1.0), readings, bounds=(0.0, None))
    analysis = dassim.analyze(correct_bias(bounded, {"probe": np.ones(2)}, std=1.0))
    np.testing.assert_allclose(analysis.state["state"]["q"], 0, atol=1e-4)
    np.testing.assert_allclose(analysis.state["bias"]["probe"], -2, atol=1e-4)


@pytest.mark.parametrize(
    ("predictors", "message"), [({"radar": PREDICTORS}, "The names are"), ({"sondes": PREDICTORS}, r"Give \(20, p\)")]
)
def test_bad_input(predictors, message):
    with pytest.raises(dassim.InputError, match=message):
        correct_bias(problem(), predictors, std=1.0)
