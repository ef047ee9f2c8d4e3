"""The distinct sets of nearest sources among many targets, in batches that share their sources. On the host."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dassim_jax._arrays import BLOCK_ENTRIES
from dassim_jax.grids.neighbors import nearest

_BATCH = 128


class NeighborSets(NamedTuple):
    sources: Any
    """(batches, width): those that a batch draws on, padded with −1."""
    sets: Any
    """(batches, size, count): each set, as positions among its batch's sources."""
    owner: Any
    """(targets,): the number of each target's set, over all the batches."""


def neighbor_sets(
    targets: np.ndarray, sources: np.ndarray, used: np.ndarray, count: int, radius: float
) -> NeighborSets:
    """Each target's `count` nearest used sources within the radius. Some must be used."""
    rows = np.flatnonzero(used)
    tree = KDTree(sources[rows])
    # Numbering the sources in the tree's order makes sets with near numbers lie near each other.
    rank, rows = np.append(np.argsort(tree.indices), len(rows)).astype(np.int32), np.append(rows[tree.indices], -1)
    tags = np.random.default_rng(0).integers(2**64, size=len(rows), dtype=np.uint64)
    found, keys = [], []
    for block in np.array_split(targets, -(-len(targets) * count // (8 * BLOCK_ENTRIES))):
        found.append(rank[nearest(tree, block, count, radius)[1]])
        keys.append(tags[found[-1]].sum(axis=1))
    _, first, owner = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    distinct = np.concatenate(found)[first]
    order = np.argsort(distinct[:, 0], kind="stable")
    size = min(_BATCH, max(BLOCK_ENTRIES // count**2, 1), _rounded(len(order)))
    padded = np.pad(distinct[order], [(0, _rounded(-(-len(order) // size)) * size - len(order)), (0, 0)], mode="edge")
    members, sets = _renumbered(padded.reshape(-1, size * count), len(rows))
    return NeighborSets(rows[members], sets.reshape(-1, size, count), np.argsort(order)[owner].astype(np.int32))


def _renumbered(batches: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's distinct numbers, and the batch as positions among those."""
    position, members, local = np.zeros(total, np.int32), [], np.empty_like(batches)
    for batch, own in zip(batches, local, strict=True):
        members.append(np.unique(batch))
        position[members[-1]] = np.arange(len(members[-1]))
        own[:] = position[batch]
    table = np.full((len(members), _rounded(max(map(len, members)))), total - 1)
    for line, own in zip(table, members, strict=True):
        line[: len(own)] = own
    return table, local


def _rounded(size: int) -> int:
    """Up to one of four steps in each doubling, so that similar networks share a compiled program."""
    step = 2 ** max(size.bit_length() - 3, 0)
    return -(-size // step) * step
