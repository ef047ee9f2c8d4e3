"""Cells anywhere on the sphere: a model's mesh, or a reduced Gaussian grid."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int
from scipy.spatial import ConvexHull, KDTree, QhullError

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

_SLACK = 0.02
"""As a share of a triangle."""

_GAP = 3
"""A triangle with an edge this many times as long as is usual at its corners spans a hole or a bay."""


class Unstructured(Searched):
    """A grid of shape (cells,), given by their latitudes and longitudes in degrees. Its points are pairs of those.

    Interpolation is linear within the triangles of the cells' Delaunay triangulation.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    _cells: Positions = eqx.field(repr=False)
    _rounding: float = eqx.field(static=True, repr=False)
    _triangles: Int[Array, "triangles 3"] = eqx.field(repr=False)

    def __init__(self, lat: ArrayLike, lon: ArrayLike):
        lat, lon = np.asarray(lat, float), np.asarray(lon, float)
        if lat.ndim != 1 or lat.shape != lon.shape or not np.all(np.isfinite(lon) & (np.abs(lat) <= 90.001)):
            raise InputError("Give lat and lon as two vectors of one length, in finite degrees. Are they swapped?")
        self.shape, points = lat.shape, np.column_stack([lat, lon])
        positions = on_sphere(points, np)
        triangles = _triangulate(positions)
        edges = np.linalg.norm(positions[triangles[:, 0]] - positions[triangles[:, 1]], axis=-1)
        self._cells, self._rounding = cell_positions(points, float(np.median(edges)) if len(edges) else np.inf)
        self._triangles = as_indices(triangles)

    def areas(self) -> np.ndarray:
        a, b, c = self._corners().swapaxes(0, 1)
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(np.ravel(self._triangles), np.repeat(thirds, 3), self.shape[0])

    def _search(self, points: Positions) -> Array:
        """The triangle that each point lies deepest in."""
        if is_traced((self, points)):
            corners = on_sphere(self._cells.rounded, jnp)[self._triangles]

            def deepest(block: Array) -> Array:
                return jnp.argmax(_shares(corners, block[:, None], jnp).min(axis=-1), axis=1).astype(jnp.int32)

            return map_blocks(deepest, jax.lax.stop_gradient(on_sphere(points.rounded, jnp)), 9 * len(corners))
        corners, targets = self._corners(), on_sphere(np.nan_to_num(points.whole(), posinf=0, neginf=0), np)
        tree, found, left = KDTree(corners.mean(axis=1)), np.zeros(len(targets), int), np.arange(len(targets))
        for count in (4, 32, 512):  # The centers of slender triangles can be far from a point in them.
            for rows in np.array_split(left, 1 + len(left) * count // 2**19):
                near = nearest(tree, targets[rows], min(count, len(corners)))[1]
                depth = _shares(corners[near], targets[rows, None], np).min(axis=-1)
                found[rows] = near[np.arange(len(rows)), np.argmax(depth, axis=1)]
            depth = _shares(corners[found[left]], targets[left], np).min(axis=-1)
            left = left[(depth < -1e-9) & (depth > -count)]
        return as_indices(found)

    @eqx.filter_jit
    def _locate(self, points: Positions, start: Array) -> tuple[Stencil, Array]:
        dtype = points.rounded.dtype
        finite = jnp.isfinite(points.rounded).all(axis=1) & (jnp.abs(points.rounded[:, 0]) <= 90)
        targets = points.zeroed(unless=finite[:, None]).take((slice(None), None))
        cells = self._triangles[start]
        corners = jax.tree.map(lambda part: part[cells].astype(dtype), jax.lax.stop_gradient(self._cells))
        shares = _shares_along(chords(corners, targets), jnp.array([0, 0, 1], dtype), jnp)
        return Stencil(cells, jnp.where(jnp.isfinite(shares), shares, 0)), finite & (shares.min(axis=1) >= -_SLACK)

    def _corners(self) -> np.ndarray:
        return on_sphere(self.points(), np)[np.asarray(self._triangles)]

    def _extent(self) -> str:
        (south, west), (north, east) = self.points().min(axis=0), self.points().max(axis=0)
        return f"latitudes {south:g} to {north:g} and longitudes {west:g} to {east:g}"


def _triangulate(positions: np.ndarray) -> np.ndarray:
    """On the sphere, Delaunay's triangles are the faces of the convex hull that have the center behind them."""
    try:
        hull = ConvexHull(positions / EARTH_RADIUS) if len(positions) > 3 else None
    except QhullError:
        hull = None
    if hull is None:
        raise InputError("The cells do not span an area. Give four or more that are not on one line.")
    triangles = hull.simplices[hull.equations[:, 3] < -0.1]
    longest = np.linalg.norm(positions[triangles] - positions[np.roll(triangles, 1, axis=1)], axis=-1).max(axis=1)
    usual = np.full(len(positions), np.inf)
    np.minimum.at(usual, triangles, longest[:, None])
    return triangles[longest <= _GAP * usual[triangles].max(axis=1)]


def _shares(corners: Any, target: Any, xp: Any) -> Any:
    """The weights of (..., 3, 3) corners whose sum lies on the ray to the target. On the far side they are −∞."""
    return _shares_along(corners - target[..., None, :], target, xp)


def _shares_along(offsets: Any, up: Any, xp: Any) -> Any:
    """`_shares` from the corners' offsets from the target, in metres, and the upward direction there."""
    offsets = offsets / EARTH_RADIUS
    volumes = xp.sum(xp.cross(xp.roll(offsets, -1, -2), xp.roll(offsets, -2, -2)) * up[..., None, :], axis=-1)
    total = xp.sum(volumes, axis=-1, keepdims=True)
    is_facing = (total != 0) & (xp.sum(offsets[..., 0, :] ** 2, axis=-1, keepdims=True) < 2)
    return xp.where(is_facing, volumes / xp.where(is_facing, total, 1), -np.inf)
