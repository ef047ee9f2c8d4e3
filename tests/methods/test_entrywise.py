"""A transform that acts entry by entry keeps the preconditioner, the tiles and the likelihood of linear cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax._linearity import entrywise_sources
from dassim_jax.covariances import Blocks, Stationary
from dassim_jax.grids import Cartesian
from dassim_jax.kernels import SOAR
from tests.reference import cells, interpolation_matrix, kernel_matrix, relative_error

RNG = np.random.default_rng(0)
GRID = Cartesian((30, 31))
POINTS = RNG.uniform(0, 29, (400, 2))
LOGARITHM = 0.5 * np.sin(GRID.points().sum(axis=-1) / 6)
VALUES = np.exp(0.5 * np.sin(POINTS.sum(axis=1) / 6) + 0.2 * np.cos(POINTS[:, 0] / 4))


@pytest.mark.parametrize(
    ("function", "sources"),
    [
        (lambda x: {"a": jnp.exp(x["a"]), "b": x["b"]}, [0, 1]),
        (lambda x: {"z": jax.nn.softplus(x["a"]) * np.arange(3), "b": jnp.where(x["b"] > 0, x["b"], 0.1)}, [1, 0]),
        (lambda x: {"a": x["a"] * x["b"], "b": x["b"]}, None),
        (lambda x: jnp.exp(x["a"])[::-1], None),
        (lambda x: jax.nn.softmax(x["a"]), None),
        (lambda x: x["a"] * np.ones((2, 3)), None),
        (lambda x: jnp.cumsum(x["a"]), None),
    ],
)
def test_which_functions_act_entry_by_entry(function, sources):
    assert entrywise_sources(function, {"a": jnp.ones(3), "b": jnp.ones(3)}) == sources


def test_the_preconditioner_saves_most_iterations_and_changes_no_answer():
    def solve(neighbors):
        stations = Observations(VALUES, GRID.interpolator(POINTS, neighbors=neighbors), std=0.05)
        return analyze(
            Problem(LOGARITHM, Stationary(GRID, SOAR(4.0)), stations, transform=jnp.exp),
            dassim.PSAS(max_iterations=5000),
        )

    fast, plain = solve(10), solve(0)
    assert fast.iterations < plain.iterations / 5
    assert relative_error(fast.state, plain.state) < 1e-4


@pytest.mark.exhaustive
def test_the_likelihood_and_the_local_variance_of_a_logarithm_among_other_variables():
    """As "log_q" the variable comes before "p" in the flattened increment, and as "q" after it in the state."""
    covariance = Blocks({"log_q": Stationary(GRID, SOAR(4.0)), "p": Stationary(GRID, SOAR(1.0), 5.0)})
    stations = Observations(VALUES, GRID.interpolator(POINTS, variable="q"), std=0.2)
    problem = Problem({"q": np.exp(LOGARITHM), "p": np.zeros(GRID.shape)}, covariance, stations)
    h = interpolation_matrix(GRID.shape, POINTS)
    tangent = h * np.exp(LOGARITHM).ravel()
    total = tangent @ kernel_matrix("SOAR", cells(GRID.shape), cells(GRID.shape), 4.0) @ tangent.T + 0.04 * np.eye(400)
    exact = scipy.stats.multivariate_normal(h @ np.exp(LOGARITHM).ravel(), total).logpdf(VALUES)
    assert dassim.diagnostics.log_likelihood(problem) == pytest.approx(exact, rel=1e-9)
    assert dassim.diagnostics.log_likelihood(problem, neighbors=40) == pytest.approx(exact, abs=3)
    analysis = analyze(problem)
    local, dense = (dassim.posterior(problem, analysis, variance=way).variance() for way in ("local", "exact"))
    assert relative_error(local["q"], dense["q"]) < 1e-6
