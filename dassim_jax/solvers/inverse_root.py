"""The inverse square root of a well-conditioned matrix, from matrix products alone. It has no derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dassim_jax._arrays import for_any, matmul
from dassim_jax._platform import platform


class _Iterate(NamedTuple):
    root: Array
    """X, which tends to A^(−½)."""
    remainder: Array
    """X A X, which tends to I."""
    low: Array
    """Its eigenvalues lie between the square of this and 1."""


def inverse_root(matrix: Float[Array, "n n"], largest: Array, limit: float) -> Float[Array, "n n"]:
    """A^(−½), by the scaled iteration of Newton and Schulz in its coupled form.

    Args:
        matrix: A symmetric A with no eigenvalue below 1.
        largest: A bound on its eigenvalues. The result's error is about this many roundings.
        limit: What `largest` is known not to exceed. An accelerator always takes the steps that this would need,
            since it would wait after each one to learn whether another follows.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    # Each step squares the error, and one more follows the loop.
    tolerance = float(jnp.finfo(matrix.dtype).eps) ** 0.5

    def factor(now: _Iterate) -> Array:
        stretch = _stretch(now.low)
        return stretch / 2 * (3 * identity - stretch**2 * now.remainder)

    def step(now: _Iterate) -> _Iterate:
        change = factor(now)
        return _Iterate(matmul(now.root, change), matmul(change, matmul(change, now.remainder)), _raised(now.low))

    low = largest**-0.5
    start = _Iterate(low * identity, matrix / largest, low)
    if platform().is_accelerator:
        last = jax.lax.fori_loop(0, _steps(limit**-0.5, tolerance), lambda _, now: step(now), start)
    else:
        last = jax.lax.while_loop(lambda now: for_any(1 - now.low > tolerance), step, start)
    return matmul(last.root, factor(last))


def _stretch(low: Any) -> Any:
    """The scale with which a step takes both ends of the interval to the same value. That narrows it fastest."""
    return (3 / (1 + low + low**2)) ** 0.5


def _raised(low: Any) -> Any:
    """The interval's lower end after one step."""
    stretched = _stretch(low) * low
    return stretched * (3 - stretched**2) / 2


def _steps(low: float, tolerance: float) -> int:
    """How many steps bring the interval's lower end this close to 1."""
    count = 0
    while 1 - low > tolerance:
        low = _raised(low)
        count += 1
    return count
