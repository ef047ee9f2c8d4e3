"""The distinct sets of nearest sources among many targets, in batches that share their sources. On the host."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dassim_jax._platform import platform
from dassim_jax.neighbors.nearest import nearest

_BATCH, _GROUP = 128, 8

_SEARCHED_AT_ONCE = 2**23
"""The neighbors that the host finds in one search, with their distances: about 130 MB."""


class LoneSets(NamedTuple):
    """Sets that share too few sources for a common matrix to pay, as where sources outnumber targets."""

    members: Any
    """(sets, count): the sources, padded with −1."""
    owner: Any
    """(targets,): the number of each target's set."""


class SharedSets(NamedTuple):
    """Sources come in groups that lie together. A matrix over them is needed only in blocks between near groups."""

    groups: Any
    """(groups, size): the sources, padded with −1."""
    pairs: Any
    """(blocks, 2): the groups of each block."""
    drawn_on: Any
    """(batches, width): the groups that each batch of sets has members in."""
    blocks: Any
    """(batches, width, width): the block between two of those. Beyond the last come the blocks transposed."""
    sets: Any
    """(batches, sets, count): each set, as positions among the sources of its batch's groups."""
    owner: Any
    """(targets,): the number of each target's set, over all the batches."""

    @classmethod
    def in_one_group(cls, sets: Any, owner: Any, total: int) -> "SharedSets":
        """From (sets, count) indices of this many sources, with −1 for none. They may be traced."""
        zeros = np.zeros((len(sets), 1), np.int32)
        groups = np.append(np.arange(total), -1)[None]
        return cls(groups, np.zeros((1, 2), np.int32), zeros, zeros[..., None], sets[:, None] % (total + 1), owner)


NeighborSets = LoneSets | SharedSets


def neighbor_sets(
    targets: np.ndarray, sources: np.ndarray, used: np.ndarray, count: int, radius: float
) -> NeighborSets:
    """Each target's `count` nearest used sources within the radius. Some must be used."""
    rows = np.flatnonzero(used)
    # Numbering the sources in a tree's order makes sets with near numbers lie near each other.
    rows = rows[KDTree(sources[rows]).indices]
    tree, rows = KDTree(sources[rows]), np.append(rows, -1)
    tags = np.random.default_rng(0).integers(2**64, size=len(rows), dtype=np.uint64)
    found, keys = [], []
    for block in np.array_split(targets, -(-len(targets) * count // _SEARCHED_AT_ONCE)):
        found.append(nearest(tree, block, count, radius)[1].astype(np.int32))
        keys += [tags.take(part).sum(axis=1) for part in np.array_split(found[-1], 1 + found[-1].size // 2**15)]
    unique, owner = np.unique(np.concatenate(keys), return_inverse=True)
    example = np.empty(len(unique), int)
    example[owner] = np.arange(len(owner))
    distinct = np.concatenate(found)[example]
    order = np.argsort(distinct[:, 0], kind="stable")
    size = min(_BATCH, max(platform().block_entries // count**2, 1), _rounded(len(order)))
    padded = np.pad(distinct[order], [(0, _rounded(-(-len(order) // size)) * size - len(order)), (0, 0)], mode="edge")
    groups = np.pad(rows, (0, _rounded(-(-len(rows) // _GROUP)) * _GROUP - len(rows)), constant_values=-1).reshape(
        -1, _GROUP
    )
    drawn_on, local = _renumbered(padded.reshape(-1, size * count) // _GROUP, len(groups))
    widths, owner = np.array(list(map(len, drawn_on))), np.argsort(order)[owner].astype(np.int32)
    width = _rounded(int(widths.max()))
    # For each batch, neither the entries evaluated nor the table of blocks may outgrow the sets' own matrices.
    if max(np.mean(widths**2) * _GROUP**2 / 2, width**2) > size * count**2:
        return LoneSets(rows[padded], owner)
    drawn_on = np.array([np.resize(own, width) for own in drawn_on], np.int64)
    sets = local.reshape(-1, size, count) * _GROUP + padded.reshape(-1, size, count) % _GROUP
    pairs, blocks = _blocks(drawn_on, len(groups))
    return SharedSets(groups, pairs, drawn_on, blocks, sets, owner)


def _renumbered(batches: np.ndarray, total: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Each batch's distinct numbers, and the batch as positions among those."""
    position, members, local = np.zeros(total, np.int32), [], np.empty_like(batches)
    for batch, rising, own in zip(batches, np.sort(batches), local, strict=True):
        members.append(rising[np.append(True, rising[1:] > rising[:-1])])
        position[members[-1]] = np.arange(len(members[-1]))
        own[:] = position[batch]
    return members, local


def _blocks(drawn_on: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = drawn_on[:, :, None], drawn_on[:, None]
    keys, blocks = np.unique(np.minimum(rows, columns) * total + np.maximum(rows, columns), return_inverse=True)
    pairs = np.column_stack(np.divmod(np.resize(keys, _rounded(len(keys))), total))
    return pairs, (blocks + len(pairs) * (rows > columns)).astype(np.int32)


def _rounded(size: int) -> int:
    """Up to one of four steps in each doubling, so that similar networks share a compiled program."""
    step = 2 ** max(size.bit_length() - 3, 0)
    return -(-size // step) * step
