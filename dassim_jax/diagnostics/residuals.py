"""Each observation against what all the others predict."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul, safe_sqrt
from dassim_jax.analysis import Analysis
from dassim_jax.diagnostics.innovations import EXACT_LIMIT, Innovations, among, by_type, count, linearization, places
from dassim_jax.grids.tiles import Tiles, plan_tiles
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
    return LeftOut(by_type(problem, residual), by_type(problem, std))


def tiles_for(problem: Problem) -> Tiles | None:
    """The tiles in which to predict the observations, or None where one dense matrix has to do."""
    if count(problem) <= EXACT_LIMIT or (points := places(problem)) is None:
        return None
    return plan_tiles(np.zeros((0, points.shape[1])), points, size=0, count=_NEIGHBORS)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def predict_left_out(
    problem: Problem, increment: PyTree | None, weights: ArrayLike, tiles: Tiles | None
) -> tuple[Array, Array]:
    """The residuals and their standard deviations, over all observations."""
    innovations = Innovations(problem, increment)
    d, (kept, extra) = innovations.values, innovations.extra_noise(weights)

    def one_tile(sources: Array) -> Array:
        return _left_out(innovations.total_among(sources), d[sources], kept[sources] & (sources >= 0), extra[sources])

    if tiles is None:
        both = _left_out(innovations.total(), d, kept, extra)
    else:
        slots = jnp.where(tiles.within, tiles.sources, len(d))
        both = jnp.zeros((len(d), 2), d.dtype).at[slots].set(jax.lax.map(one_tile, tiles.sources), mode="drop")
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
