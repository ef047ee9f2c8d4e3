"""The orthonormal matrix nearest to a given one, from matrix products alone.

Unlike LAPACK's decompositions it batches and shards freely, and has a derivative where singular values repeat.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dassim_jax._arrays import for_any, matmul
from dassim_jax._blocks import by_rows
from dassim_jax._platform import platform

_MAX_STEPS = 100

_MAX_STRETCH = 1.66
"""Nearer to √3, a step would fold the largest singular value so close to zero that it loses digits."""


class _Loop(NamedTuple):
    u: Array
    gram: Array
    corner: Array | None
    low: Array
    error: Array
    steps: Array | int


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def polar(matrix: Float[Array, "m n"], least: float) -> Float[Array, "m n"]:
    """M (MᵀM)^(−½) for m ≥ n, by the scaled iteration of Newton and Schulz.

    `least` is a guess at the smallest singular value. A poor one only costs steps.
    """
    return _iterate(matrix, least, None)[0]


def _iterate(matrix: Array, least: ArrayLike, rhs: Array | None) -> tuple[Array, Array | None]:
    """The factor. For a positive definite H, it also finds 2X with H X + X H = rhs, the sign of [[H, rhs], [0, −H]]."""
    identity, tolerance = jnp.eye(matrix.shape[1], dtype=matrix.dtype), jnp.finfo(matrix.dtype).eps ** 0.5

    def step(loop: _Loop) -> _Loop:
        u, gram, corner, low, _, count = loop
        # The error bounds the singular values too, so the last step stretches nothing.
        error = jnp.max(jnp.sum(jnp.abs(gram - identity), axis=0))
        low = jnp.maximum(low, jnp.sqrt(jnp.maximum(1 - error, 0)))
        stretch = jnp.minimum(jnp.sqrt(3 / (1 + low + low**2)), _MAX_STRETCH)
        factor = stretch / 2 * (3 * identity - stretch**2 * gram)
        if corner is not None:
            corner = matmul(corner, factor) - stretch**3 / 2 * matmul(u, matmul(u, corner) - matmul(corner, u))
        u, low = matmul(u, factor), jnp.minimum(stretch * low * (3 - (stretch * low) ** 2) / 2, 1)
        return _Loop(u, _gram(u), corner, low, error, count + 1)

    def unfinished(loop: _Loop) -> Array:
        goes_on = (loop.error > tolerance) & (loop.steps < _MAX_STEPS)
        if platform().is_accelerator:
            # Under `vmap` all matrices then step together, and no pass over the batch holds the finished ones back.
            # A further step leaves a finished one as it is.
            return for_any(goes_on)
        return goes_on

    gram = _gram(matrix)
    bound = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(gram), axis=0)))
    corner, low = None if rhs is None else rhs / bound, jnp.minimum(least / bound, 1)
    start = _Loop(matrix / bound, gram / bound**2, corner, low, jnp.ones_like(bound), 0)
    end = jax.lax.while_loop(unfinished, step, start)
    return end.u, end.corner


def _gram(matrix: Array) -> Array:
    """MᵀM. A CPU multiplies small matrices faster if it first copies Mᵀ row by row."""
    if platform().is_accelerator:
        return matmul(matrix.T, matrix)
    return matmul(by_rows(matrix.T), matrix)


@polar.defjvp
def _(least: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With M = U H, dU = (dM − U dH) H⁻¹, where H dH + dH H = d(MᵀM)."""
    (matrix,), (change,) = primals, tangents
    u = polar(matrix, least)
    h = matmul(u.T, matrix)

    def solve(_: object, rhs: Array) -> Array:
        return cast(Array, _iterate(jax.lax.stop_gradient(h + h.T) / 2, least, rhs)[1]) / 2

    def sylvester(rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(lambda x: matmul(h, x) + matmul(x, h), rhs, solve, symmetric=True)

    # The part of dM within U's span only turns U. Taking that apart avoids a difference of large terms.
    within, inverse = matmul(u.T, change), sylvester(2 * jnp.eye(len(h), dtype=h.dtype))
    return u, matmul(u, sylvester(within - within.T)) + matmul(change - matmul(u, within), inverse)
