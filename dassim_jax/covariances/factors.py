"""Factors of a covariance matrix that is small enough to store. None of them depends on its units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import for_any, matmul, safe_sqrt
from dassim_jax.solvers.factorizations import cholesky, eigh, one_at_a_time, solve_lower


class Whitener(NamedTuple):
    """W with WᵀW = R⁻¹ over the unmasked entries. It acts on flat vectors, and gives zero at the others."""

    apply: Callable[[Array], Array]
    log_det: Array
    """log det R over the unmasked entries. It is finite exactly when R is positive definite there."""
    scale: Array | None = None
    """The diagonal of W, if that is all of it."""


def diagonal_whitener(std: Array, mask: Array) -> Whitener:
    std = jnp.where(mask, std, 1)
    scale = jnp.where(mask, 1 / std, 0)
    return Whitener(lambda x: scale * jnp.where(mask, x, 0), 2 * jnp.sum(jnp.log(std)), scale)


def marginal(matrix: Array, kept: Array) -> Array:
    """A covariance matrix with the identity's rows and columns where not `kept`, which marginalizes those out."""
    return jnp.where(kept[:, None] & kept, matrix, jnp.eye(len(kept), dtype=matrix.dtype))


def dense_whitener(matrix: Array, mask: Array) -> Whitener:
    """The inverse Cholesky factor of a covariance matrix, over the entries where `mask` is true."""
    matrix = marginal(matrix, mask)
    root = cholesky(matrix)
    log_det = jnp.where(_is_symmetric(_standardize(matrix)[1]), 2 * jnp.sum(jnp.log(jnp.diag(root))), jnp.nan)
    return Whitener(lambda x: solve_lower(root, jnp.where(mask, x, 0)), log_det)


def square_root(matrix: Array) -> Array:
    """L with LLᵀ = matrix: the Cholesky factor, or scaled eigenvectors if the matrix is singular."""
    std, correlation = _standardize(matrix)
    definite = jnp.isfinite(cholesky(jax.lax.stop_gradient(correlation))).all()

    def either(correlation: Array) -> Array:
        """Under `vmap`, only some of the matrices may be singular. Each way is given the identity for the others."""
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        values, vectors = eigh(jnp.where(definite, identity, correlation))
        return jnp.where(definite, cholesky(jnp.where(definite, correlation, identity)), vectors * safe_sqrt(values))

    return std[:, None] * jax.lax.cond(for_any(~definite), either, cholesky, correlation)


def is_semidefinite(matrix: Array, dtype: Any) -> Array:
    """Whether a matrix is symmetric with no negative eigenvalue, up to rounding in its type or in `dtype`."""
    eps = max(float(jnp.finfo(kind).eps) for kind in (matrix.dtype, dtype))
    std, correlation = _standardize(jax.lax.stop_gradient(matrix))
    slack = max(10 * len(matrix) * eps, min(eps**0.5, 1e-5))
    shifted = correlation + slack * jnp.eye(len(matrix), dtype=matrix.dtype)
    # Transposed, it is already in the order that LAPACK reads. A failure fills the whole factor with NaN.
    corner = one_at_a_time(lambda x: jax.lax.linalg.cholesky(x.T, symmetrize_input=False)[-1:, -1:])(shifted)
    coupled = (std[:, None] == 0) & (matrix != 0)
    return jnp.isfinite(corner).all() & _is_symmetric(correlation) & ~coupled.any()


def matrix_map(matrix: Array) -> Callable[[Array], Array]:
    return lambda vector: matmul(matrix, vector)


def _is_symmetric(correlation: Array) -> Array:
    return jnp.all(jnp.abs(correlation - correlation.T) <= max(100 * float(jnp.finfo(correlation.dtype).eps), 1e-6))


def _standardize(matrix: Array) -> tuple[Array, Array]:
    """Standard deviations and correlations. An entry with no variance is correlated with itself alone."""
    std = safe_sqrt(jnp.abs(jnp.diag(matrix)))
    divisor = jnp.where(std == 0, 1, std)
    return std, matrix / divisor[:, None] / divisor + jnp.diag(std == 0)
