import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Dense, Diagonal
from tests.reference import blue, cells, kernel_matrix, only_some

RNG = np.random.default_rng(0)
B = kernel_matrix("SOAR", cells((30,)), cells((30,)), 3.0)
H, VALUES, START = np.eye(30)[::3], 2 * np.sin(np.arange(10.0)), np.full(30, 0.2)


def bounded_least_squares(lower=0.0, upper=1.5, std=0.3, factor=1.0):
    root = np.linalg.inv(np.linalg.cholesky(factor * B))
    rows, targets = np.vstack([root, H / std]), np.append(root @ START, VALUES / std)
    return scipy.optimize.lsq_linear(rows, targets, (lower, upper), "bvls", tol=1e-14).x


def analyzed(lower=0.0, upper=1.5, std=0.3, factor=1.0, *, method=None, unit=1.0, dtype=float):
    observations = dassim.Observations(unit * VALUES, H, std=unit * std)
    problem = dassim.Problem(
        jnp.asarray(unit * START, dtype), factor * unit**2 * Dense(B), observations, bounds=(unit * lower, unit * upper)
    )
    return dassim.analyze(problem, method)


@pytest.mark.parametrize(
    ("method", "dtype", "tolerance"),
    only_some([(None, "float64", 1e-4), (dassim.ThreeDVar(), "float32", 1e-2), (None, "float32", 1e-2)], quick=[0]),
)
def test_it_is_the_bounded_minimum_under_jit_in_any_units(method, dtype, tolerance):
    units = np.array([1e-8, 1.0, 1e5])
    found = jax.jit(lambda units: jax.lax.map(lambda x: analyzed(method=method, unit=x, dtype=dtype), units))(units)
    expected = bounded_least_squares()
    assert np.abs(expected - blue(START, B, H, 0.09 * np.eye(10), VALUES)[0].clip(0, 1.5)).max() > 0.1
    assert found.converged.all()
    assert found.state.min() >= 0
    np.testing.assert_allclose(found.state / units[:, None], np.tile(expected, (3, 1)), atol=tolerance)


@pytest.mark.exhaustive
def test_derivatives_know_the_active_bounds():
    point = np.array([0.0, 1.5, 0.3, 1.0])
    found = jax.jit(jax.grad(lambda p: jnp.sum(analyzed(*p, method=dassim.Incremental(rtol=1e-8)).state ** 2)))(point)
    expected = scipy.optimize.approx_fprime(point, lambda p: np.sum(bounded_least_squares(*p) ** 2), 1e-7)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.exhaustive
def test_one_variable_from_a_background_that_is_outside():
    background, covariance = {"q": -np.ones(2), "t": np.zeros(1)}, Blocks({"q": Diagonal(1e-3), "t": Diagonal(1.0)})
    observations = dassim.Observations([-3.0], lambda x: x["t"] + x["q"][:1], std=1.0)
    analysis = dassim.analyze(dassim.Problem(background, covariance, observations, bounds=({"q": [0.0, -2.0]}, None)))
    np.testing.assert_allclose(np.append(*analysis.state.values()), [0, -1, -1.5], atol=1e-2)


def test_mistakes():
    with pytest.raises(dassim.InputError, match="PSAS cannot keep to bounds"):
        analyzed(method=dassim.PSAS())
    with pytest.raises(dassim.InputError, match="lower is above the upper"):
        analyzed(2.0, 1.0)
    with pytest.raises(dassim.InputError, match="nonlinear-cg"):
        dassim.ThreeDVar(minimizer="cg")


@pytest.mark.parametrize(
    "minimizer",
    only_some(["steepest-descent", "nonlinear-cg", "newton", optax.adam(0.05), optax.lbfgs()], quick=[2, 3]),
)
def test_each_minimizer_on_a_quadratic_and_a_nonlinear_cost(minimizer):
    @jax.jit
    def analyze(bend):
        observations = dassim.Observations(VALUES, lambda x: H @ (x + bend * x**3), std=1.0)
        return dassim.analyze(
            dassim.Problem(START, Dense(B), observations), dassim.ThreeDVar(minimizer=minimizer, max_iterations=3000)
        )

    linear, bent, root = analyze(0.0), analyze(0.2), np.linalg.cholesky(B)
    np.testing.assert_allclose(linear.state, blue(START, B, H, np.eye(10), VALUES)[0], atol=1e-4)
    fit = scipy.optimize.least_squares(
        lambda w: np.append(w, H @ ((x := START + root @ w) + 0.2 * x**3) - VALUES), np.zeros(30), ftol=1e-14
    )
    np.testing.assert_allclose(bent.state, START + root @ fit.x, atol=1e-4)
    assert linear.converged
    assert bent.converged
    if isinstance(minimizer, str):
        assert (
            linear.iterations
            in {"newton": [1], "nonlinear-cg": range(5, 12), "steepest-descent": range(12, 100)}[minimizer]
        )
