"""Many small symmetric positive definite systems at once."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dassim_jax._arrays import sum_last
from dassim_jax._platform import platform
from dassim_jax.solvers.factorizations import SPOILED_PIVOT, resolved_cholesky, solve_factored

_PANEL = 5
"""The rows that are worked on together. Only what lies on or right of their diagonal block is ever read."""

_MAX_PANELS = 4

Entries = Callable[[slice, slice], Float[Array, "rows columns batch"]]


def solve_each(entries: Entries, rhs: Float[Array, "k batch"]) -> Float[Array, "k batch"]:
    """`entries(rows, columns)` is that part of each matrix. One that is not clearly definite gives NaN.

    The batch comes last, so that each step of a CPU's elimination works on whole vectors, which stay in its cache. On
    an accelerator each such step would be a pass over memory, so it takes one batched Cholesky factorization.
    """
    whole = slice(None)
    solve = _factor if platform().is_accelerator else _eliminate
    return jax.lax.custom_linear_solve(
        lambda x: jnp.sum(entries(whole, whole) * x, axis=1), rhs, lambda _, b: solve(entries, b), symmetric=True
    )


def _factor(entries: Entries, rhs: Array) -> Array:
    roots = jax.vmap(resolved_cholesky, in_axes=2)(entries(slice(None), slice(None)))
    return jax.vmap(solve_factored, in_axes=(0, 1), out_axes=1)(roots, rhs)


def _eliminate(entries: Entries, rhs: Array) -> Array:
    """Block elimination, with Gauss and Jordan's within each panel, and back substitution between them."""
    size, done = len(rhs), []
    width = max(_PANEL, -(-size // _MAX_PANELS))

    def step(least: Array, j: Array, table: Array) -> Array:
        row = table[j] / jnp.where(table[j, j] > least[j], table[j, j], jnp.nan)
        return jnp.where((jnp.arange(len(table)) == j)[:, None, None], row, table - table[:, j, None] * row)

    for start in range(0, size, width):
        rows = slice(start, start + width)
        table = jnp.concatenate([entries(rows, slice(start, None)), rhs[rows, None]], axis=1)
        count, columns = table.shape[:2]
        diagonal = jnp.stack([table[j, j] for j in range(count)])
        least_pivots = SPOILED_PIVOT * jnp.finfo(table.dtype).eps * diagonal
        for before, after in done:
            table -= sum_last(jnp.moveaxis(before[:, -columns:][:, :count, None] * after[:, None, -columns:], 0, -1))
        done.append((table, jax.lax.fori_loop(0, count, functools.partial(step, least_pivots), table)))
    solution = rhs[:0]
    for _, rows in reversed(done):
        solution = jnp.concatenate([rows[:, -1] - jnp.sum(rows[:, len(rows) : -1] * solution, axis=1), solution])
    return solution
