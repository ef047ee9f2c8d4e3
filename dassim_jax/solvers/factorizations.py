"""Dense factorizations and triangular solves that are safe under `vmap`. The package calls LAPACK only through these.

On the CPU, JAX spreads a batched LAPACK call over its pool of threads, and waits for it in one of those threads. Two
such calls at once can each wait for the other's thread forever. So there a batch is factored one matrix at a time,
which LAPACK's own threads still share. Other devices keep the batched call.

JAX's own derivative rules would bring batched calls back, so each function has its rule here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dassim_jax._arrays import matmul

SPOILED_PIVOT = 10
"""A pivot of fewer rounding errors than this has no correct digit."""


def one_at_a_time(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A function of one matrix that `vmap` turns into a loop on the CPU. It has no derivative: give it a constant."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def _(_size: int, _is_batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        results = _over_batch(looped, function, matrices)
        return results, jax.tree.map(lambda _: True, results)

    return looped


def _over_batch(looped: Callable[..., Any], plain: Callable[..., Any], *batches: Array) -> Any:
    """Apply a function along the first axis: as `looped` in a loop on the CPU, and as `plain` at once elsewhere."""

    def in_a_loop(*batches: Array) -> Any:
        return jax.lax.map(lambda one: looped(*one), batches)

    return jax.lax.platform_dependent(*batches, cpu=in_a_loop, default=jax.vmap(plain))


@jax.custom_jvp
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular L with LLᵀ = matrix. It is NaN if the matrix is not positive definite."""
    return one_at_a_time(jnp.linalg.cholesky)(matrix)


@jax.custom_jvp
def symmetric_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`cholesky` of a matrix that is symmetric by its formula, of which only one triangle is read.

    Transposed, it is already in the order that LAPACK wants. Reordering it takes longer than evaluating a kernel.
    """
    return one_at_a_time(lambda x: jax.lax.linalg.cholesky(x.T, symmetrize_input=False))(matrix)


def _cholesky_rule(
    factor: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and half the diagonal (Murray, 2016)."""
    (matrix,), (change,) = primals, tangents
    root = factor(matrix)
    symmetric = (change + change.T) / 2
    whitened = solve_lower(root, solve_lower(root, symmetric).T)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return root, matmul(root, jnp.tril(whitened) / (1 + identity))


cholesky.defjvp(functools.partial(_cholesky_rule, cholesky))
symmetric_cholesky.defjvp(functools.partial(_cholesky_rule, symmetric_cholesky))


def least_pivot(root: Float[Array, "n n"], diagonal: Array | None = None) -> Array:
    """The smallest share of a diagonal entry of LLᵀ that the rows before it leave, in units of the rounding error.

    A solve with L loses to rounding about the inverse of this. Giving the `diagonal` of LLᵀ saves a pass over L.
    """
    shares = jnp.diag(root) ** 2 / (jnp.sum(root**2, axis=1) if diagonal is None else diagonal)
    return jax.lax.stop_gradient(jnp.min(shares, initial=1)) / jnp.finfo(root.dtype).eps


def resolved_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`symmetric_cholesky`, which is NaN also where rounding alone has kept the matrix positive definite."""
    root = symmetric_cholesky(matrix)
    return root * jnp.where(least_pivot(root) > SPOILED_PIVOT, 1, jnp.nan).astype(root.dtype)


def solve_lower(lower: Float[Array, "n n"], rhs: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ rhs, or L⁻ᵀ rhs, for a vector or the columns of a matrix. Only L's lower triangle is read."""
    dtype = jnp.result_type(lower, rhs)
    lower = lower.astype(dtype)

    def multiply(x: Array) -> Array:
        triangle = jnp.tril(lower)
        return matmul(triangle.T if transposed else triangle, x)

    return jax.lax.custom_linear_solve(
        multiply,
        rhs.astype(dtype),
        solve=lambda _, x: _substitution(transposed)(lower, x),
        transpose_solve=lambda _, x: _substitution(not transposed)(lower, x),
    )


@functools.cache
def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    """Forward or back substitution, with a rule for `vmap`."""

    def plain(lower: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(lower, rhs, lower=True, trans=int(transposed))

    looped = jax.custom_batching.custom_vmap(plain)

    @looped.def_vmap
    def _(size: int, is_batched: list[bool], lower: Array, rhs: Array) -> tuple[Array, bool]:
        if not is_batched[0]:  # One call solves for all the right-hand sides, as further columns.
            columns = jnp.moveaxis(rhs, 0, -1)
            solved = looped(lower, jax.lax.collapse(columns, 1))
            return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True
        if not is_batched[1]:
            rhs = jnp.broadcast_to(rhs, (size, *rhs.shape))
        return _over_batch(looped, plain, lower, rhs), True

    return looped


def solve_factored(root: Float[Array, "n n"], rhs: Array) -> Array:
    """(LLᵀ)⁻¹ rhs, from the Cholesky factor L."""
    return solve_lower(root, solve_lower(root, rhs), transposed=True)


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for a lower triangular L."""
    return solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))


def invert_definite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a positive definite matrix. It is NaN for any other."""
    inverse_root = invert_lower(cholesky(matrix))
    return matmul(inverse_root.T, inverse_root)


@jax.custom_jvp
def qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """Q with orthonormal columns and an upper triangular R, with QR = matrix. Its derivative needs full column rank."""
    return one_at_a_time(lambda x: tuple(jnp.linalg.qr(x)))(matrix)


@qr.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Qᵀ dA R⁻¹ is the sum of the antisymmetric Qᵀ dQ and the upper triangular dR R⁻¹, which tells each."""
    (matrix,), (change,) = primals, tangents
    q, r = qr(matrix)
    scaled = solve_lower(r.T, change.T).T
    within = matmul(q.T, scaled)
    below = jnp.tril(within, -1)
    upper = within - below + below.T
    return (q, r), (scaled - matmul(q, upper), matmul(upper, r))


@jax.custom_jvp
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """A symmetric matrix's rising eigenvalues, and its eigenvectors as columns."""
    return one_at_a_time(lambda x: tuple(jnp.linalg.eigh(x)))(matrix)


@eigh.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """First-order perturbation theory. Eigenvectors whose eigenvalues coincide are not turned into each other."""
    (matrix,), (change,) = primals, tangents
    values, vectors = eigh(matrix)
    rotated = matmul(vectors.T, matmul((change + change.T) / 2, vectors))
    gaps = values - values[:, None]
    inverse_gaps = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diag(rotated), matmul(vectors, inverse_gaps * rotated))
