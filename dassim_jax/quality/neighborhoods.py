"""What an observation's nearest neighbors say about it. All of it runs on the host."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array
from scipy.spatial import KDTree

from dassim_jax._compiling import compiled
from dassim_jax.innovations.departures import Innovations, known_used
from dassim_jax.innovations.neighbor_sets import coordinates_of
from dassim_jax.neighbors.nearest import nearest
from dassim_jax.problem import Problem, lift_problem

_BUDDIES, _SURROUNDINGS, _BATCH = 6, 64, 32

_ROUGH = 0.9
"""The median size of 32 standard normal numbers is seldom above this."""

_FALSE_ALARM = 0.005
"""The accepted chance that any gross errors confirm each other."""


class Neighborhoods:
    """Neighbors by position where that is known, and else by correlation."""

    def __init__(self, problem: Problem):
        self.problem, self.points = lift_problem(problem), coordinates_of(problem)
        self.candidates = np.flatnonzero(known_used(problem))
        innovations, second_moments = map(np.asarray, _moments(self.problem, self.points is None))
        self.innovations, self.total = innovations, second_moments if self.points is None else None
        self.stds = np.sqrt(np.diag(second_moments) if self.points is None else second_moments)

    def worst(self, failing: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The failures with no worse one nearby. A gross error makes its neighbors fail too, by less."""
        rows, found = np.flatnonzero(failing), failing.copy()
        near, _ = self._nearest(rows, 2 * _BUDDIES)
        found[rows] = np.all(np.where(failing[near], score[near], 0) <= score[rows, None], axis=1)
        return found

    def roughness(self, rows: np.ndarray, score: np.ndarray) -> np.ndarray:
        """By how much the typical score around each row exceeds what chance allows, or 1."""
        if len(self.candidates) < 4 * _SURROUNDINGS:
            return np.ones(len(rows))
        near, _ = self._nearest(rows, _SURROUNDINGS // 2)
        return np.maximum(np.median(score[near], axis=1) / _ROUGH, 1)

    def confirm(self, failing: np.ndarray, kept: np.ndarray, scale: float) -> np.ndarray:
        """The failures that two or more buddies share, unless gross errors are so common that it may be chance."""
        rows, found = np.flatnonzero(failing), np.zeros_like(failing)
        shared, excess = np.zeros((len(rows), _BUDDIES), bool), np.zeros(len(rows))
        for i, (departure, std) in enumerate(self._departures(rows, kept)):
            along, size = departure[1:] * np.sign(departure[0]), abs(departure[0])
            shared[i, : len(along)] = (along > size / 2) & (along < 3 * size) & (along > 2.5 * scale * std[1:])
            excess[i] = departure[0] / max(scale * std[0], np.finfo(float).tiny ** 0.5)
        lone, among_nearest = excess[~shared.any(axis=1)], np.cumsum(shared, axis=1)
        rates = [_gross_rate(np.sum(sign * lone > 4) / len(self.candidates)) for sign in (1, -1)]
        rate = np.where(excess > 0, *rates)[:, None]
        chance = rate * len(self.candidates) * scipy.special.bdtrc(among_nearest - 1, 1 + np.arange(_BUDDIES), rate)
        found[rows] = np.any((among_nearest >= 2) & (chance < _FALSE_ALARM), axis=1)
        return found

    def like_confirmed(self, failing: np.ndarray, confirmed: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The failures at the edge of an extreme, which are much nearer in value to it than to their prediction."""
        rows, found, d = np.flatnonzero(failing), np.zeros_like(failing), self.innovations
        near, gaps = self._nearest(rows, _BUDDIES)
        alike = np.abs(d[near] - d[rows, None]) < np.abs(residual[rows, None]) / 2
        found[rows] = np.any(confirmed[near] & (gaps > 0) & alike, axis=1)
        return found

    def in_between(self, failing: np.ndarray, sound: np.ndarray) -> np.ndarray:
        """The failures with two sound neighbors above them and two below, as on a steep flank."""
        rows, found, d = np.flatnonzero(failing), np.zeros_like(failing), self.innovations
        if self.points is not None:
            near, _ = self._nearest(rows, _BUDDIES)
            rise = np.where(sound[near], d[near] - d[rows, None], np.nan)
            found[rows] = (np.sum(rise >= 0, axis=1) >= 2) & (np.sum(rise <= 0, axis=1) >= 2)
        return found

    def _departures(self, rows: np.ndarray, kept: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each row, how far it and its buddies are from what the farther surroundings predict, and the std."""
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            near, gaps = self._nearest(batch, _SURROUNDINGS)
            sets = np.column_stack([batch, near])
            for indices, apart, total in zip(sets, gaps > 0, self._blocks(sets), strict=False):
                inner = np.append(0, 1 + np.flatnonzero(apart)[:_BUDDIES])
                outer = np.arange(inner[-1] + 1, len(indices))
                outer, d = outer[kept[indices[outer]]], self.innovations[indices]
                gain = np.linalg.lstsq(total[np.ix_(outer, outer)], total[np.ix_(outer, inner)])[0]
                variance = np.diag(total)[inner] - np.sum(gain * total[np.ix_(outer, inner)], axis=0)
                yield d[inner] - d[outer] @ gain, np.sqrt(np.maximum(variance, 0))

    def _nearest(self, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest used observations but itself, and how far they are."""
        count = min(count + 1, len(self.candidates))
        if self.total is not None:
            others = self.candidates
            gaps = 1 - np.abs(self.total[np.ix_(rows, others)]) / self.stds[rows, None] / self.stds[others]
            near = np.argsort(gaps, axis=1)[:, :count]
            gaps = np.take_along_axis(np.where(gaps < 0.99, gaps, 0), near, axis=1)  # The uncorrelated are no buddy.
        else:
            gaps, near = nearest(self._tree, self._tree_points(rows), count)
        near = self.candidates[near]
        order = np.argsort(near == rows[:, None], axis=1, kind="stable")[:, :-1]
        return np.take_along_axis(near, order, axis=1), np.take_along_axis(gaps, order, axis=1)

    def _tree_points(self, rows: np.ndarray) -> np.ndarray:
        assert self.points is not None
        return self.points[rows]

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._tree_points(self.candidates))

    def _blocks(self, sets: np.ndarray) -> np.ndarray:
        if self.total is not None:
            return self.total[sets[:, :, None], sets[:, None]]
        return np.asarray(_blocks(self.problem, np.resize(sets, (_BATCH, sets.shape[1]))), float)


def _gross_rate(lone: float) -> float:
    """The share of gross errors of one sign, from the share that has no other among its buddies."""
    rate = lone
    for _ in range(5):
        rate = min(lone / (1 - rate) ** _BUDDIES, 0.25)
    return rate


@compiled
def _moments(problem: Problem, dense: bool) -> tuple[Array, Array]:
    """The innovations, and their covariance or only its diagonal."""
    innovations = Innovations(problem)
    if dense:
        return innovations.values, innovations.total()
    return innovations.values, innovations.signal.diagonal() + innovations.noise


@compiled
def _blocks(problem: Problem, sets: np.ndarray) -> Array:
    return jax.vmap(Innovations(problem).total_among)(jnp.asarray(sets))
