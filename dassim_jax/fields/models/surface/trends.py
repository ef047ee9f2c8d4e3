"""What the trends of a surface's error model need: the background's fine detail, and how far a trend holds."""

import numpy as np
from scipy.spatial import KDTree

from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.models.surface.statistics import Places
from dassim_jax.fields.network import distinct_positions, spacing
from dassim_jax.grids.points import cartesian
from dassim_jax.neighbors.nearest import nearest

_LEAST_REACH = 500e3
_BLOCK = 2**15


def detail_length(field: Field, stations: np.ndarray) -> float:
    """Four of the stations' spacings, or of the grid's if that is wider."""
    positions = distinct_positions(stations)
    step = spacing(positions) if len(positions) > 1 else 0
    return 4 * float(max(step, field.spacing))


def with_trends(places: Places, values: np.ndarray, field: Field, stations: np.ndarray, length: float | None) -> Places:
    """`values` is the background at the places. Its detail is what a mean over `length` leaves of it.

    A trend holds in full up to half the network's radius from the nearest station, and fades over as much again.
    Otherwise Europe's stations would warm the Pacific. The detail fades from half its length, so that the forecast
    keeps its own where no station says better.
    """
    network, positions = cartesian(stations, sphere=True), cartesian(places.points, sphere=True)
    half = max(float(np.linalg.norm(network.std(axis=0))), _LEAST_REACH) / 2
    gaps = np.asarray(KDTree(network).query(positions, distance_upper_bound=5 * half, workers=-1)[0])
    detail = np.zeros(len(positions))
    if length is not None and np.nanmin(field.values) < np.nanmax(field.values):
        near = (gaps < 2.5 * length) & np.isfinite(values)
        rest = np.nan_to_num(values[near] - _smoothed(field, positions[near], length))
        detail[near] = _fade(gaps[near], length / 2) * rest
    return places._replace(detail=detail, trust=_fade(gaps, half))


def _fade(gaps: np.ndarray, start: float) -> np.ndarray:
    return np.exp(-(np.maximum(gaps / start - 1, 0) ** 2))


def _smoothed(field: Field, positions: np.ndarray, radius: float) -> np.ndarray:
    """With the weights (1 − (d / radius)²)². The cells are pooled first, so the cost does not grow with the radius."""
    valid = np.isfinite(field.values)
    cells, values = cartesian(field.grid.points()[valid], sphere=True), field.values[valid]
    boxes = np.floor(cells / (radius / 3)).astype(np.int64)
    pools = np.unique(boxes @ (np.ptp(boxes) + 1) ** np.arange(3), return_inverse=True)[1]
    counts = np.bincount(pools)
    *centers, means = (np.bincount(pools, x) / counts for x in (*cells.T, values))
    tree, found = KDTree(np.column_stack(centers)), np.empty(len(positions))
    for start in range(0, len(positions), _BLOCK):
        gaps, near = nearest(tree, positions[start : start + _BLOCK], min(48, len(means)))
        weights = counts[near] * np.maximum(1 - (gaps / radius) ** 2, 0) ** 2
        total = weights.sum(axis=1)
        found[start : start + _BLOCK] = np.sum(weights * means[near], axis=1) / np.where(total > 0, total, np.nan)
    return found
