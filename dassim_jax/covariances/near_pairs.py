"""A product with a matrix between sites that leaves out the blocks of pairs which are too far apart to matter."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul, row
from dassim_jax.neighbors.earlier import z_codes

_ROWS, _COLUMNS, _AT_ONCE = 256, 32, 16
"""The sites in a block of rows and in one of columns, and how many of the latter are evaluated together."""


class Sited(NamedTuple):
    sites: PyTree
    places: list[Array]
    """As from `Pointwise._within_reach`."""


def near_product(block: Callable[[PyTree, PyTree], Array], rows: Sited, columns: Sited, vector: Array) -> Array:
    """`block(rows.sites, columns.sites) @ vector`, in a time that follows the number of near pairs."""
    (own, own_boxes), (others, boxes) = _in_blocks(rows.places, _ROWS), _in_blocks(columns.places, _COLUMNS)
    # What fills the last block has no weight, and neither has one more block, which fills the last evaluation.
    others, count = jnp.vstack([others, jnp.full_like(others[:1], len(vector))]), len(others)
    sites, values = row(columns.sites, others), vector.at[others].get(mode="fill", fill_value=0)

    def some_rows(chosen: tuple[Array, list[Array]]) -> Array:
        is_near, mine = functools.reduce(jnp.logical_or, map(_touch, chosen[1], boxes)), row(rows.sites, chosen[0])
        (near,) = jnp.nonzero(is_near, size=count + _AT_ONCE, fill_value=count)

        def add(step: Array, total: Array) -> Array:
            blocks = jax.lax.dynamic_slice_in_dim(near, step * _AT_ONCE, _AT_ONCE)
            theirs, weights = jax.tree.map(lambda x: x[blocks].reshape(-1, *x.shape[2:]), (sites, values))
            return total + matmul(block(mine, theirs), weights)

        steps = (jnp.sum(is_near) + _AT_ONCE - 1) // _AT_ONCE
        return jax.lax.fori_loop(0, steps, add, jnp.zeros((_ROWS, *vector.shape[1:]), vector.dtype))

    result = jnp.zeros((len(rows.places[0]), *vector.shape[1:]), vector.dtype)
    return result.at[own].set(jax.lax.map(some_rows, (own, own_boxes)), mode="drop")


def _in_blocks(places: list[Array], size: int) -> tuple[Array, list[Array]]:
    """(blocks, size) indices of sites that lie together, padded with their count, and each block's two corners."""
    order, count = jnp.argsort(z_codes(places[0])), len(places[0])
    blocks, filled = (
        jnp.pad(order, (0, -count % size), constant_values=x).reshape(-1, size) for x in (count, order[-1])
    )
    return blocks, [jnp.stack([x[filled].min(axis=1), x[filled].max(axis=1)], axis=1) for x in places]


def _touch(box: Array, boxes: Array) -> Array:
    """Whether they come within 1 of each other. A position that is not finite counts as near."""
    gaps = jnp.maximum(jnp.maximum(box[0] - boxes[:, 1], boxes[:, 0] - box[1]), 0)
    return ~(jnp.sum(gaps**2, axis=1) > 1)
