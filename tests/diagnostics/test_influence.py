import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import dassim_jax as dassim
from dassim_jax import diagnostics
from tests.networks import network
from tests.reference import cells, interpolation_matrix, kernel_matrix

rng = np.random.default_rng(0)
GRID, POINTS, Y = dassim.grids.Cartesian((6, 5)), rng.uniform(0, 4, (7, 2)), rng.normal(size=9)
Y[2] = np.nan
KEEP, MEANS, R_MEANS = ~np.isnan(Y), np.kron(np.eye(2), np.ones(15)) / 15, np.array([[0.2, 0.1], [0.1, 0.2]])
B, H = (
    kernel_matrix("SOAR", cells((6, 5)), cells((6, 5)), 1.5),
    np.vstack([interpolation_matrix((6, 5), POINTS), MEANS]),
)
R = block_diag(0.25 * np.eye(7), R_MEANS)[np.ix_(KEEP, KEEP)]
S = H[KEEP] @ B @ H[KEEP].T + R
GAIN = np.linalg.solve(S, H[KEEP] @ B).T


@pytest.fixture(scope="module")
def solved():
    """Point values, and two means over areas with correlated errors."""
    groups = [
        dassim.Observations(Y[:7], GRID.interpolator(POINTS), std=0.5),
        dassim.Observations(Y[7:], MEANS, covariance=dassim.covariances.Dense(R_MEANS)),
    ]
    problem = dassim.Problem(np.zeros((6, 5)), dassim.covariances.Stationary(GRID, dassim.kernels.SOAR(1.5)), groups)
    return problem, dassim.analyze(problem)


def test_representers(solved):
    found = diagnostics.representers(*solved)
    np.testing.assert_allclose(found.matrix(), H @ B @ H.T, atol=1e-7)
    np.testing.assert_allclose(found.fields().reshape(9, 30), H @ B, atol=1e-7)
    np.testing.assert_allclose(found.coefficients(), np.insert(np.linalg.solve(S, Y[KEEP]), 2, 0), atol=1e-6)
    with pytest.raises(dassim.InputError, match="from 0 to 8"):
        found.fields([9])


def test_information(solved):
    expected = [np.trace(GAIN @ H[KEEP]), np.log(np.linalg.det(S) / np.linalg.det(R)) / 2]
    np.testing.assert_allclose(diagnostics.information(*solved), expected, rtol=1e-6)


def test_information_from_neighbors_is_close():
    large = network(900)
    ratios = np.linalg.eigvalsh(large.signal) / 0.25
    expected = [np.sum(ratios / (1 + ratios)), np.sum(np.log1p(ratios)) / 2]
    np.testing.assert_allclose(diagnostics.information(large.problem(), neighbors=20), expected, rtol=0.02)


@pytest.mark.exhaustive
def test_impacts_add_up_to_the_change_in_a_squared_error(solved):
    shares = np.concatenate(diagnostics.impact(solved[0], lambda x: jnp.sum((x - 1) ** 2)))
    state = GAIN @ Y[KEEP]
    np.testing.assert_allclose(shares, np.insert((state - 2) @ GAIN * Y[KEEP], 2, 0), atol=1e-6)
    assert shares.sum() == pytest.approx(np.sum((state - 1) ** 2) - 30, abs=1e-5)
