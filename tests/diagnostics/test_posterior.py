import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze, posterior
from dassim_jax.covariances import Dense, Diagonal, Pairwise, Stationary
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, only_some

GRID = dassim.grids.Cartesian((9, 8))
B = 4 * kernel_matrix("SOAR", cells(GRID.shape), cells(GRID.shape), 2.0)
COVARIANCES = {
    "stationary": lambda: Stationary(GRID, dassim.kernels.SOAR(2.0), 2.0),
    "pairwise": lambda: Pairwise(GRID, dassim.kernels.SOAR(2.0), 2.0),
    "dense": lambda: Dense(B),
}


@pytest.mark.parametrize("name", only_some(COVARIANCES, quick=[0, 2]))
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


@pytest.fixture(scope="module")
def dense_network():
    """More observations than one tile takes, and a large gap. It has the exact variance last."""
    grid, points = dassim.grids.Cartesian((50, 50)), np.random.default_rng(0).uniform(0, 49, (2400, 2))
    points = points[np.linalg.norm(points - 20, axis=1) > 14]
    stations = Observations(np.zeros(len(points)), grid.interpolator(points), std=0.3)
    problem = Problem(np.zeros(grid.shape), Stationary(grid, dassim.kernels.SOAR(4.0)), stations)
    b, h = kernel_matrix("SOAR", cells(grid.shape), cells(grid.shape), 4.0), interpolation_matrix(grid.shape, points)
    error = blue(np.zeros(2500), b, h, 0.09 * np.eye(len(h)), np.zeros(len(h)))[1]
    return problem, analyze(problem), error


@pytest.mark.exhaustive
def test_the_local_variance_is_slightly_too_large(dense_network):
    problem, analysis, error = dense_network
    ratio = posterior(problem, analysis, variance="local").variance().ravel() / np.diag(error)
    assert 1 - 1e-6 < ratio.min() < 1.0001 < ratio.max() < 1.03


@pytest.mark.exhaustive
def test_the_sampled_variance_has_no_bias_and_its_stated_error(dense_network, monkeypatch):
    monkeypatch.setitem(posterior.__globals__, "EXACT_LIMIT", 100)
    problem, analysis, error = dense_network
    estimate = posterior(problem, analysis, variance="sampled", samples=50)
    ratio = estimate.variance().ravel() / np.diag(error)
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert ratio.std() == pytest.approx(np.sqrt(2 / 50), rel=0.15)
    np.testing.assert_allclose(eqx.filter_jit(estimate.mv)(np.ones((50, 50))).ravel(), error.sum(axis=1), atol=1e-3)


@pytest.mark.parametrize("limit", [0, 4096])
@pytest.mark.parametrize("m", [12, 90])
def test_samples_have_the_posterior_covariance(m, limit, monkeypatch):
    """They are linear in the control vector, so its basis gives their covariance exactly."""
    monkeypatch.setitem(posterior.__globals__, "EXACT_LIMIT", limit)
    h = np.random.default_rng(0).normal(size=(m, 72)) / 8
    problem = Problem(np.zeros(72), Dense(B), Observations(np.zeros(m), h, std=0.5))
    error = posterior(problem, analyze(problem))
    root = jax.jit(jax.vmap(error.sqrt))(np.eye(error.control_size))
    expected = blue(np.zeros(72), B, h, 0.25 * np.eye(m), np.zeros(m))[1]
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-4)
