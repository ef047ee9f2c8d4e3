"""Tiles of nearby targets, each with the sources that matter to it. All of it runs on the host."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dassim_jax._arrays import row
from dassim_jax._padding import padded_size
from dassim_jax.neighbors.division import MOST_REACHED, divide
from dassim_jax.neighbors.nearest import nearest

_PART = 32
"""The tiles in one of `Tiles.parts`. It divides every `padded_size`."""

_FEW_TILES = 256
"""Up to this many get the greatest width that a tile can have, so that like networks share a program."""

_PROBE_ROUNDS = 6
"""Each has half as many probes as a tile has sources. Most tiles need one, but in a gap many find the same source."""

_CANDIDATES = 256
"""Anchors are chosen among this many of a tile's targets at random, and as many that are farthest from earlier ones."""

_ANCHORS_IN_ROUND = 24
"""The anchors that are chosen before all the tile's targets are looked at again."""


class Tiles(NamedTuple):
    """One row of indices for each tile, padded with −1. Whole rows may be padding too."""

    targets: np.ndarray
    shares: np.ndarray
    """How much the tile counts at each of its targets. Over all the tiles, a target's shares sum to 1."""
    sources: np.ndarray
    """The sources within the tile come first, and then those around it."""
    within: np.ndarray
    """Which of `sources` lie within the tile. Each source does in exactly one."""
    anchors: np.ndarray
    """The places in `targets` of some that are spread over the tile, or none. Each is far from those before it."""

    def parts(self) -> list["Tiles"]:
        """The tiles in parts of one shape, which then share a program however many there are."""
        return [row(self, slice(start, start + _PART)) for start in range(0, len(self.targets), _PART)]


def plan_tiles(targets: np.ndarray, sources: np.ndarray, *, size: int, room: int, count: int) -> Tiles:
    """Divide space into tiles that overlap, and choose `count` sources for each.

    About two thirds are the nearest, which leaves a margin around even a full tile. The rest are the nearest to random
    probes at every distance, so that each tile sees the large scales, and one in a gap sees all its rim.

    Args:
        targets: Their positions. With none, the tiles serve the sources themselves, and do not overlap.
        sources: Their positions.
        size: The most targets in a tile, without its overlap.
        room: The most sources in a tile, with its overlap.
        count: The sources that each tile uses.
    """
    count = min(count, len(sources))
    points = np.concatenate([sources, targets])
    chooser = _Chooser(points, sources, count, max(2 * count // 3, 4 * room // 3))
    members = []
    weights = []
    chosen = []
    own_counts = []
    for box in divide(points, len(sources), size=size, room=count if count == len(sources) else room):
        is_target = box.members >= len(sources)
        if len(targets) and not is_target.any():
            continue
        own = box.members[box.is_own & ~is_target]
        members.append(box.members[is_target] - len(sources))
        weights.append(box.weights(points, box.members[is_target]))
        chosen.append(chooser.for_tile(points[box.members[box.is_own]], own, box.members[~is_target]))
        own_counts.append(len(own))
    totals = np.bincount(np.concatenate(members), np.concatenate(weights), minlength=len(targets))
    shares = [own_weights / totals[own] for own, own_weights in zip(members, weights, strict=True)]
    rows = padded_size(len(chosen))
    widest = min(MOST_REACHED * size, len(targets)) if rows <= _FEW_TILES else max(map(len, members))
    width = padded_size(widest) if len(targets) else 0
    within = np.arange(count) < np.pad(own_counts, (0, rows - len(chosen)))[:, None]
    return Tiles(
        _stack(members, (rows, width), np.int32(-1)),
        _stack(shares, (rows, width), np.float64(0)),
        _stack(chosen, (rows, count), np.int32(-1)),
        within,
        np.zeros((rows, 0), np.int32),
    )


def with_anchors(tiles: Tiles, positions: np.ndarray, count: int) -> Tiles:
    """Give each tile this many anchors, which are far apart in these positions of the targets."""
    anchors = np.zeros((len(tiles.targets), count), np.int32)
    for own, targets in zip(anchors, tiles.targets, strict=True):
        if targets[0] >= 0:
            own[:] = _far_apart(positions[targets[targets >= 0]], count)
    return tiles._replace(anchors=anchors)


def _far_apart(points: np.ndarray, count: int) -> list[int]:
    """Points that are each about the farthest from those before. A lone one, such as a peak, is not missed."""
    at_random = np.random.default_rng(0).integers(len(points), size=_CANDIDATES)
    chosen = [at_random[0]]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, cdist(points[chosen[-_ANCHORS_IN_ROUND:]], points, "sqeuclidean").min(axis=0))
        farthest = np.argpartition(-gaps, min(_CANDIDATES, len(points) - 1))[:_CANDIDATES]
        candidates = np.append(at_random, farthest)
        places = points[candidates]
        candidate_gaps = gaps[candidates]
        end_of_round = (len(chosen) // _ANCHORS_IN_ROUND + 1) * _ANCHORS_IN_ROUND
        while len(chosen) < min(end_of_round, count):
            best = np.argmax(candidate_gaps)
            chosen.append(candidates[best])
            candidate_gaps = np.minimum(candidate_gaps, cdist(places[best, None], places, "sqeuclidean")[0])
    return chosen


class _Chooser:
    def __init__(self, points: np.ndarray, sources: np.ndarray, count: int, most_near: int):
        self.points = points
        self.tree = KDTree(sources)
        self.count = count
        self.most_near = most_near
        self.rng = np.random.default_rng(0)
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0

    def for_tile(self, members: np.ndarray, own: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """The sources for a tile with these positions, starting with its own and those that its overlap reaches."""
        count, low, high = self.count, members.min(axis=0), members.max(axis=0)
        (gaps,), (near,) = nearest(self.tree, (low + high)[None] / 2, count)
        around = self.tree.data[near]
        near = _distinct(
            own, reached, near[np.argsort(np.sum((around - around.clip(low, high)) ** 2, axis=1), kind="stable")]
        )
        beside = nearest(self.tree, self.rng.choice(members, count // 8), min(8, count))[1].T.ravel()
        chosen = _distinct(near[: max(4 * len(own), len(reached))], beside)[: max(self.most_near, len(reached))]
        for _ in range(_PROBE_ROUNDS):
            chosen = _distinct(chosen, self._probed((low + high) / 2, gaps[count // 8]))
            if len(chosen) >= count:
                return chosen[:count]
        return _distinct(chosen, near)[:count]

    def _probed(self, center: np.ndarray, least: float) -> np.ndarray:
        """The sources nearest to probes from `least` away to the whole extent, ever sparser with distance."""
        # Heading toward or away from other points keeps the probes on the surface that those lie on.
        headings = self.points[self.rng.integers(len(self.points), size=self.count // 2 + 1)] - center
        headings /= np.maximum(np.linalg.norm(headings, axis=1, keepdims=True), 1e-12 * self.extent)
        draws = self.rng.uniform(-1, 1, (len(headings), 1))
        probes = center + headings * np.sign(draws) * least / (least / self.extent + np.abs(draws))
        return np.asarray(self.tree.query(probes, eps=0.1)[1])


def _distinct(*lists: np.ndarray) -> np.ndarray:
    joined = np.concatenate(lists)
    return joined[np.sort(np.unique(joined, return_index=True)[1])]


def _stack(rows: list[np.ndarray], shape: tuple[int, int], fill: np.generic) -> np.ndarray:
    table = np.full(shape, fill)
    for line, entries in zip(table, rows, strict=False):
        line[: len(entries)] = entries
    return table
