"""Each observation against what all the others predict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul, safe_sqrt
from dassim_jax._compiling import compiled
from dassim_jax.analysis import Analysis
from dassim_jax.diagnostics.innovations import (
    EXACT_LIMIT,
    Innovations,
    among,
    by_type,
    linearization,
    places,
    require_sound,
)
from dassim_jax.neighbors.tiles import Tiles, plan_tiles
from dassim_jax.problem import Problem

_NEIGHBORS = 192


class LeftOut(NamedTuple):
    """For each type of observation, shaped like its values, with NaN where those are missing."""

    residual: tuple[PyTree, ...]
    """The value, minus its prediction from the background and all the other used observations."""
    std: tuple[PyTree, ...]
    """The standard deviation that the statistics expect of the residual. It includes the observation's error."""


def leave_one_out(problem: Problem, analysis: Analysis | None = None) -> LeftOut:
    """Predict each observation from the others, with one factorization in place of m analyses.

    Masked observations are predicted too, which cross-validates them. Beyond 4,096 observations at known
    positions, each is predicted from 192 around it.

    Args:
        problem: The problem. Constraints are ignored.
        analysis: Where to linearize H, and the weights of a robust loss. The default is the background, and
            full weights.
    """
    lifted, increment, weights = linearization(problem, analysis)
    residual, std = predict_left_out(lifted, increment, weights, tiles_for(problem))
    require_sound(jnp.where(weights != 0, residual, 0))
    return LeftOut(by_type(problem, residual), by_type(problem, std))


def tiles_for(problem: Problem) -> Tiles | None:
    """The tiles in which to predict the observations, or None where one dense matrix has to do."""
    if problem._observation_count <= EXACT_LIMIT or (points := places(problem)) is None:
        return None
    return plan_tiles(np.zeros((0, points.shape[1])), points, size=0, count=_NEIGHBORS)


class Predictor:
    """`predict_left_out` on the host, for weights that change. Only tiles near a change are done again."""

    def __init__(self, problem: Problem):
        self.problem, self.tiles = problem._lifted(), tiles_for(problem)
        self.weights, self.found = (
            np.full(problem._observation_count, np.nan),
            np.zeros((2, problem._observation_count)),
        )

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tiles, weights, redone = self.tiles, np.asarray(weights, self.problem._layout.dtype), slice(None)
        changed = ~(np.abs(weights - self.weights) <= 0.01 * weights)
        if tiles is not None:
            near = changed[tiles.sources[:, : 2 * _NEIGHBORS // 3]].any(axis=1, keepdims=True)
            tiles = tiles._replace(within=tiles.within & near)
            redone = tiles.sources[tiles.within]
        self.found[:, redone] = np.asarray(predict_left_out(self.problem, None, weights, tiles))[:, redone]
        self.weights = np.where(changed, weights, self.weights)
        return self.found[0].copy(), self.found[1].copy()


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
    root = jnp.linalg.cholesky(among(total + jnp.diag(extra), kept))
    columns = jnp.where(kept, jnp.eye(len(d), dtype=d.dtype), jnp.where(kept[:, None], total, 0))
    solved = solve_triangular(root, jnp.column_stack([columns, jnp.where(kept, d, 0)]), lower=True)
    product, square = matmul(solved[:, -1], solved[:, :-1]), jnp.sum(solved[:, :-1] ** 2, axis=0)
    precision = jnp.where(kept, square, 1)
    variance = jnp.where(kept, 1 / precision - extra, jnp.diag(total) - square)
    return jnp.column_stack([jnp.where(kept, product / precision, d - product), safe_sqrt(variance)])
