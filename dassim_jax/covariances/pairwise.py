"""A kernel evaluated between arbitrary points."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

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
from dassim_jax.covariances.placement import Origin, in_precision, place, place_on_line, with_origin
from dassim_jax.errors import InputError
from dassim_jax.grids import Cartesian, Grid
from dassim_jax.grids.points import known_on_earth
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel


class Pairwise(KernelCovariance, Storable):
    """σᵢ σⱼ k(xᵢ − xⱼ) between any points, evaluated block by block and never stored.

    A large product leaves out the pairs whose correlation is below 1e-13, and so do its derivatives. With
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
    _origin: Origin = eqx.field(static=True, repr=False)
    """From where `positions` are counted. It is zero unless single precision would lose their digits."""
    _height_origin: Origin = eqx.field(static=True, repr=False)
    """From where `heights` are counted, for the same reason."""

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
        positions, self._origin = place(points, sphere, kernel)
        self.positions = positions
        self.kernel = require_kernel(kernel, 1 if sphere else positions.shape[-1])
        self.std = require_std(std, positions.shape[:-1])
        check_between(kernel, points, positions, sphere)
        if (heights is None) != (vertical is None):
            raise InputError("A decay with height needs both `heights` and a `vertical` kernel.")
        self.vertical = None if vertical is None else require_kernel(vertical, 1)
        self.heights, self._height_origin = None, ()
        if heights is not None and vertical is not None:
            self.heights, self._height_origin = place_on_line(heights, vertical)
        if self.heights is not None and self.heights.shape != positions.shape[:-1]:
            raise InputError(
                f"heights has shape {self.heights.shape}. Give one for each point: {positions.shape[:-1]}."
            )

    def is_valid(self) -> Array:
        return super().is_valid() & (self.vertical is None or jnp.all(self.vertical.length > 0))

    def _arguments(self) -> dict[str, Any]:
        """Points on the sphere are kept as their positions in space, between which the distance is the same."""
        arguments = super()._arguments()
        points = with_origin(arguments.pop("positions"), self._origin)
        return {"points": points, **arguments, "heights": self._given_heights()}

    def _given_heights(self) -> Any:
        return None if self.heights is None else with_origin(self.heights, self._height_origin)

    def _own_layout(self) -> Layout:
        return Layout.array(self.positions.shape[:-1], self.positions.dtype)

    def _made_for(self) -> Iterator[MadeFor]:
        yield MadeFor(known_on_earth(with_origin(self.positions, self._origin)), self._given_heights())

    def features(self, stencil: Stencil) -> Sites:
        indices, weights = stencil
        dtype = self._layout.dtype
        axes = list(in_precision(self.positions.reshape(-1, self.positions.shape[-1]), dtype).T)
        if self.heights is not None:
            axes.append(in_precision(self.heights.ravel(), dtype))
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
