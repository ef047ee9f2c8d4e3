"""A kernel evaluated between arbitrary points."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from dassim_jax._arrays import is_traced, matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._derivatives import Function, self_adjoint
from dassim_jax._inputs import as_float
from dassim_jax._layout import Layout, ravel
from dassim_jax._sharding import device_count
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.kernel_covariance import (
    KernelCovariance,
    Sites,
    in_units,
    reach,
    require_kernel,
    require_std,
)
from dassim_jax.covariances.length_checks import check_between
from dassim_jax.covariances.near_pairs import Sited, near_product
from dassim_jax.errors import InputError
from dassim_jax.grids import Cartesian, Grid
from dassim_jax.grids.points import in_space, require_latitude_first
from dassim_jax.kernels import Kernel

_MANY_PAIRS = 2**28
"""From here on, sorting the sites costs little beside evaluating every pair."""


class BetweenSites(Covariance):
    """A covariance that is evaluated between each pair of its sites, block by block."""

    def as_product(self) -> Function:
        sites = entry_sites(self)
        return lambda state: self._layout.unravel(cross_product(self, sites, sites, ravel(state)))

    def to_dense(self) -> Array:
        self._require_dense_fits()
        return cross_block(self, entry_sites(self), entry_sites(self))

    @property
    def _has_exact_sites(self) -> bool:
        return True

    @property
    def _is_pairwise(self) -> bool:
        return True


class Pairwise(KernelCovariance, BetweenSites):
    """σᵢ σⱼ k(xᵢ − xⱼ) between any points, evaluated block by block and never stored.

    A large product leaves out the pairs whose correlation is below 1e-13, though its derivative visits all n². With
    interpolated observations, `PSAS` and `OI` visit only those of a cell with an observed one. Prefer `Stationary` on
    an evenly spaced grid. It has no square root of its own.

    Args:
        points: A grid, or positions of shape (..., dimensions). The state has the leading shape.
        kernel: The correlation.
        std: One standard deviation, or one for each point.
        sphere: The positions are (latitude, longitude) in degrees, as those of a grid on the sphere are. Distance
            is then the chord in metres, which keeps every kernel positive definite.
        heights: The height of each point.
        vertical: A kernel of the difference in height, which multiplies `kernel`. Give it with `heights`.
    """

    positions: Float[Array, "*shape d"]
    heights: Float[Array, "*shape"] | None
    vertical: Kernel | None

    def __init__(
        self,
        points: Grid | ArrayLike,
        kernel: Kernel,
        std: ArrayLike = 1.0,
        *,
        sphere: bool = False,
        heights: ArrayLike | None = None,
        vertical: Kernel | None = None,
    ):
        if isinstance(points, Cartesian) and any(points.periodic):
            raise InputError("Pairwise does not wrap around. Use covariances.Stationary on a periodic grid.")
        sphere = sphere or (isinstance(points, Grid) and not isinstance(points, Cartesian))
        self.positions = positions = positions_of(points, sphere)
        self.kernel = require_kernel(kernel, 1 if sphere else positions.shape[-1])
        self.std = require_std(std, positions.shape[:-1])
        check_between(kernel, points, positions, sphere)
        if (heights is None) != (vertical is None):
            raise InputError("A decay with height needs both `heights` and a `vertical` kernel.")
        self.heights = None if heights is None else as_float(heights, "heights")
        self.vertical = None if vertical is None else require_kernel(vertical, 1)
        if self.heights is not None and self.heights.shape != positions.shape[:-1]:
            raise InputError(
                f"heights has shape {self.heights.shape}. Give one for each point: {positions.shape[:-1]}."
            )

    def is_valid(self) -> Array:
        return super().is_valid() & (self.vertical is None or jnp.all(self.vertical.length > 0))

    def _own_layout(self) -> Layout:
        return Layout.array(self.positions.shape[:-1], self.positions.dtype)

    def _sites(self, indices: Array, weights: Array) -> Sites:
        flat = self.positions.reshape(-1, self.positions.shape[-1]).astype(self._layout.dtype)
        axes = [*flat.T, *([] if self.heights is None else [self.heights.ravel().astype(flat.dtype)])]
        position = tuple(jnp.sum(weights * coordinate[indices], axis=-1) for coordinate in axes)
        return Sites(position, self._std_at(indices, weights))

    def _between(self, a: Sites, b: Sites) -> Array:
        if self.vertical is None:
            return super()._between(a, b)
        *across, up = self._offsets(a, b)
        return a.std * b.std * self.kernel.across(across) * self.vertical.across([up])

    def _places(self, sites: Sites, physical: bool = False) -> Array:
        places = jnp.stack(sites.position[: self.positions.shape[-1]], axis=-1) / self.kernel.length
        if physical and self.vertical is not None:
            places = jnp.column_stack([places, sites.position[-1] / self.vertical.length])
        return in_units(places, self.kernel, physical)

    def _within_reach(self, sites: Sites) -> list[Array]:
        return [self._places(sites) / reach(self.kernel)]


def positions_of(points: Grid | ArrayLike, sphere: bool) -> Array:
    """`in_space` for a grid, or for points that may be traced."""
    if sphere:
        require_latitude_first(points)
    given = as_float(points.points() if isinstance(points, Grid) else points, "points")
    xp = jnp if is_traced(given) else np
    return as_float(in_space(xp.asarray(given), sphere, xp), "points")


def entry_sites(covariance: Covariance, indices: Array | None = None) -> PyTree:
    """One site for each of these entries of the flattened state, or for all of them."""
    indices = jnp.arange(covariance._layout.size) if indices is None else indices
    return covariance._sites(indices[..., None], jnp.ones((*indices.shape, 1), covariance._layout.dtype))


def cross_block(covariance: Covariance, rows: PyTree, columns: PyTree) -> Array:
    """The matrix of covariances between two lists of sites."""
    return covariance._between(jax.tree.map(lambda leaf: leaf[:, None], rows), columns)


def cross_product(covariance: Covariance, rows: PyTree, columns: PyTree, vector: Array) -> Array:
    """That matrix times a vector, without storing it."""
    is_large = len(jax.tree.leaves(rows)[0]) * len(vector) >= _MANY_PAIRS and device_count() == 1
    if is_large and covariance._within_reach(columns) is not None:
        return _near_pairs(covariance, rows, columns, vector, is_symmetric=rows is columns)
    return _all_pairs(covariance, rows, columns, vector)


def _all_pairs(covariance: Covariance, rows: PyTree, columns: PyTree, vector: Array) -> Array:
    return map_blocks(lambda block: matmul(cross_block(covariance, block, columns), vector), rows, len(vector))


@eqx.filter_custom_jvp
def _near_pairs(covariance: Covariance, rows: PyTree, columns: PyTree, vector: Array, *, is_symmetric: bool) -> Array:
    own, others = (Sited(sites, covariance._within_reach(sites) or []) for sites in (rows, columns))
    product = functools.partial(near_product, functools.partial(cross_block, covariance), own, others)
    return self_adjoint(product, vector) if is_symmetric else product(vector)


@_near_pairs.def_jvp
def _(primals: tuple, tangents: tuple, **_: bool) -> tuple[Array, Array]:
    """A loop whose length depends on the data has no adjoint."""
    return eqx.filter_jvp(_all_pairs, primals, tangents)
