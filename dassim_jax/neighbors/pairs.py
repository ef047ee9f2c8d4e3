"""The distinct pairs among overlapping sets of points, so that what a pair needs is computed once. On the host."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dassim_jax._arrays import row

_BATCH = 256
"""The sets that share a list of pairs. Their matrices fit a CPU's cache, and most of their neighbors are each other."""

_PART = 4
"""The batches in one of `PairedSets.parts`. They take ten times as long as the call of a compiled program."""

_SHARED = 3
"""Among the conditioning sets of all the points on a surface, a pair is in over this many of a batch's sets."""


class PairedSets(NamedTuple):
    """Sets of k points, in batches that lie together."""

    members: np.ndarray
    """(batches, sets, k): the points of each set, padded with −1."""
    pairs: np.ndarray
    """(batches, 2, pairs): the two points of each pair in a batch."""
    slots: np.ndarray
    """(batches, sets, k, k): the number of the pair of any two points of a set."""

    @property
    def _takes_cpu_options(self) -> bool:
        """A program that takes pairs evaluates a kernel."""
        return True

    def parts(self) -> list["PairedSets"]:
        """Many batches in parts of one shape, which then share a program however many there are."""
        if len(self.members) <= 2 * _PART:
            return [self]
        return [row(self, slice(start, start + _PART)) for start in range(0, len(self.members), _PART)]


def paired(sets: np.ndarray, points: np.ndarray) -> PairedSets:
    """Find the pairs of (sets, k) indices of points, with −1 for none. A set lies where its last point does.

    The result has one of two shapes for each number of sets, so that like networks share a compiled program.
    """
    count, size = sets.shape
    filled = sets[sets[:, -1] >= 0]
    in_tree_order = filled[KDTree(points[filled[:, -1]]).indices]
    batch = min(_BATCH, count)
    batches = math.ceil(count / batch)
    if batches > 2 * _PART:
        batches = math.ceil(batches / _PART) * _PART
    empty = batches * batch - len(filled)
    members = np.pad(in_tree_order, [(0, empty), (0, 0)], constant_values=-1)
    members = members.reshape(-1, batch, size)
    rows, columns = np.tril_indices(size)
    slots = np.empty((len(members), batch, size, size), np.min_scalar_type(len(rows) * batch))
    distinct = []
    for own, own_slots in zip(members, slots, strict=True):
        first = np.maximum(own[:, rows], 0).astype(np.int64)
        second = np.maximum(own[:, columns], 0)
        keys = np.maximum(first, second) * len(points) + np.minimum(first, second)
        keys, places = np.unique(keys, return_inverse=True)
        own_slots[:, rows, columns] = own_slots[:, columns, rows] = places.reshape(batch, -1)
        distinct.append(np.stack(np.divmod(keys, len(points))))
    room = len(rows) * batch
    if max(found.shape[1] for found in distinct) <= room // _SHARED:
        room //= _SHARED
    pairs = np.zeros((len(members), 2, room), np.int32)
    for own_pairs, found in zip(pairs, distinct, strict=True):
        own_pairs[:, : found.shape[1]] = found
    return PairedSets(members.astype(np.int32), pairs, slots)
