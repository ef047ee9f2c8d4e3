"""Tiles of nearby targets, each with the sources that matter to it. All of it runs on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dassim_jax.grids.neighbors import common_order, nearest

_COARSEST = 32


class Tiles(NamedTuple):
    """One row of indices for each tile, padded with −1."""

    targets: np.ndarray
    sources: np.ndarray
    """The sources within the tile come first."""
    within: np.ndarray
    """Which of `sources` lie within the tile. Each source does in exactly one."""


def plan_tiles(targets: np.ndarray, sources: np.ndarray, *, size: int, count: int) -> Tiles:
    """Divide space into tiles of at most `size` targets, and choose `count` sources for each.

    Half are the nearest. The rest are the nearest in ever sparser subsets, so that a tile in a large gap sees
    every side of it, and each tile sees the large scales. With no targets, the tiles serve the sources themselves.
    """
    count, points = min(count, len(sources)), np.concatenate([sources, targets])
    room = count if count == len(sources) else max(count // 3, 1)
    tiles = list(_divide(points, np.arange(len(points)), len(sources), size, room))
    if len(targets):
        tiles = [tile for tile in tiles if tile[-1] >= len(sources)]
    low, high = (np.array([bound(points[tile], axis=0) for tile in tiles]) for bound in (np.min, np.max))
    chosen = [tile[tile < len(sources)] for tile in tiles]
    within = np.arange(count) < np.array(list(map(len, chosen)))[:, None]
    subsets = list(_subsets(sources))[: 1 if count == len(sources) else None]
    totals = np.linspace(count // 2, count, len(subsets)).astype(int) if len(subsets) > 1 else [count]
    taken = np.zeros(len(sources), bool)
    for subset, total in zip(subsets, totals, strict=True):
        wanted = min(len(subset), count if len(subset) == len(sources) else count // 2)
        found = subset[nearest(KDTree(sources[subset]), (low + high) / 2, wanted)[1]]
        for i, near in enumerate(found):
            taken[chosen[i]] = True
            near = near[~taken[near]]
            taken[chosen[i]] = False
            gaps = np.sum((sources[near] - sources[near].clip(low[i], high[i])) ** 2, axis=1)
            chosen[i] = np.append(chosen[i], near[np.argsort(gaps, kind="stable")[: total - len(chosen[i])]])
    members = [tile[tile >= len(sources)] - len(sources) for tile in tiles]
    return Tiles(_stack(members, max(map(len, members))), _stack(chosen, count), within)


def _divide(points: np.ndarray, members: np.ndarray, first_target: int, size: int, room: int) -> Iterator[np.ndarray]:
    """Halve along the widest axis until a tile has at most `size` targets and `room` sources."""
    sources = np.count_nonzero(members < first_target)
    if sources <= room and len(members) - sources <= size:
        yield np.sort(members)
        return
    own, half = points[members], len(members) // 2
    order = np.argpartition(own[:, np.argmax(np.ptp(own, axis=0))], half)
    for part in (order[:half], order[half:]):
        yield from _divide(points, members[part], first_target, size, room)


def _subsets(points: np.ndarray) -> Iterator[np.ndarray]:
    """All the points, then one in each of ever larger boxes. That thins clusters and keeps lone points."""
    kept = common_order(np.ones(len(points), bool))
    yield kept
    offsets, last = points - points.min(axis=0), len(kept)
    for box in np.max(offsets) * 0.5 ** np.arange(20, 0, -1):
        if last <= _COARSEST or box == 0:
            return
        cells = (offsets[kept] // box).astype(np.int64)
        order = np.lexsort(cells.T)
        kept = kept[np.sort(order[np.append(True, np.diff(cells[order], axis=0).any(axis=1))])]
        if len(kept) <= 0.45 * last:
            last = len(kept)
            yield kept


def _stack(rows: list[np.ndarray], width: int) -> np.ndarray:
    table = np.full((len(rows), width), -1, np.int32)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table
