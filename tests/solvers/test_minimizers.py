import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dassim_jax.solvers import Status
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.gauss_newton import gauss_newton
from dassim_jax.solvers.lbfgs import lbfgs


def with_lbfgs(residual, start, **limits):
    return lbfgs(lambda x: jnp.sum(residual(x) ** 2) / 2, start, **limits)


def with_gauss_newton(residual, start, **limits):
    def solve_model(x, gradient, rtol, budget):
        jacobian = jax.jacobian(residual)(x)
        return conjugate_gradient(
            lambda v: jacobian.T @ (jacobian @ v), -gradient, rtol=rtol, max_iterations=9, budget=budget
        )

    return gauss_newton(lambda x: jnp.sum(residual(x) ** 2) / 2, solve_model, start, **limits)


both = pytest.mark.parametrize("minimize", [with_lbfgs, with_gauss_newton])


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@both
def test_finds_rosenbrocks_minimum_in_any_units(minimize):
    @jax.jit
    def run(unit, height):
        start = unit * jnp.array([-1.2, 1.0])
        return minimize(lambda x: height * rosenbrock(x / unit), start, rtol=1e-11, max_iterations=300)

    for unit, height in [(1.0, 1.0), (1e-12, 1e6), (1e9, 1e-9)]:
        solution = run(unit, height)
        assert solution.converged
        np.testing.assert_allclose(solution.value / unit, 1, rtol=1e-6)
        assert solution.history.cost[0] == pytest.approx(12.1 * height**2)
        assert np.all(np.diff(solution.history.cost) <= 0)


@both
def test_reports_the_iteration_limit(minimize):
    solution = minimize(rosenbrock, jnp.array([-1.2, 1.0]), rtol=1e-10, max_iterations=4)
    assert (solution.status, solution.iterations) == (Status.ITERATION_LIMIT, 4)


@both
def test_reports_a_search_whose_every_trial_is_nan(minimize):
    solution = minimize(lambda x: jnp.where(x == 0, x - 1, jnp.nan), jnp.zeros(1), rtol=1e-6, max_iterations=50)
    assert (solution.status, solution.value[0]) == (Status.LINE_SEARCH_FAILED, 0)


@both
def test_reports_a_start_outside_the_domain(minimize):
    assert minimize(jnp.log, -jnp.ones(1), rtol=1e-6, max_iterations=50).status == Status.NON_FINITE_COST


def test_step_control_tames_a_gauss_newton_iteration_that_diverges():
    """Dennis and Schnabel's large-residual example, where each full step doubles the error."""
    solution = with_gauss_newton(
        lambda x: jnp.array([x[0] + 1, -2 * x[0] ** 2 + x[0] - 1]), jnp.ones(1), rtol=1e-9, max_iterations=100
    )
    assert solution.converged
    assert abs(solution.value[0]) < 1e-7
