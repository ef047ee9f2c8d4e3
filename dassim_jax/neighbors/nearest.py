"""The nearest points of a tree to many targets, on the host."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.spatial import KDTree

_GROUP, _CHUNK = 8, 2**17
"""How many targets share one search, and about how many distances a thread holds at once."""


def nearest(tree: KDTree, targets: np.ndarray, count: int, radius: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The distances and indices of each target's `count` nearest points, both of shape (targets, count).

    Where there are fewer within the radius, the index is the tree's size.
    """
    radius = radius * (1 + 1e-12)
    if (
        len(targets) < 2000
        or count < 8
        or (width := max(_candidates(tree, targets, count), count)) > min(4 * count, tree.n)
    ):
        return _one_by_one(tree, targets, count, radius, workers=-1 if len(targets) * count > 15_000 else 1)
    gaps, indices = np.empty((len(targets), count)), np.empty((len(targets), count), np.intp)
    size = _CHUNK // width // _GROUP * _GROUP + _GROUP

    def search(start: int) -> None:
        part = slice(start, start + size)
        gaps[part], indices[part] = _in_groups(tree, targets[part], count, width)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(search, range(0, len(targets), size)))
    if radius < np.inf:
        indices[gaps > radius], gaps[gaps > radius] = tree.n, np.inf
    return gaps, indices


def _one_by_one(
    tree: KDTree, targets: np.ndarray, count: int, radius: float = np.inf, workers: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    gaps, indices = tree.query(targets, count, distance_upper_bound=radius, workers=workers)
    return np.reshape(gaps, (len(targets), count)), np.reshape(indices, (len(targets), count))


def _grouped(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Targets that follow each other, which mostly lie together; each group's middle; and their distances from it."""
    groups = np.pad(targets, [(0, -len(targets) % _GROUP), (0, 0)], mode="edge").reshape(-1, _GROUP, targets.shape[1])
    middles = groups.mean(axis=1, dtype=float)
    return groups, middles, np.sqrt(np.sum((groups - middles[:, None]) ** 2, axis=2))


def _candidates(tree: KDTree, targets: np.ndarray, count: int) -> int:
    """How many points around a group's middle are enough for most targets, from a sample."""
    starts = np.random.default_rng(0).integers(len(targets) // _GROUP, size=16) * _GROUP
    groups, middles, offsets = _grouped(targets[(starts[:, None] + np.arange(_GROUP)).ravel()])
    reach = _one_by_one(tree, groups.reshape(-1, targets.shape[1]), count)[0][:, -1] + offsets.ravel()
    around = _one_by_one(tree, middles, 4 * count)[0]
    return int(np.quantile(np.sum(around[:, None] < reach.reshape(-1, _GROUP, 1), axis=2), 0.9)) + 2


def _in_groups(tree: KDTree, targets: np.ndarray, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose among the points around each group's middle. A target that may have a nearer one searches alone."""
    groups, middles, offsets = _grouped(targets)
    reach, around = _one_by_one(tree, middles, width)
    squares = sum((groups[..., i, None] - axis[around][:, None]) ** 2 for i, axis in enumerate(tree.data.T))
    # With its place in the last bits of each distance, a plain sort does the work of a slower argsort.
    mask, keys = 2 ** width.bit_length() - 1, np.asarray(squares).view(np.int64)
    keys &= ~mask
    keys |= np.arange(width)
    keys.sort(axis=2)
    gaps = np.sqrt((keys[..., :count] & ~mask).view(float))
    indices = around.ravel()[(keys[..., :count] & mask) + width * np.arange(len(groups))[:, None, None]]
    unsure = np.flatnonzero((gaps[..., count - 1] + offsets >= reach[:, -1:]).ravel()[: len(targets)])
    gaps, indices = (x.reshape(-1, count)[: len(targets)] for x in (gaps, indices))
    gaps[unsure], indices[unsure] = _one_by_one(tree, targets[unsure], count)
    return gaps, indices
