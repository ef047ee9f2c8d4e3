"""Horizontal derivatives on any grid of two axes, by centered differences."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dassim_jax._inputs import as_float
from dassim_jax.errors import InputError
from dassim_jax.grids.cartesian import Cartesian
from dassim_jax.grids.grid import Grid
from dassim_jax.grids.latlon import LatLon
from dassim_jax.grids.points import east_and_north, on_sphere
from dassim_jax.grids.transforms import period_of


class Differences(eqx.Module):
    """Winds are differenced as vectors in space, which takes care of the curvature and of a map's projection.

    Fields have shape (..., *grid.shape). A Cartesian grid's axes point north and east.
    """

    compass: Float[Array, "2 3 rows columns"]
    """The unit vectors toward the east and the north."""
    dual: Float[Array, "2 3 rows columns"]
    """The gradient of each axis's index."""
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, grid: Grid):
        if len(grid.shape) != 2 or min(grid.shape) < 3:
            raise InputError(f"The grid has shape {grid.shape}. Give the horizontal one, with 3 × 3 cells or more.")
        if isinstance(grid, Cartesian):
            self.periodic, everywhere = grid.periodic, np.ones((*grid.shape, 1, 1))
            compass, tangents = everywhere * np.eye(3)[[1, 0]], everywhere * np.diag([*grid.spacing, 0])[:2]
        else:
            self.periodic = False, isinstance(grid, LatLon) and period_of(grid.lon) == grid.shape[1]
            compass, positions = np.stack(east_and_north(grid.points(), np), axis=-2), on_sphere(grid.points(), np)
            tangents = np.stack([_difference(positions, axis, self.periodic[axis], np) for axis in range(2)], axis=-2)
        dual = np.linalg.pinv(tangents @ compass.mT @ compass, rcond=1e-8).mT
        self.compass, self.dual = (as_float(np.moveaxis(x, (0, 1), (2, 3)), "The grid") for x in (compass, dual))

    def divergence(self, u: Array, v: Array) -> Array:
        (east, north), dual = self._tables(u)
        wind = u[..., None, :, :] * east + v[..., None, :, :] * north
        return jnp.sum(dual[0] * self._along(wind, 0) + dual[1] * self._along(wind, 1), axis=-3)

    def vorticity(self, u: Array, v: Array) -> Array:
        return self.divergence(v, -u)

    def laplacian(self, field: Array) -> Array:
        compass, dual = self._tables(field)
        gradient = dual[0] * self._along(field, 0)[..., None, :, :] + dual[1] * self._along(field, 1)[..., None, :, :]
        return self.divergence(*(jnp.sum(direction * gradient, axis=-3) for direction in compass))

    def _along(self, field: Array, axis: int) -> Array:
        return _difference(field, axis - 2, self.periodic[axis], jnp)

    def _tables(self, like: Array) -> tuple[Array, Array]:
        return jax.lax.stop_gradient((self.compass.astype(like.dtype), self.dual.astype(like.dtype)))


def _difference(values: Any, axis: int, periodic: bool, xp: Any) -> Any:
    return (xp.roll(values, -1, axis) - xp.roll(values, 1, axis)) / 2 if periodic else xp.gradient(values, axis=axis)
