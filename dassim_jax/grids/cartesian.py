"""An evenly spaced grid on a line, a plane or in space."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._storable import Storable
from dassim_jax.errors import InputError, warn
from dassim_jax.grids.grid import EDGE_RTOL, Grid
from dassim_jax.grids.positions import HARMLESS, Positions, rounding_error
from dassim_jax.grids.stencil import Stencil


class Cartesian(Grid, Storable):
    """An evenly spaced grid. Cell [i, j] lies at origin + (i, j) · spacing.

    Args:
        shape: The number of cells along each axis.
        spacing: The distance between cells, in any unit that the kernels and points share.
        periodic: Whether an axis wraps around, with a period of its size times its spacing.
        origin: The position of the first cell.

    The last three take one value, or one for each axis.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    origin: tuple[float, ...] = eqx.field(static=True)
    _is_flat: ClassVar[bool] = True

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
        origin: float | Sequence[float] = 0.0,
    ):
        sizes = np.atleast_1d(shape)
        if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or np.any(sizes < 1):
            raise InputError(f"A grid's shape must be positive whole numbers, such as (100, 200), not {shape}.")

        def per_axis(value: Any, kind: type, name: str) -> tuple:
            if np.shape(value) not in [(), sizes.shape]:
                raise InputError(f"{name} is {value}, but the grid has {len(sizes)} axes. Give one value, or one each.")
            return tuple(np.broadcast_to(np.asarray(value, kind), sizes.shape).tolist())

        self.shape = tuple(sizes.tolist())
        self.spacing = per_axis(spacing, float, "spacing")
        self.periodic = per_axis(periodic, bool, "periodic")
        self.origin = per_axis(origin, float, "origin")
        if not all(0 < step < np.inf for step in self.spacing):
            raise InputError(f"A grid's spacing must be positive, not {spacing}. Flip an axis that runs backward.")

    def points(self) -> np.ndarray:
        return np.moveaxis(np.indices(self.shape), 0, -1) * np.array(self.spacing) + self.origin

    def areas(self) -> np.ndarray:
        return np.full(self.shape, np.prod(self.spacing))

    def _stencil(self, points: Positions) -> Stencil:
        count, dtype = len(points.rounded), points.rounded.dtype
        indices = jnp.zeros((count, 1), jnp.int32)
        weights = jnp.ones((count, 1), dtype)
        for position, size, wraps in zip(self._in_cells(points).T, self.shape, self.periodic, strict=True):
            position = position % size if wraps else position
            low = jnp.clip(jnp.floor(position), 0, size - 1 if wraps else max(size - 2, 0))
            nodes = (low.astype(jnp.int32)[:, None] + jnp.arange(2, dtype=jnp.int32)) % size
            shares = jnp.stack([1 - (position - low), position - low], axis=1)
            width = 2 * indices.shape[1]
            indices = (indices[:, :, None] * size + nodes[:, None]).reshape(count, width)
            weights = (weights[:, :, None] * shares[:, None]).reshape(count, width)
        return Stencil(indices, weights)

    def _in_cells(self, points: Positions) -> Array:
        if points.remainder is None:
            return self._embed(points.rounded, jnp)
        dtype = points.rounded.dtype
        return points.minus(Positions.constant(np.array(self.origin), dtype)) / jnp.asarray(self.spacing, dtype)

    def _rounding_in_cells(self, dtype: Any) -> float:
        farthest = np.max(np.abs(self._corners()), axis=0)
        return float(np.max(rounding_error(farthest, dtype) / self.spacing))

    def _as_points(self, points: ArrayLike) -> Positions:
        """On a periodic axis, a known point that is many periods away is first brought into the grid."""
        positions = super()._as_points(points)
        if not (any(self.periodic) and positions.is_known):
            return positions
        exact = Positions.split(points, positions.rounded).whole()
        is_far = self.periodic & (rounding_error(exact, positions.rounded.dtype) > HARMLESS * np.array(self.spacing))
        is_far &= np.isfinite(exact)
        if not is_far.any():
            return positions
        wrapped = self.origin + (np.where(is_far, exact, 0) - self.origin) % np.multiply(self.shape, self.spacing)
        return super()._as_points(np.where(is_far, wrapped, exact))

    def _embed(self, points: Any, xp: Any) -> Any:
        """Positions in cells, which makes axes with different units comparable."""
        return (points - xp.asarray(self.origin, points.dtype)) / xp.asarray(self.spacing, points.dtype)

    def _inside(self, points: Any, xp: Any) -> Any:
        first, last = self._corners()
        slack = np.minimum(EDGE_RTOL * np.maximum(abs(first), abs(last)), 0.1 * np.array(self.spacing))
        low, high = (xp.asarray(bound, points.dtype) for bound in (first - slack, last + slack))
        within = (points >= low) & (points <= high)
        return xp.all(xp.isfinite(points) & (within | np.array(self.periodic)), axis=1)

    def _check_units(self, points: np.ndarray) -> None:
        first, last = self._corners()
        if len(points) >= 3 and np.all((first <= 1e3 * points) & (1e3 * points <= last)) and np.ptp(points, 0).any():
            warn(
                f"All the points lie within {np.abs(points).max():.3g} of zero, in a grid that covers "
                f"{self._extent()}. If they are in km and the grid is in metres, multiply them by 1,000."
            )

    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        first = np.array(self.origin)
        return first, first + (np.array(self.shape) - 1) * self.spacing

    def _extent(self) -> str:
        return " by ".join(f"{first:g} to {last:g}" for first, last in zip(*self._corners(), strict=True))
