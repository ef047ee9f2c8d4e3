import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dassim_jax.solvers import Status
from dassim_jax.solvers.cg import Rough, conjugate_gradient
from dassim_jax.solvers.sparse_inverse import SparseInverse
from tests.reference import random_covariance, relative_error


@functools.partial(jax.jit, static_argnames="max_iterations")
def solve(matrix, rhs, rtol, max_iterations=500):
    return conjugate_gradient(lambda x: matrix @ x, rhs, rtol=rtol, max_iterations=max_iterations)


@given(seed=st.integers(0, 2**32 - 1), exponent=st.integers(-25, 25), dtype=st.sampled_from(["float32", "float64"]))
def test_solves_at_any_magnitude(seed, exponent, dtype):
    rng = np.random.default_rng(seed)
    matrix, rhs = random_covariance(rng, 20), rng.normal(size=20) * 10.0**exponent
    solution = solve(matrix.astype(dtype), rhs.astype(dtype), 1e-5)
    assert solution.converged
    assert relative_error(np.asarray(solution.value, float), np.linalg.solve(matrix, rhs)) < 1e-3


@given(seed=st.integers(0, 2**32 - 1), condition=st.integers(1, 6), digits=st.integers(2, 9))
@example(seed=0, condition=1, digits=4)
@example(seed=0, condition=3, digits=2)
@example(seed=0, condition=6, digits=9)
def test_converged_means_the_true_residual_fell_in_float32(seed, condition, digits):
    """Float32 has 7 digits, less those of the condition number. The examples lie on both sides of that limit."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    matrix = (basis * np.logspace(0, condition, 20) @ basis.T).astype("float32")
    rhs = rng.normal(size=20).astype("float32")
    solution = solve(matrix, rhs, 10.0**-digits)
    residual = relative_error(matrix.astype(float) @ np.asarray(solution.value, float), rhs)
    if condition + digits <= 5:
        assert solution.converged
    if solution.converged:
        assert residual < 3 * 10.0**-digits
    else:
        assert solution.status in (Status.STALLED, Status.ITERATION_LIMIT)


def test_history_follows_the_quadratic_to_its_minimum():
    matrix, rhs = np.diag([1.0, 2.0, 4.0]), np.ones(3)
    solution = solve(matrix, rhs, 1e-10)
    assert solution.iterations == 3
    np.testing.assert_allclose(solution.history.cost[np.array([0, 1, 3, -1])], [0, -9 / 14, -7 / 8, -7 / 8])
    assert solution.history.gradient_norm[0] == pytest.approx(np.sqrt(3))


@pytest.mark.parametrize(
    ("diagonal", "rhs", "rtol", "limit", "status"),
    [
        ([1, 2, 3], [0, 0, 0], 1e-8, 500, Status.CONVERGED),
        ([1, 2, 3], [1, 1, 1], 1e-8, 2, Status.ITERATION_LIMIT),
        ([1, -2, 3], [1, 1, 1], 1e-8, 500, Status.NOT_POSITIVE_DEFINITE),
        ([1, np.nan, 3], [1, 1, 1], 1e-8, 500, Status.NON_FINITE_COST),
        ([1, 2, 3], [1, np.inf, 1], 1e-8, 500, Status.NON_FINITE_COST),
    ],
)
def test_status(diagonal, rhs, rtol, limit, status):
    assert solve(np.diag(np.array(diagonal, float)), np.array(rhs, float), rtol, limit).status == status


@jax.jit
def solve_roughly(matrix, likeness, rhs):
    rough = Rough(lambda x: likeness @ x, 1e-3)
    return conjugate_gradient(lambda x: matrix @ x, rhs, rtol=1e-10, max_iterations=500, rough=rough)


@given(seed=st.integers(0, 2**32 - 1), error=st.sampled_from([0, 1e-6, 1e-3, 0.1, 10, -10, np.nan]))
def test_no_rough_operator_spoils_the_answer(seed, error):
    rng = np.random.default_rng(seed)
    matrix, rhs = random_covariance(rng, 20), rng.normal(size=20)
    solution = solve_roughly(matrix, matrix + error * random_covariance(rng, 20), rhs)
    assert solution.converged
    assert relative_error(solution.value, np.linalg.solve(matrix, rhs)) < 1e-8


@pytest.mark.exhaustive
def test_a_sparse_inverse_with_every_earlier_neighbor_is_exact():
    matrix = jnp.asarray(random_covariance(np.random.default_rng(0), 6))
    neighbors = jnp.minimum(jnp.arange(5), jnp.arange(6)[:, None])
    inverse = SparseInverse(lambda columns: matrix[columns[:, None], columns], neighbors)
    np.testing.assert_allclose(jax.vmap(inverse)(matrix + jnp.eye(6)), np.eye(6), atol=1e-12)
