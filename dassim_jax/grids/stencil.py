"""Values at points as weighted sums of a field's entries."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dassim_jax._arrays import sum_last
from dassim_jax._sharding import copied, device_count


class Stencil(NamedTuple):
    """Each point's value as a weighted sum of a few entries of a flattened field."""

    indices: Int[Array, "m s"]
    """The entries that each point reads, along the last axis."""
    weights: Float[Array, "m s"]
    """The weight of each of those."""

    def apply(self, flat: Array) -> Array:
        """The sums, of a flat field along the last axis. The result is in the field's precision."""
        return sum_last(flat[..., self.indices] * self.weights.astype(flat.dtype))

    def read(self, field: Array, shape: tuple[int, ...]) -> Array:
        """The sums, of a field whose last axes have this shape. A sharded field stays so."""
        if device_count() == 1:
            return self.apply(field.reshape(*field.shape[: field.ndim - len(shape)], -1))
        indices, weights = (copied(x, field.size) for x in self)
        # Flattening a field that is sharded along an inner axis would gather it.
        nodes = copied(field[..., *jnp.unravel_index(indices, shape)], field.size)
        return copied(sum_last(nodes * weights.astype(field.dtype)), field.size)


def cells_of(indices: Array, shape: Sequence[int]) -> list[Array]:
    """The index along each axis of these entries of a flattened field.

    They must lie in it. That spares the checks of `jnp.unravel_index`, which take longer to compile than the rest.
    """
    cells = []
    for size in reversed(shape[1:]):
        outer = jax.lax.div(indices, jnp.asarray(size, indices.dtype))
        cells.append(indices - size * outer)
        indices = outer
    return [indices, *reversed(cells)]


def split_stencil(stencil: Stencil, edges: Sequence[int]) -> list[Stencil]:
    """One stencil into each stretch of the field between two edges. Entries outside a stretch have no weight in it."""
    parts = []
    for start, stop in itertools.pairwise(edges):
        within = (stencil.indices >= start) & (stencil.indices < stop)
        parts.append(Stencil(jnp.where(within, stencil.indices - start, 0), jnp.where(within, stencil.weights, 0)))
    return parts
