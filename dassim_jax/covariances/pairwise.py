"""A kernel evaluated between arbitrary points."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float
from dassim_jax._layout import Layout
from dassim_jax._storable import Storable
from dassim_jax.covariances.kernel_covariance import (
    KernelCovariance,
    Sites,
    in_position_units,
    kernel_reach,
    require_kernel,
    require_std,
)
from dassim_jax.covariances.length_checks import check_between
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.errors import InputError
from dassim_jax.grids import Cartesian, Grid
from dassim_jax.grids.points import in_space, known_on_earth, require_latitude_first
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel


class Pairwise(KernelCovariance, Storable):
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

    def _arguments(self) -> dict[str, Any]:
        """Points on the sphere are kept as their positions in space, between which the distance is the same."""
        arguments = super()._arguments()
        return {"points": arguments.pop("positions"), **arguments}

    def _own_layout(self) -> Layout:
        return Layout.array(self.positions.shape[:-1], self.positions.dtype)

    def _made_for(self) -> Iterator[MadeFor]:
        yield MadeFor(known_on_earth(self.positions), self.heights)

    def features(self, stencil: Stencil) -> Sites:
        indices, weights = stencil
        flat = self.positions.reshape(-1, self.positions.shape[-1]).astype(self._layout.dtype)
        axes = [*flat.T, *([] if self.heights is None else [self.heights.ravel().astype(flat.dtype)])]
        position = tuple(jnp.sum(weights * coordinate[indices], axis=-1) for coordinate in axes)
        return Sites(position, self._std_at(indices, weights))

    def between(self, a: Sites, b: Sites) -> Array:
        if self.vertical is None:
            return super().between(a, b)
        *across, up = self._offsets(a, b)
        return a.std * b.std * self.kernel.across(across) * self.vertical.across([up])

    def coordinates(self, features: Sites) -> Array:
        horizontal = features.position[: self.positions.shape[-1]]
        return jnp.stack(horizontal, axis=-1) / self.kernel.length

    def reach(self) -> Array:
        return kernel_reach(self.kernel)

    def _metric_coordinates(self, features: Sites) -> Array:
        coordinates = self.coordinates(features)
        if self.vertical is not None:
            coordinates = jnp.column_stack([coordinates, features.position[-1] / self.vertical.length])
        return in_position_units(coordinates, self.kernel)


def positions_of(points: Grid | ArrayLike, sphere: bool) -> Array:
    """`in_space` for a grid, or for points that may be traced."""
    if sphere:
        require_latitude_first(points)
    given = as_float(points.points() if isinstance(points, Grid) else points, "points")
    xp = jnp if is_traced(given) else np
    return as_float(in_space(xp.asarray(given), sphere, xp), "points")
