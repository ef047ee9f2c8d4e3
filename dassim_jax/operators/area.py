"""Means over areas: a catchment, or a satellite's footprint."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, PyTree
from scipy.spatial import KDTree

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float
from dassim_jax.errors import InputError
from dassim_jax.grids import Cartesian, Grid
from dassim_jax.grids.points import cartesian
from dassim_jax.grids.variables import field_on


class AreaMean(eqx.Module):
    """Maps a field of shape (..., *grid.shape) to its (..., m) means over regions, weighted by the cells' areas.

    Args:
        grid: The grid.
        regions: The share of each cell that lies in each region, such as True and False, with shape
            (m, *grid.shape), or as a SciPy sparse (m, cells) matrix.
        variable: The key, index or attribute that picks the field out of a state with several.
    """

    _regions: Array
    _cells: Array
    _weights: Array
    _count: int = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)
    variable: Hashable | None = eqx.field(static=True)

    def __init__(self, grid: Grid, regions: Any, *, variable: Hashable | None = None):
        areas = grid.areas().ravel()
        if not scipy.sparse.issparse(regions) and not is_traced(regions) and np.shape(regions)[1:] == grid.shape:
            regions = scipy.sparse.coo_array(np.asarray(regions, float).reshape(-1, areas.size))
        if not scipy.sparse.issparse(regions) or regions.shape[1] != areas.size:
            raise InputError(f"Give known regions with shape (m, {', '.join(map(str, grid.shape))}), even for one.")
        shares, self._count = scipy.sparse.coo_array(regions), int(regions.shape[0])
        weights = shares.data * areas[shares.col]
        totals = np.bincount(shares.row, weights, self._count)
        if not np.all(totals > 0) or np.any(weights < 0):
            raise InputError(
                f"Region {np.argmin(totals > 0)} holds no cell, or a share is negative. For an area smaller than a "
                "cell, use grid.interpolator."
            )
        self._regions, self._cells = jnp.asarray(shares.row, jnp.int32), jnp.asarray(shares.col, jnp.int32)
        self._weights, self._shape, self.variable = (
            as_float(weights / totals[shares.row], "regions"),
            grid.shape,
            variable,
        )

    @classmethod
    def around(
        cls, grid: Grid, points: ArrayLike, radius: ArrayLike, *, variable: Hashable | None = None
    ) -> "AreaMean":
        """Over the cells within a radius of each point: one for all, or one each, in metres on the sphere."""
        cells, centers = grid.points().reshape(-1, grid._dimensions), grid._as_points(points).whole()
        if isinstance(grid, Cartesian):
            # The tree wraps every axis, so a bounded one gets a period that nothing reaches around.
            spans = np.array(grid.shape) * grid.spacing
            periods = np.where(grid.periodic, spans, 4 * (spans + np.max(radius) + np.abs(centers - grid.origin).max()))
            tree, centers = KDTree(cells - cells[0], boxsize=periods), centers - grid.origin
        else:
            tree, centers = KDTree(cartesian(cells, sphere=True)), cartesian(centers, sphere=True)
        found = tree.query_ball_point(centers, np.asarray(radius, float))
        starts = np.cumsum([0, *map(len, found)])
        regions = scipy.sparse.csr_array((np.ones(starts[-1]), np.concatenate(found), starts), (len(found), len(cells)))
        return cls(grid, regions, variable=variable)

    def __call__(self, state: PyTree) -> Array:
        field = field_on(self._shape, state, self.variable)
        terms = field.reshape(*field.shape[: -len(self._shape)], -1)[..., self._cells] * self._weights.astype(
            field.dtype
        )
        return jax.ops.segment_sum(terms.T, self._regions, self._count).T
