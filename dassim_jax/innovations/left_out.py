"""Each observation against what all the others predict."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import for_any, matmul, replace, safe_sqrt
from dassim_jax._blocks import map_rows
from dassim_jax._compiling import compiled
from dassim_jax._parts import can_work_in_parts, map_parts, one_blas_thread
from dassim_jax.covariances.factors import marginal
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import Innovations, known_present
from dassim_jax.innovations.neighbor_sets import tiles_of_observations
from dassim_jax.innovations.sweeps import Swept, after_moving
from dassim_jax.neighbors.tiles import Tiles
from dassim_jax.problem import Problem, layout_of, lift_problem, observation_count
from dassim_jax.solvers.factorizations import resolved_cholesky, solve_lower

_NOTABLE_CHANGE = 0.01
"""A weight that moves by less than this share hardly changes its neighbors' predictions."""


class Predictions(NamedTuple):
    """Each observation's departure from what the others predict, kept up to date as the weights change."""

    weights: Array
    """The weights that the predictions reflect."""
    residual: Array
    std: Array
    """The standard deviation that the statistics expect of the residual."""

    @classmethod
    def none_yet(cls, problem: Problem) -> "Predictions":
        """Its weights are unlike any true ones, so the first update predicts every observation."""
        zeros = np.zeros(observation_count(problem), layout_of(problem).dtype)
        return cls(*jax.device_put((zeros - 1, zeros, zeros)))


@compiled
def updated(problem: Problem, before: Predictions, weights: ArrayLike, tiles: Tiles | None) -> Predictions:
    """The predictions at new weights. Only the tiles near a change are done again."""
    weights = jnp.asarray(weights, layout_of(problem).dtype)
    changed, tiles = _near_changes(before.weights, weights, tiles, jnp)
    redone = jnp.ones_like(changed)
    if tiles is not None:
        slots = jnp.where(tiles.within, tiles.sources, len(weights))
        redone = jnp.zeros_like(changed).at[slots].set(True, mode="drop")
    residual, std = predict_left_out(problem, None, weights, tiles)
    return Predictions(
        jnp.where(changed, weights, before.weights),
        jnp.where(redone, residual, before.residual),
        jnp.where(redone, std, before.std),
    )


