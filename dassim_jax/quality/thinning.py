"""Fewer observations: without repeats, without crowding, or averaged. All of it runs on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from scipy.spatial import KDTree

from dassim_jax.errors import InputError
from dassim_jax.grids.points import cartesian


def duplicates(points: ArrayLike, values: ArrayLike, *, sphere: bool = False) -> np.ndarray:
    """Which observations repeat an earlier one's position and value. Using both would count it twice.

    Args:
        points: Positions of shape (m, dimensions).
        values: Shape (m,), or (m, k) if more has to agree, such as a height.
        sphere: The points are (latitude, longitude), and are compared to the metre in any convention.
    """
    positions = cartesian(points, sphere)
    rows = np.column_stack([positions.round() if sphere else positions, _values(values, len(positions))]) + 0.0
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(np.where(np.isnan(rows), np.inf, rows), axis=0, return_index=True)[1]] = False
    return repeated


def thin(points: ArrayLike, distance: float, *, sphere: bool = False) -> np.ndarray:
    """Which observations to keep so that no two are within `distance`, and each other one is near a kept one.

    Earlier ones have priority. With `sphere`, the points are (latitude, longitude) and the distance is in metres.
    """
    if not 0 < distance < np.inf:
        raise InputError(f"The distance is {distance}. Give a positive one.")
    positions = cartesian(points, sphere)
    tree, covered, kept = KDTree(positions), np.zeros(len(positions), bool), np.zeros(len(positions), bool)
    for i, position in enumerate(positions):
        if not covered[i]:
            covered[tree.query_ball_point(position, distance)] = kept[i] = True
    return kept


class Superobs(NamedTuple):
    """The mean position and value of each group of observations."""

    points: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    """How many observations each averages. The independent part of their error falls by its square root."""
    groups: np.ndarray
    """For each original observation, the superob that it went into, or −1 if its value is missing."""


def superob(points: ArrayLike, values: ArrayLike, distance: float, *, sphere: bool = False) -> Superobs:
    """Average positions and values in groups about `distance` apart.

    Average innovations rather than raw values where the background varies within a group, and remove gross
    errors first. `sphere` is as for `thin`.
    """
    positions = cartesian(points, sphere)
    known = _values(values, len(positions))
    present = np.isfinite(known).all(axis=1)
    centers = positions[present][thin(positions[present], distance)]
    groups = np.full(len(positions), -1)
    groups[present] = KDTree(centers).query(positions[present])[1]
    counts = np.bincount(groups[present], minlength=len(centers))

    def mean(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(groups[present], x[present], len(centers)) / counts for x in rows.T])

    middle = mean(positions)
    if sphere:
        x, y, z = middle.T
        middle = np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
    return Superobs(middle, mean(known).reshape(len(centers), *np.shape(values)[1:]), counts, groups)


def _values(values: ArrayLike, count: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim not in (1, 2) or len(array) != count:
        raise InputError(f"values has shape {array.shape}, but there are {count} points. Give one row for each.")
    return array if array.ndim == 2 else array[:, None]
