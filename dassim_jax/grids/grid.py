"""What every grid offers, and the observation operator that samples one."""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float
from dassim_jax._layout import Layout
from dassim_jax.errors import InputError, warn
from dassim_jax.grids.local import LocalOperator, place_in_state
from dassim_jax.grids.points import require_latitude_first
from dassim_jax.grids.positions import HARMFUL, HARMLESS, Positions
from dassim_jax.grids.stencil import Stencil
from dassim_jax.grids.variables import field_on
from dassim_jax.neighbors.earlier import earlier_neighbors, earlier_on_curves

EDGE_RTOL = 2 * float(np.finfo(np.float32).eps)
"""A point this close to an edge, relative to the coordinates' size, is on it: files round to float32."""


class Grid(eqx.Module):
    """The geometry of a field. Methods that take `xp` work in NumPy on the host and in JAX in a trace."""

    shape: eqx.AbstractVar[tuple[int, ...]]
    _is_flat: ClassVar[bool] = False

    @abc.abstractmethod
    def points(self) -> np.ndarray:
        """The position of every cell, with shape (*shape, dimensions)."""

    @abc.abstractmethod
    def areas(self) -> np.ndarray:
        """The size of every cell, in m² on the sphere."""

    @abc.abstractmethod
    def _stencil(self, points: Positions) -> Stencil:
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

    @abc.abstractmethod
    def _rounding_in_cells(self, dtype: Any) -> float:
        """By what share of a cell a position may move when it is rounded to this precision."""

    def _search(self, points: Positions) -> Array | None:
        """Where `_locate` starts, on a grid that has to be searched. Known points are found on the host."""
        return None

    def _locate(self, points: Positions, start: Any) -> tuple[Stencil, Array]:
        """The stencil, and whether each point lies in the grid."""
        return self._stencil(points.zeroed(unless=jnp.isfinite(points.rounded))), self._inside(points.rounded, jnp)

    def contains(self, points: ArrayLike) -> Any:
        """Whether each of the (m, dimensions) points can be interpolated to. NaN cannot."""
        return self._contains(self._as_points(points))

    def _contains(self, points: Positions) -> Any:
        if not points.is_known:
            return self._inside(points.rounded, jnp)
        # Without remainders, the host has to round as the interpolator does, to agree with it at the edges.
        return self._inside(np.asarray(points.rounded) if points.remainder is None else points.whole(), np)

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
        positions = self._as_points(points)
        inside = self._contains(positions)
        self._warn_if_rounded(points, positions.rounded.dtype)
        if is_traced(inside):
            found = earlier_on_curves(self._embed(_finite(positions.rounded), jnp), inside, neighbors)
            return Interpolator(positions.rounded, found, self, variable, self._search(positions), positions.remainder)
        known = positions.whole()
        if not allow_outside and not inside.all():
            first = int(np.argmin(inside))
            raise InputError(
                f"{np.sum(~inside)} of {len(known)} points lie outside the grid, which covers {self._extent()}. "
                f"The first is point {first}, at {known[first].tolist()}. {self._likely_slip(known)}"
            )
        self._check_units(known)
        found = earlier_neighbors(self._embed(np.nan_to_num(known), np), inside, neighbors)
        start = self._search(positions)
        return Interpolator(positions.rounded, jnp.asarray(found), self, variable, start, positions.remainder)

    def _warn_if_rounded(self, given: Any, dtype: Any) -> None:
        """Warn of points that had lost their digits before they came here."""
        is_single = getattr(given, "dtype", None) == np.float32
        if is_single and (share := self._rounding_in_cells(dtype)) > HARMFUL:
            warn(
                f"The points are in float32, which places them only to {share:.2g} of a cell of this grid. Give them "
                "as a NumPy array of float64, or count the grid and the points from an origin nearby."
            )

    @property
    def _dimensions(self) -> int:
        """The number of a point's coordinates."""
        return len(self.shape)

    def _likely_slip(self, points: np.ndarray) -> str:
        """A remedy for points outside the grid."""
        order = "the order of the grid's axes" if self._is_flat else "the order (latitude, longitude)"
        if np.all(self.contains(points[:, ::-1])):
            return f"All would lie inside with their columns swapped: give them in {order}."
        if self._is_flat and np.all(self.contains(points / 1e3)) and not np.all(self.contains(points / 30)):
            return (
                "All would lie inside at a thousandth: is the grid in km, and are the points in metres? Use one unit."
            )
        return (
            f"Give the coordinates in {order} and in the grid's units, or keep only the points where "
            "grid.contains(points) is true."
        )

    def _check_units(self, points: np.ndarray) -> None:
        """Warn of points that lie inside, but only just as they would in another unit."""

    def _as_points(self, points: ArrayLike) -> Positions:
        """The points with shape (m, dimensions), and with their remainders if this grid is fine enough to need them."""
        rounded = self._rounded(points)
        if self._rounding_in_cells(rounded.dtype) <= HARMLESS:
            return Positions(rounded)
        return Positions.split(points, rounded)

    def _rounded(self, points: ArrayLike) -> Array:
        if not self._is_flat:
            require_latitude_first(points)
        array, dimensions = as_float(points, "points"), self._dimensions
        if array.ndim == 1 and dimensions == 1:
            return as_float((array if is_traced(array) else np.asarray(array))[:, None], "points")
        if array.ndim != 2 or array.shape[1] != dimensions:
            raise InputError(
                f"points has shape {array.shape}, but this grid needs (m, {dimensions}): one row for each point. "
                "Join separate coordinates with numpy.column_stack."
            )
        return array


class Interpolator(LocalOperator):
    """Linear interpolation from a grid to points; see `Grid.interpolator`.

    It maps a field of shape (..., *grid.shape) to (..., m), and is differentiable in `points` too.
    """

    points: Float[Array, "m d"]
    _neighbors: Int[Array, "m k"]
    grid: Grid
    variable: Hashable | None = eqx.field(static=True)
    _start: Array | None = eqx.field(repr=False)
    _remainder: Array | None = eqx.field(repr=False, default=None)
    """What rounding took off the points, on a grid that is fine enough for that to matter."""

    @eqx.filter_jit
    def _located(self) -> tuple[Stencil, Array]:
        """The stencil, and whether each point lies in the grid. One that does not gets the mean of a cell."""
        (indices, weights), inside = self.grid._locate(Positions(self.points, self._remainder), self._start)
        return Stencil(indices, jnp.where(inside[:, None], weights, 1 / weights.shape[1])), inside

    def _earlier_neighbors(self) -> Array:
        return self._neighbors

    def _stencil_in(self, layout: Layout) -> Stencil | None:
        start, shape = place_in_state(layout, self.variable)
        if shape != self.grid.shape:
            return None
        (indices, weights), inside = self._located()
        return Stencil(start + indices, jnp.where(inside[:, None], weights, 0))

    def __call__(self, state: PyTree) -> Array:
        return self._interpolate(field_on(self.grid.shape, state, self.variable))

    @eqx.filter_jit
    def _interpolate(self, field: Array) -> Array:
        stencil, inside = self._located()
        return jnp.where(inside, stencil.read(field, self.grid.shape), jnp.nan)


def _finite(points: Array) -> Array:
    return jnp.where(jnp.isfinite(points), points, 0)
