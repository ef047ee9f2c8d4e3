"""A grid of quadrilaterals on the sphere, such as any map projection makes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.spatial import KDTree

from dassim_jax._arrays import is_traced
from dassim_jax._blocks import map_blocks
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._inputs import as_indices
from dassim_jax.errors import InputError
from dassim_jax.grids.points import on_sphere
from dassim_jax.grids.positions import Positions, chords
from dassim_jax.grids.searched import Searched, cell_positions
from dassim_jax.grids.stencil import Stencil
from dassim_jax.neighbors.nearest import nearest

_STEPS = 8
_SLACK = 0.02
"""In cells. A cell's edges are great circles, which a projection's are not quite."""


class Curvilinear(Searched):
    """A grid given by the latitude and longitude of each cell, in degrees. Its points are (latitude, longitude).

    Interpolation is bilinear in the grid's own two axes, so the seam and the poles need no care. An axis whose
    ends meet, as in a tripolar ocean, wraps around.

    Args:
        lat: The latitudes, with the grid's shape.
        lon: The longitudes, with the same shape.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    _cells: Positions = eqx.field(repr=False)
    _rounding: float = eqx.field(static=True, repr=False)

    def __init__(self, lat: ArrayLike, lon: ArrayLike):
        lat, lon = np.asarray(lat, float), np.asarray(lon, float)
        if lat.ndim != 2 or lat.shape != lon.shape or min(lat.shape) < 2 or not np.isfinite(lat + lon).all():
            raise InputError(
                f"lat has shape {lat.shape} and lon {lon.shape}. Give two arrays of finite degrees with one shape, "
                "2 × 2 or more. For two vectors, use grids.LatLon."
            )
        if np.abs(lat).max() > 90.001:
            raise InputError(f"lat reaches {np.abs(lat).max():g}°, beyond the pole. Are lat and lon swapped?")
        points = np.stack([lat, lon], axis=-1)
        positions = on_sphere(points, np)
        steps = [np.median(np.linalg.norm(np.diff(positions, axis=axis), axis=-1)) for axis in range(2)]
        self.shape = lat.shape
        self._cells, self._rounding = cell_positions(points, float(min(steps)))
        self.periodic = _ends_meet(positions), _ends_meet(positions.swapaxes(0, 1))

    def areas(self) -> np.ndarray:
        along_rows, along_columns = np.gradient(on_sphere(self.points(), np), axis=(0, 1))
        return np.linalg.norm(np.cross(along_rows, along_columns), axis=-1)

    def _search(self, points: Positions) -> Array:
        """The nearest cell. Where the grid folds onto itself, that may be on the wrong side, and the next are tried."""
        if not is_traced((self, points)):
            tree = KDTree(on_sphere(self.points(), np).reshape(-1, 3))
            first, *others = nearest(tree, on_sphere(np.nan_to_num(points.whole(), posinf=0, neginf=0), np), 4)[1].T
            for other in others if any(self.periodic) else []:
                with jax.ensure_compile_time_eval():
                    first = np.where(self._locate(points, as_indices(first))[1], first, other)
            return as_indices(first)
        cells = on_sphere(self._cells.rounded, jnp).reshape(-1, 3)

        def closest(block: Array) -> Array:
            return jnp.argmin(jnp.sum((block[:, None] - cells) ** 2, axis=-1), axis=1).astype(jnp.int32)

        return map_blocks(closest, jax.lax.stop_gradient(on_sphere(points.rounded, jnp)), len(cells))

    @eqx.filter_jit
    def _locate(self, points: Positions, start: Array) -> tuple[Stencil, Array]:
        """Newton's method for each point's position in cells, which walks from cell to cell as it goes."""
        dtype = points.rounded.dtype
        finite = jnp.isfinite(points.rounded).all(axis=1) & (jnp.abs(points.rounded[:, 0]) <= 90)
        targets = points.zeroed(unless=finite[:, None]).take((slice(None), None))
        wraps, sizes = np.array(self.periodic), np.array(self.shape, "int32")
        last = jnp.array(self.shape, dtype) - 1
        least, last = jnp.where(wraps, -jnp.inf, 0 * last), jnp.where(wraps, jnp.inf, last)
        nodes = jax.tree.map(lambda part: part.reshape(-1, 2).astype(dtype), jax.lax.stop_gradient(self._cells))

        def stencil(position: Array) -> Stencil:
            low = jnp.clip(jnp.floor(position), least, last - 1)
            (s, t), square = (position - low).T, np.array([[0, 0], [0, 1], [1, 0], [1, 1]], "int32")
            i, j = jnp.moveaxis((low.astype(jnp.int32)[:, None] + square) % sizes, -1, 0)
            corners = i * self.shape[1] + j
            return Stencil(corners, jnp.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t], axis=1))

        def offset(position: Array) -> Array:
            corners, weights = stencil(position)
            return jnp.sum(weights[..., None] * chords(nodes.take(corners), targets), axis=1)

        def step(position: Array) -> Array:
            miss, slope = jax.linearize(lambda at: offset(at)[:, :2], position)
            a, b = (slope(jnp.zeros_like(position).at[:, axis].set(1)) for axis in range(2))
            area = _cross(a, b)[:, None]
            move = jnp.column_stack([_cross(b, miss), _cross(miss, a)]) / jnp.where(area == 0, jnp.inf, area)
            return jnp.clip(position + jnp.clip(move, -2, 2), least - 1, last + 1)

        first = jnp.column_stack(jnp.divmod(start, self.shape[1])).astype(dtype)
        near = jax.lax.stop_gradient(jax.lax.fori_loop(0, _STEPS, lambda _, position: step(position), first))
        position = step(near)
        inside = (position >= least - _SLACK) & (position <= last + _SLACK) & (jnp.abs(position - near) <= _SLACK)
        is_this_side = jnp.linalg.norm(offset(near), axis=1) < EARTH_RADIUS
        return stencil(jnp.clip(position, least, last)), finite & inside.all(axis=1) & is_this_side

    def _extent(self) -> str:
        corners = self.points()[[0, 0, -1, -1], [0, -1, -1, 0]]
        return "the region between the corners " + ", ".join(f"({lat:.4g}, {lon:.4g})" for lat, lon in corners)


def _ends_meet(positions: np.ndarray) -> bool:
    """Whether the last row is a step before the first, and not on it, in most columns."""
    gap, step = (np.linalg.norm(positions[0] - positions[i], axis=-1) for i in (-1, 1))
    return len(positions) > 4 and bool(np.mean((gap < 1.5 * step) & (gap > 0.1 * step)) > 0.5)


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
