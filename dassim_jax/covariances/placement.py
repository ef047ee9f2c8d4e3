"""The positions between which a kernel is evaluated, counted from an origin that is near enough for the precision."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float
from dassim_jax.covariances.length_checks import known_length, warn_if_unresolved
from dassim_jax.grids import Grid
from dassim_jax.grids.points import in_space, require_latitude_first
from dassim_jax.grids.positions import HARMLESS, Positions, rounding_error
from dassim_jax.kernels import Kernel

Origin = tuple[float, ...]

_LENGTHS_ACROSS = 100
"""A length that is traced, or will be trained, is taken to be no shorter than this share of the points' extent."""


def place(points: Grid | ArrayLike, sphere: bool, kernel: Kernel) -> tuple[Array, Origin]:
    """Positions in space with shape (..., dimensions), and the origin from which they are counted.

    The origin is zero, unless rounding would then move the points by a noticeable share of the kernel's length.
    """
    if sphere:
        require_latitude_first(points)
    length = known_length(kernel) if isinstance(kernel, Kernel) else None  # The caller refuses anything else.
    given = points.points() if isinstance(points, Grid) else points
    rounded = as_float(given, "points")
    if is_traced(rounded):
        positions = as_float(in_space(rounded, sphere, jnp), "points")
        return positions, (0.0,) * positions.shape[-1]
    exact = in_space(Positions.split(given, rounded).whole(), sphere, np)
    came_rounded = getattr(given, "dtype", None) == np.float32
    return _from_near_origin(exact, rounded.dtype, length, sphere=sphere, came_rounded=came_rounded)


def place_on_line(heights: ArrayLike, kernel: Kernel) -> tuple[Array, Origin]:
    """Positions along one axis, such as heights or times, in their own shape, and the origin as for `place`."""
    rounded = as_float(heights, "heights")
    if is_traced(rounded):
        return rounded, (0.0,)
    exact = Positions.split(heights, rounded).whole()[..., None]
    came_rounded = getattr(heights, "dtype", None) == np.float32
    placed, origin = _from_near_origin(
        exact, rounded.dtype, known_length(kernel), sphere=False, came_rounded=came_rounded
    )
    return as_float(np.asarray(placed)[..., 0], "heights"), origin


def with_origin(positions: Array, origin: Origin) -> Any:
    """The positions as they were given. Traced ones stay as they are."""
    if is_traced(positions) or not any(origin):
        return positions
    return np.asarray(positions, float) + origin


def in_precision(positions: Array, dtype: Any) -> Array:
    """A list of positions, for a state that may be less precise than they are. Only their differences hold."""
    if jnp.finfo(dtype).bits < jnp.finfo(positions.dtype).bits and len(positions):
        positions = positions - positions[len(positions) // 2]
    return positions.astype(dtype)


def _from_near_origin(
    exact: np.ndarray, dtype: Any, length: np.ndarray | None, *, sphere: bool, came_rounded: bool
) -> tuple[Array, Origin]:
    flat = exact.reshape(-1, exact.shape[-1])
    origin = np.zeros(flat.shape[1])
    if len(flat) and jnp.finfo(dtype).bits <= 32 and np.isfinite(flat).all():
        length = None if length is None or length.size not in (1, len(origin)) else length.ravel()
        origin = _origin(flat.min(axis=0), flat.max(axis=0), dtype, length, sphere=sphere)
        farthest = np.abs(flat if came_rounded else flat - origin).max(axis=0)
        warn_if_unresolved(np.where(np.ptp(flat, axis=0) > 0, farthest, 0), length, dtype)
    return as_float((exact - origin).astype(dtype), "points"), tuple(origin.tolist())


def _origin(low: np.ndarray, high: np.ndarray, dtype: Any, length: np.ndarray | None, *, sphere: bool) -> np.ndarray:
    """A round position near the middle, so that like sets of points share it and with it their compiled programs."""
    extent = np.full_like(low, np.max(high - low)) if sphere else high - low
    middle = (low + high) / 2
    finest = extent / _LENGTHS_ACROSS
    if length is not None:
        finest = np.minimum(finest, length)
    is_too_far = (extent > 0) & (rounding_error(middle, dtype) > HARMLESS * finest)
    step = 2 ** np.ceil(np.log2(np.where(extent > 0, extent, 1)))
    return np.where(is_too_far, step * np.round(middle / step), 0)
