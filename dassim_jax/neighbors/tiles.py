"""Tiles of nearby targets, each with the sources that matter to it. All of it runs on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dassim_jax.neighbors.nearest import nearest


class Tiles(NamedTuple):
    """One row of indices for each tile, padded with −1."""

    targets: np.ndarray
    sources: np.ndarray
    """The sources within the tile come first."""
    within: np.ndarray
    """Which of `sources` lie within the tile. Each source does in exactly one."""


def plan_tiles(targets: np.ndarray, sources: np.ndarray, *, size: int, count: int) -> Tiles:
    """Divide space into tiles of at most `size` targets, and choose `count` sources for each.

    Up to two thirds are the nearest. The rest are the nearest to random probes at every distance, so that each tile
    sees the large scales, and one in a gap sees all its rim. With no targets, the tiles serve the sources themselves.
    """
    count, points = min(count, len(sources)), np.concatenate([sources, targets])
    room = count if count == len(sources) else max(count // 3, 1)
    tiles = list(_divide(points, np.arange(len(points)), len(sources), size, room))
    if len(targets):
        tiles = [tile for tile in tiles if tile[-1] >= len(sources)]
    inside, chooser = [tile[tile < len(sources)] for tile in tiles], _Chooser(points, sources, count)
    chosen = [chooser.for_tile(points[tile], own) for tile, own in zip(tiles, inside, strict=True)]
    members = [tile[tile >= len(sources)] - len(sources) for tile in tiles]
    within = np.arange(count) < np.array(list(map(len, inside)))[:, None]
    return Tiles(_stack(members, max(map(len, members))), _stack(chosen, count), within)


class _Chooser:
    def __init__(self, points: np.ndarray, sources: np.ndarray, count: int):
        self.points, self.tree, self.count, self.rng = points, KDTree(sources), count, np.random.default_rng(0)
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0

    def for_tile(self, members: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The sources for a tile with these positions, starting with its own."""
        count, low, high = self.count, members.min(axis=0), members.max(axis=0)
        (gaps,), (near,) = nearest(self.tree, (low + high)[None] / 2, count)
        around = self.tree.data[near]
        near = _distinct(own, near[np.argsort(np.sum((around - around.clip(low, high)) ** 2, axis=1), kind="stable")])
        beside = nearest(self.tree, self.rng.choice(members, count // 8), min(8, count))[1].T.ravel()
        first = _distinct(near[: 4 * len(own)], beside)[: max(2 * count // 3, len(own))]
        return _distinct(first, self._probed((low + high) / 2, gaps[count // 8]), near)[:count]

    def _probed(self, center: np.ndarray, least: float) -> np.ndarray:
        """The sources nearest to probes from `least` away to the whole extent, ever sparser with distance."""
        # Heading toward or away from other points keeps the probes on the surface that those lie on.
        headings = self.rng.choice(self.points, 3 * self.count) - center
        headings /= np.maximum(np.linalg.norm(headings, axis=1, keepdims=True), 1e-12 * self.extent)
        draws = self.rng.uniform(-1, 1, (len(headings), 1))
        probes = center + headings * np.sign(draws) * least / (least / self.extent + np.abs(draws))
        return np.asarray(self.tree.query(probes, eps=0.1)[1])


def _distinct(*lists: np.ndarray) -> np.ndarray:
    joined = np.concatenate(lists)
    return joined[np.sort(np.unique(joined, return_index=True)[1])]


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


def _stack(rows: list[np.ndarray], width: int) -> np.ndarray:
    table = np.full((len(rows), width), -1, np.int32)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table
