"""Scattered points, and their positions in space."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dassim_jax._arrays import is_traced
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax.errors import InputError


def in_space(points: Any, sphere: bool, xp: Any) -> Any:
    """(..., dimensions) positions between which distance is Euclidean. On the sphere they are in metres."""
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim < 2 or (sphere and points.shape[-1] != 2):
        raise InputError(f"points has shape {points.shape}. Give (m, {2 if sphere else 'dimensions'}).")
    if sphere and xp is np and np.any(np.abs(points[..., 0]) > 90.001):
        raise InputError("A latitude lies beyond the pole. Give points as (latitude, longitude), in degrees.")
    return on_sphere(points, xp) if sphere else points


def require_latitude_first(points: Any) -> None:
    """Refuse a table whose columns are named in the other order."""
    names = [str(name).lower()[:3] for name in getattr(points, "columns", ())]
    if names == ["lon", "lat"]:
        raise InputError(f"points has the columns {list(points.columns)}. Give the latitude first.")


def cartesian(points: ArrayLike, sphere: bool) -> np.ndarray:
    """The same for a list of known points, on the host."""
    if sphere:
        require_latitude_first(points)
    known = np.asarray(points, float)
    if known.ndim > 2:
        raise InputError(f"points has shape {known.shape}. Give one row for each point.")
    if not np.isfinite(known).all():
        raise InputError("Some points are not finite. Leave out the observations that have no position.")
    return in_space(known, sphere, np)


def on_sphere(points: Any, xp: Any) -> Any:
    """Turn (..., 2) latitudes and longitudes in degrees into (..., 3) positions in metres."""
    lat, lon = xp.radians(points[..., 0]), xp.radians(points[..., 1])
    from_axis = xp.cos(lat)
    return EARTH_RADIUS * xp.stack([from_axis * xp.cos(lon), from_axis * xp.sin(lon), xp.sin(lat)], axis=-1)


def east_and_north(points: Any, xp: Any) -> tuple[Any, Any]:
    """The (..., 3) unit vectors at (..., 2) latitudes and longitudes."""
    lat, lon = xp.radians(points[..., 0]), xp.radians(points[..., 1])
    east = xp.stack([-xp.sin(lon), xp.cos(lon), xp.zeros_like(lon)], axis=-1)
    return east, xp.stack([-xp.sin(lat) * xp.cos(lon), -xp.sin(lat) * xp.sin(lon), xp.cos(lat)], axis=-1)


def known_on_earth(positions: Any) -> np.ndarray | None:
    """Positions in space as a NumPy array, if they are not traced and lie on the Earth's surface."""
    if is_traced(positions) or positions.shape[-1] != 3:
        return None
    known = np.asarray(positions, float)
    return known if np.allclose(np.linalg.norm(known, axis=-1), EARTH_RADIUS, rtol=1e-4) else None
