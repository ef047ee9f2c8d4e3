"""Warnings for a kernel's length that is in another unit than the positions, or too short for their precision."""

from typing import Any

import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from dassim_jax._arrays import is_traced
from dassim_jax._derivatives import stop_gradient
from dassim_jax.errors import warn
from dassim_jax.grids import Cartesian, Grid
from dassim_jax.grids.positions import HARMFUL, rounding_error
from dassim_jax.kernels import Kernel

_CELLS_APART, _POINTS_APART = 4, 20
"""From how many lengths between neighbors a length is suspect. Scattered points are often far apart by design."""

_LIKE_KILOMETRES = 5000
"""On the sphere, a larger number cannot have been meant as kilometres."""

_SAMPLE = 512


class LengthWarning(UserWarning):
    """`fields` silences these, since it has its own in the terms of its settings."""


def check_on_grid(kernel: Kernel, grid: Cartesian) -> None:
    """Warn of a length that correlates no two cells, or all of them alike."""
    if (length := known_length(kernel)) is None or max(grid.shape) < 4:
        return
    spans = np.array(grid.shape) > 1
    steps, sizes = (np.array(grid.spacing) / length)[spans], np.array(grid.shape)[spans]
    if steps.min() > _CELLS_APART:
        _warn(length, f"the grid's spacing is {min(grid.spacing):g}, so no two cells are correlated", sphere=False)
    elif np.max(steps * sizes) < 0.05 and not any(grid.periodic):
        _warn(length, f"the grid covers only {grid._extent()}, so all its cells move as one", sphere=False)


def check_between(kernel: Kernel, points: object, positions: Array, sphere: bool) -> None:
    """The same for a grid or any points, given their (..., dimensions) positions in space."""
    if isinstance(points, Cartesian):
        check_on_grid(kernel, points)
        return
    length = known_length(kernel)
    if length is None or is_traced(positions) or (sphere and length.max() > _LIKE_KILOMETRES):
        return
    scaled = np.asarray(positions).reshape(-1, positions.shape[-1]) / length
    if not sphere and len(scaled) >= 5 and 0 < np.ptp(scaled, axis=0).max() < 0.01:
        _warn(length, "the points span under 1% of that (degrees on the globe need sphere=True)", sphere)
    elif (gap := _typical_gap(scaled)) > (_CELLS_APART if isinstance(points, Grid) else _POINTS_APART):
        _warn(length, f"neighbors are about {gap:,.0f} times as far apart, so they are not correlated", sphere)


def warn_if_unresolved(farthest: np.ndarray, length: np.ndarray | None, dtype: Any) -> None:
    """Warn if rounding moves positions by a harmful share of the length. `farthest` is their size along each axis."""
    if length is None or not np.all(length > 0):
        return
    share = float(np.max(rounding_error(farthest, dtype) / length))
    if share > HARMFUL:
        warn(
            f"In {np.dtype(dtype)} these positions are rounded by {share:.2g} of the kernel's length. Give them as a "
            "NumPy array of float64, if they are not. Else analyze a smaller region, or set JAX to float64."
        )


def known_length(kernel: Kernel) -> np.ndarray | None:
    """The kernel's length on the host, unless it is traced."""
    length = stop_gradient(kernel.length)  # Under `grad` alone, that leaves it known.
    return None if is_traced(length) else np.asarray(length, float)


def _typical_gap(positions: np.ndarray) -> float:
    """The median distance to the nearest other point, around the middle one. With few points it is 0."""
    positions = positions[np.isfinite(positions).all(axis=1)]
    if len(positions) > _SAMPLE:
        squares = np.sum((positions - positions[len(positions) // 2]) ** 2, axis=1)
        positions = positions[np.argpartition(squares, _SAMPLE)[:_SAMPLE]]
    distinct = np.unique(positions, axis=0)
    return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1])) if len(distinct) >= 10 else 0.0


def _warn(length: np.ndarray, finding: str, sphere: bool) -> None:
    unit = "in metres on the sphere: 100 km is 100e3" if sphere else "in the unit of the positions"
    given = " by ".join(f"{x:g}" for x in length.ravel())
    warn(f"The kernel's length is {given}, but {finding}. Give the length {unit}.", LengthWarning)
