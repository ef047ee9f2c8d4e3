"""Random rotations of an ensemble."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from scipy.linalg import helmert

from dassim_jax._arrays import matmul
from dassim_jax._blocks import by_rows
from dassim_jax.solvers.factorizations import solve_lower


def random_rotation(key: PRNGKeyArray, size: int, dtype: jnp.dtype) -> Array:
    """A uniformly random orthogonal matrix that leaves the vector of ones alone.

    It is Stewart's product of reflections, one for each column of a Gaussian triangle, multiplied out all at once.
    """
    count = size - 1
    identity = jnp.eye(count, dtype=dtype)
    # Half of a square's draws fill the triangle: those above the diagonal serve its far corner.
    half = jax.random.normal(key, (count + 1, (count + 1) // 2), "float32").astype(dtype)
    draws = jnp.tril(jnp.hstack([half[1:], half[-2::-1, ::-1][:, count % 2 :]]))
    signs = jnp.where(jnp.diag(draws) < 0, -1, 1).astype(dtype)
    normals = draws + identity * signs * (jnp.linalg.norm(draws, axis=0) + jnp.finfo(dtype).eps)
    gram = matmul(by_rows(normals.T), normals)
    turn = (identity - matmul(normals, solve_lower(gram - identity * gram / 2, normals.T, transposed=True))) * -signs
    basis = jnp.asarray(helmert(size), dtype)
    return matmul(matmul(basis.T, turn), basis) + 1 / size
