"""What the trends of a surface's error model need: the background's fine detail, and how far a trend holds."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dassim_jax._parts import one_blas_thread
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.models.surface.statistics import Places
from dassim_jax.fields.network import distinct_positions, spacing
from dassim_jax.grids.points import cartesian

_LEAST_REACH = 500e3

_MOST_POOLS = 48
"""The nearest pools that a mean is taken over. Where the ground lies slantwise in their cubes, a few more are within
the radius, with next to no weight."""

_GROUP_WIDTH = 12
"""In cells. Places are smoothed in groups that share a search, and this many are worth the loop's own time."""

_RUN = 8
"""This many cells in a row are much closer together than stations are on a grid that is large enough to matter."""

_BLOCK = 2**12
"""The most places in a group."""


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
    unfaded = half if length is None else min(half, length / 2)
    gaps = _gaps(KDTree(network), positions, least=unfaded, most=5 * half)
    detail = np.zeros(len(positions))
    if length is not None and np.nanmin(field.values) < np.nanmax(field.values):
        near = (gaps < 2.5 * length) & np.isfinite(values)
        with one_blas_thread():
            rest = np.nan_to_num(values[near] - _smoothed(field, positions[near], length))
        detail[near] = _fade(gaps[near], length / 2) * rest
    return places._replace(detail=detail, trust=_fade(gaps, half))


def _gaps(network: KDTree, positions: np.ndarray, *, least: float, most: float) -> np.ndarray:
    """The distance to the nearest station. One below `least` may be given as that, and one beyond `most` is infinite.

    Positions that follow each other mostly lie together, so the first of each run often settles all of it.
    """
    firsts = positions[::_RUN]
    offsets = positions - np.repeat(firsts, _RUN, axis=0)[: len(positions)]
    of_firsts = np.repeat(network.query(firsts, distance_upper_bound=least)[0], _RUN)[: len(positions)]
    to_first = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    may_be_farther = of_firsts + to_first > least  # By the triangle inequality.
    gaps = np.full(len(positions), least)
    gaps[may_be_farther] = network.query(positions[may_be_farther], distance_upper_bound=most, workers=-1)[0]
    return gaps


def _fade(gaps: np.ndarray, start: float) -> np.ndarray:
    return np.exp(-(np.maximum(gaps / start - 1, 0) ** 2))


def _smoothed(field: Field, positions: np.ndarray, radius: float) -> np.ndarray:
    """With the weights (1 − (d / radius)²)². The cells are pooled first, so the cost does not grow with the radius."""
    valid = np.isfinite(field.values).ravel()
    cells = field.positions[valid]
    values = field.values.ravel()[valid]
    pools = pd.factorize(_boxes(cells, radius / 3), sort=True)[0]
    counts = np.bincount(pools)
    *centers, means = (np.bincount(pools, x) / counts for x in (*cells.T, values))
    centers = np.column_stack(centers)
    sums = counts * means
    tree = KDTree(centers)
    found = np.empty(len(positions))
    side = max(radius / 3, _GROUP_WIDTH * field.spacing)
    for group in _grouped(_boxes(positions, side)):
        own = positions[group]
        middle = own.mean(axis=0)
        own = (own - middle) / radius
        near = np.array(tree.query_ball_point(middle, radius * (1 + np.linalg.norm(own, axis=1).max())), int)
        others = (centers[near] - middle) / radius
        closeness = own @ (2 * others.T)
        closeness += 1 - np.sum(others**2, axis=1)
        closeness -= np.sum(own**2, axis=1)[:, None]
        weights = _of_nearest(np.maximum(closeness, 0, out=closeness))
        weights *= weights
        total = weights @ counts[near]
        found[group] = weights @ sums[near] / np.where(total > 0, total, np.nan)
    return found


def _boxes(positions: np.ndarray, side: float) -> np.ndarray:
    """A number for each position, which those in one cube of this side share."""
    boxes = np.floor(positions / side).astype(np.int64)
    return boxes @ (np.ptp(boxes) + 1) ** np.arange(3) if len(boxes) else np.zeros(0, np.int64)


def _grouped(numbers: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct number, in parts that are small enough to hold a matrix for."""
    order = np.argsort(numbers, kind="stable")
    starts = np.flatnonzero(np.diff(numbers[order])) + 1
    groups = np.split(order, np.union1d(starts, np.arange(_BLOCK, len(order), _BLOCK)))
    return [group for group in groups if len(group)]


def _of_nearest(closeness: np.ndarray) -> np.ndarray:
    """With all but the greatest few of each row set to zero."""
    if closeness.shape[1] <= _MOST_POOLS:
        return closeness
    crowded = np.flatnonzero(np.count_nonzero(closeness, axis=1) > _MOST_POOLS)
    if len(crowded):
        rows = closeness[crowded]
        least = np.partition(rows, -_MOST_POOLS, axis=1)[:, -_MOST_POOLS, None]
        closeness[crowded] = np.where(rows >= least, rows, 0)
    return closeness
