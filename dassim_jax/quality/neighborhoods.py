"""What an observation's nearest neighbors say about it. All of it runs on the host."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from dassim_jax.diagnostics.innovations import Innovations, known_used, places
from dassim_jax.problem import Problem

_WITNESSES, _SURROUNDINGS, _BATCH = 6, 64, 32


class Neighborhoods:
    """Neighbors by position where that is known, and else by correlation."""

    def __init__(self, problem: Problem):
        self.problem, self.points = problem._lifted(), places(problem)
        self.candidates = np.flatnonzero(known_used(problem))
        innovations, second_moments = map(np.asarray, _moments(self.problem, self.points is None))
        self.innovations, self.total = innovations, second_moments if self.points is None else None
        self.stds = np.sqrt(np.diag(second_moments) if self.points is None else second_moments)

    def worst(self, failing: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The failures with no worse one nearby. A gross error makes its neighbors fail too, by less."""
        rows, found = np.flatnonzero(failing), failing.copy()
        near, _ = self._nearest(rows, 2 * _WITNESSES)
        found[rows] = np.all(np.where(failing[near], score[near], 0) <= score[rows, None], axis=1)
        return found

    def confirm(self, failing: np.ndarray, kept: np.ndarray, scale: float) -> np.ndarray:
        """The failures that two witnesses share, when the farther surroundings predict them all."""
        rows, found = np.flatnonzero(failing), np.zeros_like(failing)
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            near, gaps = self._nearest(batch, _SURROUNDINGS)
            sets = np.column_stack([batch, near])
            for row, indices, apart, total in zip(batch, sets, gaps > 0, self._blocks(sets), strict=False):
                witnesses = 1 + np.flatnonzero(apart)[:_WITNESSES]
                if len(witnesses) < 2:
                    continue
                inner, outer = np.append(0, witnesses), np.arange(witnesses[-1] + 1, len(indices))
                outer, d = outer[kept[indices[outer]]], self.innovations[indices]
                gain = np.linalg.lstsq(total[np.ix_(outer, outer)], total[np.ix_(outer, inner)])[0]
                departure = d[inner] - d[outer] @ gain
                variance = np.diag(total)[inner] - np.sum(gain * total[np.ix_(outer, inner)], axis=0)
                along, size = departure[1:] * np.sign(departure[0]), abs(departure[0])
                shared = (along > size / 2) & (along < 3 * size) & (along**2 > (2.5 * scale) ** 2 * variance[1:])
                found[row] = np.sum(shared) >= 2
        return found

    def _nearest(self, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest used observations but itself, and how far they are."""
        count = min(count + 1, len(self.candidates))
        if self.total is not None:
            others = self.candidates
            gaps = 1 - np.abs(self.total[np.ix_(rows, others)]) / self.stds[rows, None] / self.stds[others]
            near = np.argsort(gaps, axis=1)[:, :count]
            gaps = np.take_along_axis(np.where(gaps < 0.99, gaps, 0), near, axis=1)  # The uncorrelated are no witness.
        else:
            gaps, near = map(np.asarray, self._tree.query(self._tree_points(rows), list(range(1, count + 1))))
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


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _moments(problem: Problem, dense: bool) -> tuple[Array, Array]:
    """The innovations, and their covariance or only its diagonal."""
    innovations = Innovations(problem)
    each = jnp.arange(len(innovations.values))[:, None]
    return innovations.values, innovations.total() if dense else jax.vmap(innovations.total_among)(each).ravel()


@eqx.filter_jit
def _blocks(problem: Problem, sets: np.ndarray) -> Array:
    return jax.vmap(Innovations(problem).total_among)(sets)
