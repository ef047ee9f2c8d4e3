"""The increment and its error, tile by tile, in time that is linear in the unknowns and the observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._compiling import compiled
from dassim_jax._layout import ravel
from dassim_jax.covariances.factors import marginal
from dassim_jax.innovations.departures import Innovations
from dassim_jax.neighbors.tiles import Tiles
from dassim_jax.problem import Problem
from dassim_jax.solvers import vectors
from dassim_jax.solvers.factorizations import cholesky, solve_lower


class TileSolution(NamedTuple):
    """What `solve_tiles` finds."""

    increment: PyTree
    variance: PyTree
    """Of the increment's error. The observations that a tile leaves out could only lower it."""
    residual: Array
    """The largest over the tiles of ‖d − (HBHᵀ + R) b‖ / ‖d‖, whitened. It is NaN if a factorization failed."""


@compiled
def solve_tiles(problem: Problem, increment: PyTree | None, weights: ArrayLike, tiles: Tiles) -> TileSolution:
    """Solve each tile exactly for the observations that it uses.

    Args:
        problem: A problem that `has_blocks`.
        increment: Where it is linearized, or None for the background.
        weights: The share of its Gaussian weight that each observation has.
        tiles: The entries of the state in each tile, and its observations.
    """
    innovations = Innovations(problem, increment)
    layout = innovations.layout
    counted, extra = innovations.extra_noise(weights)

    def one_tile(tile: Tiles) -> tuple[Array, Array]:
        sources = jnp.asarray(tile.sources)
        kept = counted[sources] & (sources >= 0)
        total = marginal(innovations.total_among(sources) + jnp.diag(extra[sources]), kept)
        d = jnp.where(kept, innovations.values[sources], 0)
        root = cholesky(total)
        white = solve_lower(root, d)

        def some_targets(targets: Array) -> Array:
            cross = jnp.where(kept, innovations.signal.cross(jnp.maximum(targets, 0), sources), 0)
            solved = solve_lower(root, cross.T).T
            return jnp.column_stack([matmul(solved, white), jnp.sum(solved**2, axis=1)])

        error_std = jnp.sqrt(jnp.where(kept, innovations.noise[sources] + extra[sources], 1))
        residual = _relative_residual(*jax.lax.stop_gradient((total, root, white, d, error_std)))
        return map_blocks(some_targets, jnp.asarray(tile.targets), len(sources)), residual

    by_tile, residuals = jax.lax.map(jax.checkpoint(one_tile), tiles)
    slots = jnp.where(tiles.targets >= 0, tiles.targets, layout.size)
    found, explained = jnp.zeros((layout.size, 2), layout.dtype).at[slots].set(by_tile, mode="drop").T
    variance = jnp.maximum(ravel(innovations.covariance.variance()) - explained, 0)
    return TileSolution(layout.unravel(found), layout.unravel(variance), jnp.max(residuals))


def _relative_residual(total: Array, root: Array, white: Array, d: Array, error_std: Array) -> Array:
    """How far the factor's solution of `total @ b = d` is from solving it, in observation errors."""
    coefficients = solve_lower(root, white, transposed=True)
    residual = vectors.norm((d - matmul(total, coefficients)) / error_std)
    size = vectors.norm(d / error_std)
    return residual / jnp.where(size > 0, size, 1)
