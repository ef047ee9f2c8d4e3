"""Loops that hold one block of a large computation at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._layout import Layout
from dassim_jax._platform import platform
from dassim_jax._sharding import device_count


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


def sum_of_squares(function: Callable[[Array], PyTree], rows: Array, layout: Layout) -> PyTree:
    """Σ function(row)², entry by entry, holding one result at a time."""

    @jax.checkpoint
    def accumulate(total: PyTree, row: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda t, x: t + x**2, total, function(row)), None

    return jax.lax.scan(accumulate, layout.zeros(), rows)[0]
