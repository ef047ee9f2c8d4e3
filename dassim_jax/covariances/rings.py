"""A spherical covariance between scattered points, one ring of latitude at a time.

No field is stored, and each ring's Fourier sum and interpolation stay in the processor's cache.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import matmul, sum_last
from dassim_jax.grids import Harmonics
from dassim_jax.grids.stencil import Stencil

T = TypeVar("T")


class Rings(eqx.Module):
    """H S C Sᵀ Hᵀ, where S is the synthesis of some fields. A ring is a row, with its mirror image if it has one.

    Args:
        harmonics: S.
        spectrum, vertical: C, as `Spherical` has it.
        stencil: H, with indices into the flattened (fields, *grid.shape).
        fields: How many there are.
    """

    harmonics: Harmonics
    spectrum: Array
    vertical: Array | None
    order: Array
    """The points by their first ring, which is the order of `nodes` and `rings`."""
    nodes: Stencil
    """With indices into each node's own ring."""
    rings: Array
    spans: Array
    """For each ring, the first point that may touch it and the one after the last."""
    fields: int = eqx.field(static=True)

    def __init__(self, harmonics: Harmonics, spectrum: Array, vertical: Array | None, stencil: Stencil, fields: int):
        self.harmonics, self.spectrum, self.vertical, self.fields = harmonics, spectrum, vertical, fields
        (rows, columns), count = harmonics.grid.shape, harmonics._legendre.rings
        field, row, column = jnp.unravel_index(stencil.indices, (fields, rows, columns))
        is_image, has_weight = row >= count, stencil.weights != 0
        rings = jnp.where(is_image, rows - 1 - row, row)
        first, last = jnp.min(rings, 1, where=has_weight, initial=count), jnp.max(rings, 1, where=has_weight, initial=0)
        self.order, each = jnp.argsort(first), jnp.arange(count)
        starts = jnp.searchsorted(jax.lax.cummax(last[self.order]), each)
        self.spans = jnp.column_stack([starts, jnp.searchsorted(first[self.order], each, side="right")])
        nodes = Stencil((field * (1 + (rows > count)) + is_image) * columns + column, stencil.weights)
        self.nodes, self.rings = jax.tree.map(self._sorted, (nodes, rings))

    def __call__(self, vector: Array) -> Array:
        like = jax.ShapeDtypeStruct((self.harmonics.size, self.fields), vector.dtype)
        waves = self._spread(self._sorted(vector), jax.eval_shape(self.harmonics._band_sums, like))
        values = self._sample(self.harmonics._legendre.filtered(waves, self._mix))
        return jnp.zeros_like(vector).at[self.order].set(values[: len(vector)], unique_indices=True)

    def _mix(self, coefficients: Array, n: np.ndarray) -> Array:
        spectrum = self.spectrum.at[n].get(mode="fill", fill_value=0)
        if self.spectrum.ndim == 3:
            return jnp.einsum("mpnck,pnlk->mpncl", coefficients, spectrum, precision="highest")
        coefficients = coefficients * spectrum[..., None, None]
        return coefficients if self.vertical is None else matmul(coefficients, self.vertical.T)

    def _sample(self, waves: list[Array]) -> Array:
        def one_ring(ring: Array, values: Array) -> Array:
            field = self.harmonics._on_ring([_part(x, ring, 1, 2) for x in waves], ring).ravel()

            def add(start: Array, nodes: Stencil, values: Array) -> Array:
                sums = _part(values, start, self._batch) + sum_last(field[nodes.indices] * nodes.weights)
                return jax.lax.dynamic_update_slice_in_dim(values, sums, start, 0)

            return self._visit(ring, add, values)

        return jax.lax.fori_loop(0, len(self.spans), one_ring, jnp.zeros(len(self.rings), waves[0].dtype))

    def _spread(self, values: Array, like: list[jax.ShapeDtypeStruct]) -> list[Array]:
        """The adjoint of `_sample`. Autodiff's would pass over all the waves for each ring."""

        def add(start: Array, nodes: Stencil, field: Array) -> Array:
            return field.at[nodes.indices].add(nodes.weights * _part(values, start, self._batch)[:, None])

        def one_ring(ring: Array, waves: list[Array]) -> list[Array]:
            field, adjoint = jax.vjp(
                lambda own: self.harmonics._on_ring(own, ring).ravel(), [jnp.zeros_like(x[:, :, :1]) for x in waves]
            )
            (own,) = adjoint(self._visit(ring, add, jnp.zeros_like(field)))
            return [jax.lax.dynamic_update_slice_in_dim(x, y, ring, 2) for x, y in zip(waves, own, strict=True)]

        return jax.lax.fori_loop(0, len(self.spans), one_ring, jax.tree.map(jnp.zeros_like, like))

    def _visit(self, ring: Array, add: Callable[[Array, Stencil, T], T], total: T) -> T:
        """Pass the points that touch a ring to `add` in batches, with no weight on their other nodes."""
        (first, end), size = self.spans[ring], self._batch

        def one_batch(number: Array, total: T) -> T:
            start = first + number * size
            (indices, weights), rings = jax.tree.map(lambda x: _part(x, start, size), (self.nodes, self.rings))
            return add(start, Stencil(indices, jnp.where(rings == ring, weights, 0)), total)

        return jax.lax.fori_loop(0, (end - first + size - 1) // size, one_batch, total)

    def _sorted(self, by_point: Array) -> Array:
        """With zeros at the end, where the last batch may reach."""
        return jnp.pad(by_point[self.order], [(0, self._batch)] + [(0, 0)] * (by_point.ndim - 1))

    @property
    def _batch(self) -> int:
        return max(len(self.order) // (2 * self.harmonics._legendre.rings), 32)


def _part(array: Array, start: Array, size: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis)
