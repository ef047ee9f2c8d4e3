"""Loops that hold one block of a large computation at a time."""

import collections
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jaxtyping import Array, PyTree

from dassim_jax._arrays import row
from dassim_jax._layout import Layout
from dassim_jax._platform import platform
from dassim_jax._sharding import device_count

_DERIVATIVE_FACTOR = 3
"""A reverse derivative holds what it saved and its own arrays beside the function's, each about as large."""


def map_blocks(function: Callable[[Any], Array], rows: PyTree, width: int) -> Array:
    """Apply `function`, which works on `width` entries for each row, to one block of rows at a time.

    Blocks are computed again for a derivative, so that memory stays bounded there too. With several devices, each
    block takes as many rows from each one's share.
    """
    total = len(jax.tree.leaves(rows)[0])
    shards = math.gcd(total, device_count())
    count = total // shards
    blocks = math.ceil(count * width / platform().block_entries)
    if blocks <= 1:
        return function(rows)
    size = math.ceil(count / blocks)
    blocks = math.ceil(count / size)

    def split(leaf: Array) -> Array:
        rest = leaf.shape[1:]
        padding = [(0, 0), (0, blocks * size - count)] + [(0, 0)] * len(rest)
        padded = jnp.pad(leaf.reshape(shards, count, *rest), padding, mode="edge")
        return padded.reshape(shards, blocks, size, *rest).swapaxes(0, 1).reshape(blocks, shards * size, *rest)

    result = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, rows))
    rest = result.shape[2:]
    by_shard = result.reshape(blocks, shards, size, *rest).swapaxes(0, 1).reshape(shards, blocks * size, *rest)
    return by_shard[:, :count].reshape(total, *rest)


def map_basis(function: Callable[[Array], Array], size: int, dtype: Any, width: int) -> Array:
    """Stack `function` of each of the `size` unit vectors. It works on `width` entries for each."""
    of_units = jax.vmap(lambda i: function(jax.nn.one_hot(i, size, dtype=dtype)))
    return by_rows(map_blocks(of_units, jnp.arange(size), max(size, width)))


def by_rows(matrix: Array) -> Array:
    """The same matrix, held row by row up to here.

    A factorization wants it column by column. On a CPU, XLA would pass that order on to an FFT that made it, and fail.
    """
    return jax.lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)


def map_rows(function: Callable[[Any], PyTree], rows: PyTree, *, may_call_lapack: bool = False) -> PyTree:
    """Stack `function` of each row: one at a time on a CPU, and as many at once as fit on an accelerator.

    Args:
        function: Of one row. It should be work enough to keep a CPU busy, such as a product with B.
        rows: Arrays with a common first axis.
        may_call_lapack: Whether a user's code in the function may factor a matrix that differs from row to row. A CPU
            then takes one row at a time even in the accelerator's variant, as batched LAPACK calls can deadlock there.
    """
    at_once = _rows_at_once(function, rows)

    def one_at_a_time(rows: PyTree) -> PyTree:
        return jax.lax.map(function, rows)

    def in_batches(rows: PyTree) -> PyTree:
        if at_once == _row_count(rows):
            return jax.vmap(function)(rows)
        return jax.lax.map(function, rows, batch_size=at_once)

    if at_once == 1:
        return one_at_a_time(rows)
    if may_call_lapack:
        return jax.lax.platform_dependent(rows, cpu=one_at_a_time, default=in_batches)
    return in_batches(rows)


def sum_of_squares(function: Callable[[Array], PyTree], rows: Array, layout: Layout) -> PyTree:
    """Σ function(row)², entry by entry. A CPU holds one result at a time, and an accelerator as many as fit."""

    @jax.checkpoint
    def add_row(total: PyTree, one: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda t, x: t + x**2, total, function(one)), None

    @jax.checkpoint
    def add_batch(total: PyTree, batch: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda t, x: t + jnp.sum(x**2, axis=0), total, jax.vmap(function)(batch)), None

    at_once = _rows_at_once(function, rows)
    if at_once == 1:
        return jax.lax.scan(add_row, layout.zeros(), rows)[0]
    in_whole_batches = len(rows) - len(rows) % at_once
    batches = rows[:in_whole_batches].reshape(-1, at_once, *rows.shape[1:])
    total, _ = jax.lax.scan(add_batch, layout.zeros(), batches)
    if in_whole_batches < len(rows):
        total, _ = add_batch(total, rows[in_whole_batches:])
    return total


def _rows_at_once(function: Callable[[Any], PyTree], rows: PyTree) -> int:
    """One on a CPU. On an accelerator, as many as fit in a block's memory, with room for a derivative."""
    count = _row_count(rows)
    if not platform().is_accelerator or count <= 1:
        return 1
    needed = _DERIVATIVE_FACTOR * _peak_bytes(jax.make_jaxpr(function)(row(rows, 0)).jaxpr)
    fitting = int(platform().block_bytes // max(needed, 1))
    return max(min(fitting, count), 1)


def _row_count(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def _peak_bytes(program: Jaxpr) -> int:
    """The most memory that a program's own arrays take at once, if no operations are fused."""
    last_use = {}
    for step, equation in enumerate(program.eqns):
        last_use |= {x: step for x in [*equation.invars, *equation.outvars] if isinstance(x, Var)}
    last_use |= {x: len(program.eqns) for x in program.outvars if isinstance(x, Var)}

    freed_after = collections.Counter()
    held = 0
    peak = 0
    for step, equation in enumerate(program.eqns):
        for result in equation.outvars:
            held += _size(result)
            freed_after[last_use[result]] += _size(result)
        within = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + within)
        held -= freed_after[step]
    return peak


def _size(variable: Var) -> int:
    """In bytes. What is no array, such as a token, takes none."""
    if not isinstance(variable.aval, ShapedArray):
        return 0
    return variable.aval.size * variable.aval.dtype.itemsize