def _near_changes(before: Any, weights: Any, tiles: Any, xp: Any) -> tuple[Any, Any]:
    """Which weights have changed, and the tiles with nothing `within` those far from any change. In NumPy or JAX."""
    changed = ~(xp.abs(weights - before) <= _NOTABLE_CHANGE * weights)
    if tiles is None:
        return changed, None
    nearest_sources = tiles.sources[:, : 2 * limits.LEFT_OUT_NEIGHBORS // 3]
    return changed, tiles._replace(within=tiles.within & changed[nearest_sources].any(axis=1, keepdims=True))


class Predictor:
    """Called with one set of weights after another, it gives the residuals and their stds as NumPy arrays."""

    def __init__(self, problem: Problem, tiles: Tiles | None = None):
        """`tiles` may be those of an earlier predictor of the same observations."""
        self.problem = lift_problem(problem)
        self.tiles = tiles_of_observations(problem) if tiles is None else tiles
        self.predictions = Predictions.none_yet(problem)
        self.factored: _Factored | None = None

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.asarray(weights, layout_of(self.problem).dtype)
        if self.tiles is None:
            return self._exactly(weights)
        self.predictions = self._by_tiles(weights, self.tiles)
        both = np.where(known_present(self.problem), [self.predictions.residual, self.predictions.std], np.nan)
        return both[0].astype(float), both[1].astype(float)

    def _by_tiles(self, weights: np.ndarray, tiles: Tiles) -> Predictions:
        """As `updated` does, but in parts where that is possible."""
        if not can_work_in_parts(self.problem):
            return updated(self.problem, self.predictions, weights, tiles)
        before = Predictions(*map(np.array, self.predictions))  # type: ignore
        changed, tiles = _near_changes(before.weights, weights, tiles, np)
        parts = [part for part in tiles.parts() if part.within.any()]
        found = map_parts(functools.partial(_in_tiles_at_background, self.problem, weights), parts) if parts else []
        for part, both in zip(parts, found, strict=True):
            rows = part.sources[part.within]
            before.residual[rows], before.std[rows] = both[part.within].T
        return before._replace(weights=np.where(changed, weights, before.weights))

    def _exactly(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From all the others. The last factor serves again if only a few observations have entered or left."""
        found = None
        if self.factored is not None:
            moved = np.flatnonzero(weights != self.factored.weights)
            if np.isin([weights[moved], self.factored.weights[moved]], [0, 1]).all():
                with one_blas_thread():
                    found = after_moving(self.factored.swept, moved, self.factored.present)
        if self.factored is None or found is None:
            self.factored = jax.tree.map(np.asarray, _factored(self.problem, weights))
            assert self.factored is not None
            found = self.factored.swept.diagonal, self.factored.swept.innovations
        kept = weights > np.finfo(weights.dtype).eps
        residual, variance = _from_sweep(*found, kept, self.factored.extra, np)
        both = np.where(self.factored.present, [residual, np.sqrt(np.maximum(variance, 0))], np.nan).astype(float)
        return both[0], both[1]


class Predictors:
    """Predictors of the same observations, under one set of statistics after another. They share what they can."""

    def __init__(self) -> None:
        self._last: Predictor | None = None

    def of(self, problem: Problem) -> Predictor:
        """The last one if only the problem's masks differ from its, and else a new one with the same tiles."""
        if self._last is None:
            self._last = Predictor(problem)
        elif not _differ_only_in_masks(lift_problem(problem), self._last.problem):
            self._last = Predictor(problem, self._last.tiles)
        return self._last


def _differ_only_in_masks(first: Problem, second: Problem) -> bool:
    def flattened(problem: Problem) -> tuple[list[Any], Any]:
        groups = tuple(replace(group, mask=None) for group in problem.observations)
        return jax.tree.flatten(replace(problem, observations=groups))

    def are_equal(a: Any, b: Any) -> bool:
        return a is b or (eqx.is_array_like(a) and np.array_equal(a, b, equal_nan=True))

    leaves, structure = flattened(first)
    other_leaves, other_structure = flattened(second)
    return structure == other_structure and all(map(are_equal, leaves, other_leaves))


class _Factored(NamedTuple):
    """All the observations at some weights."""

    weights: Any
    present: Any
    extra: Any
    """The variance that the weights add to their errors."""
    swept: Swept


@compiled
def _factored(problem: Problem, weights: np.ndarray) -> _Factored:
    innovations = Innovations(problem)
    kept, extra = innovations.extra_noise(weights)
    return _Factored(weights, innovations.present, extra, _swept(innovations.total(), innovations.values, kept, extra))


@compiled
def predict_left_out(
    problem: Problem, increment: PyTree | None, weights: ArrayLike, tiles: Tiles | None
) -> tuple[Array, Array]:
    """The residuals and their standard deviations, over all observations, or zero for those within no tile."""
    innovations = Innovations(problem, increment)
    if tiles is None:
        both = _left_out(innovations.total(), innovations.values, *innovations.extra_noise(weights))
    else:
        count = len(innovations.values)
        slots = jnp.where(tiles.within, tiles.sources, count)
        by_tile = _in_tiles(innovations, weights, tiles)
        both = jnp.zeros((count, 2), by_tile.dtype).at[slots].set(by_tile, mode="drop")
    residual, std = jnp.where(innovations.present, both.T, jnp.nan)
    return residual, std


@compiled
def _in_tiles_at_background(problem: Problem, weights: np.ndarray, tiles: Tiles) -> Array:
    return _in_tiles(Innovations(problem), weights, tiles)


def _in_tiles(innovations: Innovations, weights: ArrayLike, tiles: Tiles) -> Array:
    """`_left_out` for the sources of each tile that has any within it."""
    d = innovations.values
    kept, extra = innovations.extra_noise(weights)

    def one_tile(sources: Array) -> Array:
        return _left_out(innovations.total_among(sources), d[sources], kept[sources] & (sources >= 0), extra[sources])

    def if_wanted(tile: Tiles) -> Array:
        is_wanted = for_any(tile.within.any())
        return jax.lax.cond(is_wanted, one_tile, lambda x: jnp.zeros((len(x), 2), d.dtype), tile.sources)

    return map_rows(if_wanted, tiles)


def _left_out(total: Array, d: Array, kept: Array, extra: Array) -> Array:
    """Each observation's residual and its standard deviation, as two columns."""
    swept = _swept(total, d, kept, extra)
    residual, variance = _from_sweep(swept.diagonal, swept.innovations, kept, extra, jnp)
    return jnp.column_stack([residual, safe_sqrt(variance)])


def _swept(total: Array, d: Array, kept: Array, extra: Array) -> Swept:
    """One triangular solve serves both the kept and the others."""
    root = resolved_cholesky(marginal(total + jnp.diag(extra), kept))
    rows = jnp.where(kept[:, None], jnp.eye(len(d), dtype=d.dtype), jnp.where(kept, total, 0))
    half = solve_lower(root, rows.T)
    product = matmul(solve_lower(root, jnp.where(kept, d, 0)), half)
    square = jnp.sum(half**2, axis=0)
    return Swept(total, kept, half, jnp.where(kept, 0, jnp.diag(total)) - square, jnp.where(kept, product, d - product))


def _from_sweep(diagonal: Any, innovations: Any, kept: Any, extra: Any, xp: Any) -> tuple[Any, Any]:
    """The residuals and their variances, in NumPy or JAX.

    With P the inverse among the kept, the residual of one of them is (P d)ᵢ / Pᵢᵢ and its variance 1 / Pᵢᵢ. Any other
    is an ordinary prediction from the kept.
    """
    precision = xp.where(kept, -diagonal, 1)
    return innovations / precision, xp.where(kept, 1 / precision - extra, diagonal)
