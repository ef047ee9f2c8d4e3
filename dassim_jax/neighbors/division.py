"""Space divided into boxes that overlap at their edges, where each fades into the next. It runs on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_OVERLAP = 0.2
"""How far a box reaches beyond its edges, as a share of its width. On a surface, that doubles its points."""

_WIDEST_OVERLAP = 4
"""The same in spacings of the targets. Eight steps from one box's answer to the next are too small to show."""

MOST_REACHED = 3
"""A box reaches at most this many times the targets that it may own. Beside a crowd of them, it has to be narrower."""


class Box(NamedTuple):
    """A part of space with its points, which are numbered with the sources first."""

    members: np.ndarray
    """The points that it reaches, in rising order."""
    is_own: np.ndarray
    """Which of those lie within its edges. Each point does in exactly one box."""
    low: np.ndarray
    high: np.ndarray
    """Its edges along each axis, which are infinite where it has no neighbor."""
    overlap: np.ndarray
    """How far it reaches beyond those."""

    def weights(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """For some of its members: 1 well inside, a half on an edge, and smoothly down to 0 where its reach ends."""
        weights = np.ones(len(members))
        for axis in np.flatnonzero(self.overlap > 0):
            along = points[members, axis]
            for depth in (along - self.low[axis], self.high[axis] - along):
                rise = np.clip((depth / self.overlap[axis] + 1) / 2, 0, 1)
                weights *= rise * rise * (3 - 2 * rise)
        return weights


def divide(points: np.ndarray, sources: int, *, size: int, room: int) -> Iterator[Box]:
    """Halve along the widest axis until a box has at most `size` targets of its own, and reaches `room` sources.

    Args:
        points: The positions of the sources, and then of the targets. With no targets, the boxes do not overlap.
        sources: How many are sources.
        size: The most targets.
        room: The most sources.
    """
    share = _OVERLAP if len(points) > sources else 0.0

    def halve(box: Box, axes: np.ndarray) -> Iterator[Box]:
        """`axes` has the positions of its members, with one row for each axis."""
        first_target = np.searchsorted(box.members, sources)
        own_targets = np.count_nonzero(box.is_own[first_target:])
        own = axes.compress(box.is_own, axis=1)
        widths = np.ptp(own, axis=1)
        overlap = np.minimum(widths * min(share, _WIDEST_OVERLAP / max(own_targets, 1) ** 0.5), box.overlap)
        is_reached = np.all((axes > (box.low - overlap)[:, None]) & (axes < (box.high + overlap)[:, None]), axis=0)
        is_reached |= box.is_own
        has_few_targets = own_targets <= size and np.count_nonzero(is_reached[first_target:]) <= MOST_REACHED * size
        if has_few_targets and np.count_nonzero(is_reached[:first_target]) <= room:
            yield Box(box.members[is_reached], box.is_own[is_reached], box.low, box.high, overlap)
            return
        axis = np.argmax(widths)
        middle, is_lower = _lower_half(own[axis])
        in_lower = np.zeros(len(box.members), bool)
        in_lower[box.is_own] = is_lower
        at_middle = np.arange(len(widths)) == axis
        halves = [
            (in_lower, axes[axis] < middle + overlap[axis], box.low, np.where(at_middle, middle, box.high)),
            (
                box.is_own & ~in_lower,
                axes[axis] > middle - overlap[axis],
                np.where(at_middle, middle, box.low),
                box.high,
            ),
        ]
        for is_own, is_near, low, high in halves:
            kept = np.flatnonzero(is_own | (is_near & is_reached))
            yield from halve(Box(box.members[kept], is_own[kept], low, high, overlap), axes.take(kept, axis=1))

    endless = np.full(points.shape[1], np.inf)
    everything = Box(np.arange(len(points), dtype=np.int32), np.ones(len(points), bool), -endless, endless, endless)
    return halve(everything, np.ascontiguousarray(points.T))


def _lower_half(values: np.ndarray) -> tuple[float, np.ndarray]:
    """A median, and which values make up the half below it. Those that equal it are shared out."""
    half = len(values) // 2
    middle = np.partition(values, half)[half]
    is_lower = values < middle
    is_lower[np.flatnonzero(values == middle)[: half - np.count_nonzero(is_lower)]] = True
    return float(middle), is_lower
