"""Scattered points on the host."""

import numpy as np
from jaxtyping import ArrayLike

from dassim_jax.errors import InputError
from dassim_jax.grids.latlon import on_sphere


def cartesian(points: ArrayLike, sphere: bool) -> np.ndarray:
    """(m, dimensions) positions between which distance is Euclidean. On the sphere they are in metres."""
    positions = np.asarray(points, float)
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2 or (sphere and positions.shape[1] != 2):
        raise InputError(f"points has shape {positions.shape}. Give (m, {2 if sphere else 'dimensions'}).")
    if not np.isfinite(positions).all():
        raise InputError("Some points are not finite. Leave out the observations that have no position.")
    return on_sphere(positions, np) if sphere else positions
