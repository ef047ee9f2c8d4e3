"""What every grid offers, and the observation operator that samples one."""

import abc
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dassim_jax._arrays import as_float, is_traced
from dassim_jax.errors import InputError
from dassim_jax.grids.neighbors import earlier_neighbors, earlier_on_curves

EDGE_RTOL = 2 * float(np.finfo(np.float32).eps)
"""A point this close to an edge, relative to the coordinates' size, is on it: files round to float32."""


class Stencil(NamedTuple):
    """Each point's value as a weighted sum of entries of the flattened field."""

    indices: Int[Array, "m s"]
    weights: Float[Array, "m s"]


class Grid(eqx.Module):
    """The geometry of a field. Methods that take `xp` work in NumPy on the host and in JAX in a trace."""

    shape: eqx.AbstractVar[tuple[int, ...]]

    @abc.abstractmethod
    def points(self) -> np.ndarray:
        """The position of every cell, with shape (*shape, dimensions)."""

    @abc.abstractmethod
    def stencil(self, points: Array) -> Stencil:
        """The interpolation to points inside the grid. It stays finite for any other point."""

    @abc.abstractmethod
    def _inside(self, points: Any, xp: Any) -> Any:
        """Whether each point lies in the grid."""

    @abc.abstractmethod
    def _embed(self, points: Any, xp: Any) -> Any:
        """Coordinates in which near points are near."""

    @abc.abstractmethod
    def _extent(self) -> str:
        """The region covered, in words."""

    def contains(self, points: ArrayLike) -> Any:
        """Whether each of the (m, dimensions) points can be interpolated to. NaN cannot."""
        points = self._as_points(points)
        return self._inside(points, jnp) if is_traced(points) else self._inside(np.asarray(points), np)

    def interpolator(
        self,
        points: ArrayLike,
        *,
        variable: Hashable | None = None,
        allow_outside: bool = False,
        neighbors: int = 10,
    ) -> "Interpolator":
        """The observation operator that interpolates a field linearly to points.

        Args:
            points: Positions of shape (m, dimensions), in the order of the grid's axes.
            variable: The key, index or attribute that picks the field out of a state with several.
            allow_outside: Accept points outside the grid, or NaN, for observations that will be masked.
                They yield NaN. Traced points cannot be checked, and always behave so.
            neighbors: How many nearby points each point is tied to in the preconditioner of `PSAS`.
                Zero skips the search, for an interpolator that only samples a field.
        """
        points = self._as_points(points)
        inside = self.contains(points)
        if is_traced(points):
            found = earlier_on_curves(self._embed(_finite(points), jnp), inside, neighbors)
            return Interpolator(points, found, self, variable)
        known = np.asarray(points)
        if not allow_outside and not inside.all():
            first = int(np.argmin(inside))
            raise InputError(
                f"{np.sum(~inside)} of {len(known)} points lie outside the grid, which covers {self._extent()}. "
                f"The first is point {first}, at {known[first].tolist()}. Check the order and units of the "
                "coordinates, or keep only the points where grid.contains(points) is true."
            )
        found = earlier_neighbors(self._embed(np.nan_to_num(known), np), inside, neighbors)
        return Interpolator(points, jnp.asarray(found), self, variable)

    def _as_points(self, points: ArrayLike) -> Array:
        array, dimensions = as_float(points, "points"), len(self.shape)
        if array.ndim == 1 and dimensions == 1:
            return as_float((array if is_traced(array) else np.asarray(array))[:, None], "points")
        if array.ndim != 2 or array.shape[1] != dimensions:
            raise InputError(
                f"points has shape {array.shape}, but this grid needs (m, {dimensions}): one row for each point. "
                "Join separate coordinates with numpy.column_stack."
            )
        return array


class Interpolator(eqx.Module):
    """Linear interpolation from a grid to points; see `Grid.interpolator`.

    It maps a field of shape (..., *grid.shape) to (..., m), and is differentiable in `points` too.
    """

    points: Float[Array, "m d"]
    neighbors: Int[Array, "m k"]
    grid: Grid = eqx.field(static=True)
    variable: Hashable | None = eqx.field(static=True)

    def field(self, state: PyTree) -> Any:
        """The part of the state that is interpolated."""
        key: Any = self.variable
        if key is None:
            return state
        try:
            return getattr(state, key) if isinstance(key, str) and not isinstance(state, Mapping) else state[key]
        except (AttributeError, LookupError) as error:
            raise InputError(f"The state has no variable {key!r}. Give the interpolator one that it has.") from error

    def stencil(self) -> Stencil:
        return self.grid.stencil(_finite(self.points))

    def __call__(self, state: PyTree) -> Array:
        field, shape = self.field(state), self.grid.shape
        if not hasattr(field, "shape"):
            raise InputError(
                f"An interpolator needs one array, but got a {type(field).__name__}. "
                "Name the field with grid.interpolator(points, variable=...)."
            )
        if field.shape[-len(shape) :] != shape:
            raise InputError(
                f"The field has shape {field.shape}, but the interpolator's grid has {shape}. "
                "Build the grid with the field's shape, in the same order of axes."
            )
        return self._interpolate(as_float(field, "The field"))

    @eqx.filter_jit
    def _interpolate(self, field: Array) -> Array:
        indices, weights = self.stencil()
        flat = field.reshape(*field.shape[: -len(self.grid.shape)], -1)
        values = jnp.sum(flat[..., indices] * weights.astype(field.dtype), axis=-1)
        return jnp.where(self.grid._inside(self.points, jnp), values, jnp.nan)


def _finite(points: Array) -> Array:
    return jnp.where(jnp.isfinite(points), points, 0)
