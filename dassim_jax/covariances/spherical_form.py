"""A `Spherical` covariance between two places."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import safe_sqrt
from dassim_jax.covariances.kernel_covariance import in_position_units
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.grids import LatLon
from dassim_jax.grids.points import on_sphere
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel


class _Sites(NamedTuple):
    """Places, each with the two rows of the vertical matrix that it lies between, and its std on them."""

    position: Array
    rows: Array
    std: Array


class SphericalForm(Pointwise):
    """The kernel of the chord, times the covariance between the fields. It ignores the truncation."""

    grid: LatLon = eqx.field(static=True)
    kernel: Kernel
    vertical: Array | None
    std: Array
    """At each entry of the flattened state."""
    field_rows: Array
    """For each field of the flattened state, its row in `vertical`."""

    def features(self, stencil: Stencil) -> _Sites:
        indices, weights = stencil
        field, cell = jnp.divmod(indices, math.prod(self.grid.shape))
        i, j = jnp.divmod(cell, self.grid.shape[1])
        lat = jnp.asarray(self.grid.lat, weights.dtype)[i]
        lon = jnp.asarray(self.grid.lon, weights.dtype)[j]
        position = jnp.sum(weights[..., None] * on_sphere(jnp.stack([lat, lon], axis=-1), jnp), axis=-2)
        row = self.field_rows[field]
        on_first = row == row[..., :1]
        std = weights * self.std[indices]
        stds = jnp.stack([jnp.sum(std * on_first, -1), jnp.sum(std * ~on_first, -1)], axis=-1)
        return _Sites(position, jnp.stack([row[..., 0], row[..., -1]], axis=-1), stds)

    def between(self, a: _Sites, b: _Sites) -> Array:
        horizontal = self.kernel.across([a.position[..., i] - b.position[..., i] for i in range(3)])
        if self.vertical is None:
            return a.std[..., 0] * b.std[..., 0] * horizontal
        pairs = [(i, j) for i in range(2) for j in range(2)]
        terms = [a.std[..., i] * b.std[..., j] * self.vertical[a.rows[..., i], b.rows[..., j]] for i, j in pairs]
        return horizontal * sum(terms)

    def coordinates(self, features: _Sites) -> Array:
        """In lengths. Two neighboring fields lie as far apart as two places with their correlation would."""
        horizontal = features.position / self.kernel.length
        if self.vertical is None:
            return horizontal
        std = safe_sqrt(jnp.diag(self.vertical))
        correlation = jnp.nan_to_num(jnp.diag(self.vertical, 1) / std[1:] / std[:-1])
        heights = jnp.cumulative_sum(safe_sqrt(2 - 2 * correlation), include_initial=True)
        return jnp.column_stack([horizontal, jnp.mean(heights[features.rows], axis=-1)])

    @property
    def _is_exact(self) -> bool:
        return False

    def _metric_coordinates(self, features: _Sites) -> Array:
        return in_position_units(self.coordinates(features), self.kernel)
