import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from dassim_jax.solvers import factorizations
from tests.reference import random_covariance

RNG = np.random.default_rng(0)
MATRICES = np.array([[random_covariance(RNG, 4) for _ in range(2)] for _ in range(3)])
COLUMNS = RNG.normal(size=(4, 2))


def solve(matrix):
    return factorizations.solve_factored(factorizations.cholesky(matrix), COLUMNS * matrix[0, 0])


FUNCTIONS = {
    "cholesky": (factorizations.cholesky, np.linalg.cholesky),
    "solve": (solve, lambda matrix: np.linalg.solve(matrix, COLUMNS * matrix[0, 0])),
    "qr": (lambda matrix: jnp.vstack(factorizations.qr(matrix[:, :3])), lambda x: np.vstack(np.linalg.qr(x[:, :3]))),
    "eigh": (lambda matrix: jnp.vstack(factorizations.eigh(matrix)) ** 2, lambda x: np.vstack(np.linalg.eigh(x)) ** 2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_batches_of_batches_match_numpy_and_have_the_derivatives_of_finite_differences(name):
    function, reference = FUNCTIONS[name]
    batched = jax.jit(jax.vmap(jax.vmap(function)))
    np.testing.assert_allclose(batched(MATRICES), [[reference(x) for x in row] for row in MATRICES], atol=1e-12)
    check_grads(batched, (MATRICES,), order=1, eps=1e-6)


def test_one_factor_solves_a_batch_of_right_hand_sides():
    root, batch = np.linalg.cholesky(MATRICES[0, 0]), RNG.normal(size=(5, 4, 2))
    found = jax.vmap(lambda rhs: factorizations.solve_lower(jnp.asarray(root), rhs, transposed=True))(batch)
    np.testing.assert_allclose(found, np.linalg.solve(root.T, batch), atol=1e-12)
