import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze, posterior
from dassim_jax.covariances import Dense, Diagonal, Pairwise, Stationary
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix

GRID = dassim.grids.Cartesian((9, 8))
B = 4 * kernel_matrix("SOAR", cells(GRID.shape), cells(GRID.shape), 2.0)
COVARIANCES = {
    "stationary": lambda: Stationary(GRID, dassim.kernels.SOAR(2.0), 2.0),
    "pairwise": lambda: Pairwise(GRID, dassim.kernels.SOAR(2.0), 2.0),
    "dense": lambda: Dense(B),
}


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("m", [12, 90])
def test_matches_dense_numpy(name, m):
    rng = np.random.default_rng(0)
    points, y, r = rng.uniform(0, 7, (m, 2)), rng.normal(size=m), 0.05 + np.diag(rng.uniform(0.1, 1, m))
    y[3] = np.nan
    problem = Problem(
        np.zeros(GRID.shape), COVARIANCES[name](), Observations(y, GRID.interpolator(points), covariance=Dense(r))
    )
    error, expected = (
        posterior(problem, analyze(problem)),
        blue(np.zeros(72), B, interpolation_matrix(GRID.shape, points), r, y)[1],
    )
    np.testing.assert_allclose(error.variance(), np.diag(expected).reshape(GRID.shape), atol=1e-10)
    np.testing.assert_allclose(jax.jit(dassim.Covariance.to_dense)(error), expected, atol=1e-10)


def test_the_posterior_serves_as_the_next_background_error():
    first = Problem(np.zeros(2), Dense([[2.0, 1], [1, 2]]), Observations([1.0], [1.0, 0], std=1.0))
    analysis = analyze(first)
    second = Problem(analysis.state, posterior(first, analysis), Observations([3.0], [0, 1.0], std=1.0))
    expected = blue(np.zeros(2), np.array([[2.0, 1], [1, 2]]), np.eye(2), np.eye(2), np.array([1.0, 3]))[0]
    np.testing.assert_allclose(analyze(second).state, expected)


def test_a_nonlinear_problem_is_linearized_at_the_analysis():
    problem = Problem(np.zeros(2), Diagonal(1.0), Observations([9.0], lambda q: q[:1] ** 2, std=0.5), transform=jnp.exp)
    analysis = analyze(problem)
    q = float(analysis.state[0])
    np.testing.assert_allclose(posterior(problem, analysis).variance(), [q**2 / (1 + (2 * q**2 / 0.5) ** 2), 1])


def test_maximum_likelihood():
    h = np.array([[1.0, 0], [1, 1], [1, 2]])
    problem = Problem(np.zeros(2), None, Observations([1.0, 2.0, 2.0], h, std=0.5))
    np.testing.assert_allclose(posterior(problem, analyze(problem)).to_dense(), np.linalg.inv(4 * h.T @ h))


def test_an_undetermined_problem_is_an_error_and_not_nan():
    problem = Problem(np.zeros(2), None, Observations([1.0], [1.0, 0], std=1.0))
    with pytest.raises(dassim.AnalysisError, match="do not determine"):
        posterior(problem, analyze(problem)).variance()
