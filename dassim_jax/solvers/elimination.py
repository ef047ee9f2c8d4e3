"""Many small symmetric positive definite systems at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_PANEL = 5
"""The rows that are eliminated before the work moves on to the smaller matrix that is left."""

_MAX_PANELS = 4


def solve_each(matrices: Float[Array, "k k batch"], rhs: Float[Array, "k batch"]) -> Float[Array, "k batch"]:
    """The batch comes last, so that each step works on whole vectors. A matrix that is not definite gives NaN."""
    return jax.lax.custom_linear_solve(
        lambda x: jnp.sum(matrices * x, axis=1), rhs, lambda _, rhs: _eliminate(matrices, rhs), symmetric=True
    )


def _eliminate(matrices: Array, rhs: Array) -> Array:
    """Gauss and Jordan's elimination within each panel, and back substitution between them."""
    size = len(rhs)
    width, table, finished = max(_PANEL, -(-size // _MAX_PANELS)), jnp.concatenate([matrices, rhs[:, None]], 1), []

    def step(j: Array, table: Array) -> Array:
        row = table[j] / jnp.where(table[j, j] > 0, table[j, j], jnp.nan)
        return jnp.where((jnp.arange(len(table)) == j)[:, None, None], row, table - table[:, j, None] * row)

    for _ in range(0, size, width):
        table = jax.lax.fori_loop(0, min(width, len(table)), step, table)
        finished.append(table[:width, min(width, len(table)) :])
        table = table[width:, width:]
    solution = rhs[:0]
    for rows in reversed(finished):
        solution = jnp.concatenate([rows[:, -1] - jnp.sum(rows[:, :-1] * solution, axis=1), solution])
    return solution
