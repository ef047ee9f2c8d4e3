"""Each observation against what all the others predict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul, safe_sqrt
from dassim_jax._compiling import compiled
from dassim_jax.covariances.factors import marginal
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import Innovations
from dassim_jax.innovations.neighbor_sets import tiles_of_observations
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
    changed = ~(jnp.abs(weights - before.weights) <= _NOTABLE_CHANGE * weights)
    redone = jnp.ones_like(changed)
    if tiles is not None:
        nearest_sources = tiles.sources[:, : 2 * limits.LEFT_OUT_NEIGHBORS // 3]
        within = tiles.within & changed[nearest_sources].any(axis=1, keepdims=True)
        redone = jnp.zeros_like(changed).at[jnp.where(within, tiles.sources, len(weights))].set(True, mode="drop")
        tiles = tiles._replace(within=within)
    residual, std = predict_left_out(problem, None, weights, tiles)
    return Predictions(
        jnp.where(changed, weights, before.weights),
        jnp.where(redone, residual, before.residual),
        jnp.where(redone, std, before.std),
    )


class Predictor:
    """Called with one set of weights after another, it gives the residuals and their stds as NumPy arrays."""

    def __init__(self, problem: Problem):
        self.problem = lift_problem(problem)
        self.tiles = tiles_of_observations(problem)
        self.predictions = Predictions.none_yet(problem)

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.asarray(weights, layout_of(self.problem).dtype)
        self.predictions = updated(self.problem, self.predictions, weights, self.tiles)
        return np.array(self.predictions.residual, float), np.array(self.predictions.std, float)


@compiled
def predict_left_out(
    problem: Problem, increment: PyTree | None, weights: ArrayLike, tiles: Tiles | None
) -> tuple[Array, Array]:
    """The residuals and their standard deviations, over all observations, or zero for those within no tile."""
    innovations = Innovations(problem, increment)
    d, (kept, extra) = innovations.values, innovations.extra_noise(weights)

    def one_tile(sources: Array) -> Array:
        return _left_out(innovations.total_among(sources), d[sources], kept[sources] & (sources >= 0), extra[sources])

    def if_wanted(tile: Tiles) -> Array:
        return jax.lax.cond(tile.within.any(), one_tile, lambda x: jnp.zeros((len(x), 2), d.dtype), tile.sources)

    if tiles is None:
        both = _left_out(innovations.total(), d, kept, extra)
    else:
        slots = jnp.where(tiles.within, tiles.sources, len(d))
        both = jnp.zeros((len(d), 2), d.dtype).at[slots].set(jax.lax.map(if_wanted, tiles), mode="drop")
    residual, std = jnp.where(innovations.present, both.T, jnp.nan)
    return residual, std


def _left_out(total: Array, d: Array, kept: Array, extra: Array) -> Array:
    """With P the inverse among the kept, the residual of one of them is (P d)ᵢ / Pᵢᵢ and its variance 1 / Pᵢᵢ.

    Any other is an ordinary prediction from the kept. One triangular solve serves both.
    """
    root = resolved_cholesky(marginal(total + jnp.diag(extra), kept))
    columns = jnp.where(kept, jnp.eye(len(d), dtype=d.dtype), jnp.where(kept[:, None], total, 0))
    solved = solve_lower(root, jnp.column_stack([columns, jnp.where(kept, d, 0)]))
    product, square = matmul(solved[:, -1], solved[:, :-1]), jnp.sum(solved[:, :-1] ** 2, axis=0)
    precision = jnp.where(kept, square, 1)
    variance = jnp.where(kept, 1 / precision - extra, jnp.diag(total) - square)
    return jnp.column_stack([jnp.where(kept, product / precision, d - product), safe_sqrt(variance)])
