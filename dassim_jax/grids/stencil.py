"""Values at points as weighted sums of a field's entries."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dassim_jax._arrays import sum_last
from dassim_jax._sharding import copied, device_count


class Stencil(NamedTuple):
    """Each point's value as a weighted sum of entries of the flattened field."""

    indices: Int[Array, "m s"]
    weights: Float[Array, "m s"]

    def apply(self, flat: Array) -> Array:
        """Along the last axis, in its precision."""
        return sum_last(flat[..., self.indices] * self.weights.astype(flat.dtype))

    def read(self, field: Array, shape: tuple[int, ...]) -> Array:
        """From a field whose last axes have this shape."""
        if device_count() == 1:
            return self.apply(field.reshape(*field.shape[: field.ndim - len(shape)], -1))
        indices, weights = (copied(x, field.size) for x in self)
        # Flattening a field that is sharded along an inner axis would gather it.
        nodes = copied(field[..., *jnp.unravel_index(indices, shape)], field.size)
        return copied(sum_last(nodes * weights.astype(field.dtype)), field.size)
