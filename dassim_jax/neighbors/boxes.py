"""Points in blocks that lie together, and the boxes around those. All of it can be traced.

Two points are at least as far apart as their blocks' boxes, so one comparison of boxes rules out thousands of pairs.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_WORD_BITS = 30
"""The bits of a 32-bit integer that a code may fill. The next one marks a point that is left out."""

_MANTISSA_BITS = 24
"""Single precision tells no more places apart along one axis."""


def in_blocks(points: Float[Array, "n d"], size: int, used: Bool[Array, " n"] | None = None) -> Int[Array, "b size"]:
    """The points' indices along a Z-order curve, cut into blocks. The last block is filled with n.

    Points that are not used, or not finite, come last.
    """
    count = len(points)
    is_placed = jnp.all(jnp.isfinite(points), axis=1)
    if used is not None:
        is_placed &= used
    coarse, fine = _z_code(jax.lax.stop_gradient(points), is_placed)
    coarse = jnp.where(is_placed, coarse, 2**_WORD_BITS)
    order = jax.lax.sort((coarse, fine, jnp.arange(count, dtype=jnp.int32)), num_keys=2)[2]
    return jnp.pad(order, (0, -count % size), constant_values=count).reshape(-1, size)


def _z_code(points: Array, is_placed: Array) -> tuple[Array, Array]:
    """The coordinates' bits in turns, in two words. One word could not resolve a cluster in a wide domain."""
    points = points[:, :_WORD_BITS]
    dimensions = points.shape[1]
    bits = min(_WORD_BITS // dimensions, _MANTISSA_BITS // 2)
    points = points - jnp.min(points, axis=0, where=is_placed[:, None], initial=jnp.inf)
    points = jnp.where(is_placed[:, None], points, 0)
    span = jnp.max(points)
    cells = (points / jnp.where(span > 0, span, 1) * (4**bits - 1)).astype(jnp.int32)

    def word(cells: Array) -> Array:
        bit = jnp.arange(bits, dtype=jnp.int32)[:, None]
        spread = [jnp.sum((axis >> bit & 1) << (bit * dimensions), axis=0, dtype=jnp.int32) for axis in cells.T]
        return functools.reduce(jnp.add, [own << i for i, own in enumerate(spread)])

    return word(cells >> bits), word(cells)


def boxes_around(
    points: Float[Array, "n d"], blocks: Int[Array, "b size"], used: Bool[Array, " n"] | None = None
) -> Float[Array, "2 d b"]:
    """The lower and upper corner of each block's used points. A block with none is infinitely far from any other."""
    counts = blocks < len(points)
    if used is not None:
        counts &= used[blocks]
    members = jax.lax.stop_gradient(points).T[:, blocks]
    # A point that is not finite must spoil what it would spoil among all pairs, so its box reaches everywhere.
    is_finite = jnp.all(jnp.isfinite(members), axis=0)
    lower = jnp.min(jnp.where(is_finite, members, -jnp.inf), axis=2, where=counts, initial=jnp.inf)
    upper = jnp.max(jnp.where(is_finite, members, jnp.inf), axis=2, where=counts, initial=-jnp.inf)
    return jnp.stack([lower, upper])


def squared_gaps(some: Float[Array, "2 d a"], others: Float[Array, "2 d b"]) -> Float[Array, "a b"]:
    """The least squared distance between each of some boxes and each of the others."""
    squares = []
    for axis in range(some.shape[1]):
        lower, upper = some[:, axis, :, None]
        gap = jnp.maximum(lower - others[1, axis], others[0, axis] - upper)
        squares.append(jnp.where(gap > 0, gap, 0) ** 2)
    return functools.reduce(jnp.add, squares)
