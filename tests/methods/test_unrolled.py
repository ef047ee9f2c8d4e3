import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import Dense, Diagonal
from tests.reference import only_some, random_covariance, relative_error

rng = np.random.default_rng(0)
B, H, Y = random_covariance(rng, 8), rng.normal(size=(6, 8)), rng.normal(size=6)


def linear(std):
    return dassim.Problem(jnp.zeros(8), Dense(B), dassim.Observations(Y, H, std=std))


def krylov_minimum(std, steps):
    """CG's iterate is the minimum of J over a Krylov space."""
    hessian, pull = np.linalg.inv(B) + H.T @ H / std**2, H.T @ Y / std**2
    basis = np.linalg.qr(np.column_stack([np.linalg.matrix_power(B @ hessian, k) @ B @ pull for k in range(steps)]))[0]
    return basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ pull)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_value_and_derivative_are_those_of_the_truncated_solver(transform):
    analysis = dassim.analyze(linear(0.7), dassim.Unrolled(max_iterations=3))
    assert (analysis.iterations, analysis.status) == (3, dassim.Status.ITERATION_LIMIT)
    assert analysis.history.cost[-1] == pytest.approx(analysis.cost.total)
    assert relative_error(analysis.state, krylov_minimum(0.7, 3)) < 1e-10
    slope = transform(lambda std: dassim.analyze(linear(std), dassim.Unrolled(max_iterations=3)).state)(0.7)
    assert relative_error(slope, (krylov_minimum(0.70001, 3) - krylov_minimum(0.69999, 3)) / 2e-5) < 1e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "covariance", only_some([Dense(B[:3, :3]), None], quick=[1]), ids=["background", "maximum likelihood"]
)
def test_many_steps_on_a_nonlinear_problem_reach_the_implicit_derivative(covariance):
    def state(gain, method):
        stations = dassim.Observations(1 + Y**2, lambda x: jnp.exp(gain * H[:, :3] @ x), std=0.5)
        analysis = dassim.analyze(dassim.Problem(jnp.zeros(3), covariance, stations), method)
        return analysis.state, analysis.converged

    (unrolled, converged), (implicit, _) = (
        jax.jacrev(state, has_aux=True)(0.8, method) for method in (dassim.Unrolled(max_iterations=80, rtol=1e-9), None)
    )
    assert converged
    assert relative_error(unrolled, implicit) < 1e-4


def test_a_step_that_leaves_the_operators_domain_is_shortened():
    problem = dassim.Problem(1.0, Diagonal(1.0), dassim.Observations(np.log(0.01), jnp.log, std=0.01))
    assert dassim.analyze(problem, dassim.Unrolled(max_iterations=20)).state == pytest.approx(0.01000001, rel=1e-6)


def test_bad_input_is_still_a_failure():
    def state(variance):
        problem = dassim.Problem(0.0, Dense(variance), dassim.Observations(1.0, 1.0, std=1.0))
        return dassim.analyze(problem, dassim.Unrolled(max_iterations=2)).state

    assert np.isnan(jax.jit(jax.grad(state))(-0.5))
    with pytest.raises(dassim.InputError, match="not positive definite"):
        state(-0.5)
    with pytest.raises(dassim.InputError, match="Leave `derivative` out"):
        dassim.analyze(linear(1.0), dassim.Unrolled(max_iterations=2), derivative=dassim.Implicit())
