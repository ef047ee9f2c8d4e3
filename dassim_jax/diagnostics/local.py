"""The analysis and its error, tile by tile, in time that is linear in the unknowns and the observations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._compiling import compiled
from dassim_jax._layout import ravel
from dassim_jax.diagnostics.innovations import Innovations, among, known_used, places
from dassim_jax.grids.stencil import Stencil
from dassim_jax.methods.stencils import stencil_block
from dassim_jax.neighbors.tiles import Tiles, plan_tiles
from dassim_jax.problem import Problem

NEIGHBORS = 512


def single_tile(problem: Problem) -> Tiles:
    """The whole state with all the observations, which makes `analyze_tiles` exact."""
    sources = np.arange(problem._observation_count)[None]
    return Tiles(np.arange(problem._layout.size)[None], sources, sources >= 0)


def tiles_of_state(problem: Problem, neighbors: int = NEIGHBORS) -> Tiles | None:
    """Tiles of the state's entries with the used observations around each, or None if those have no places."""
    if (sources := places(problem)) is None or (targets := places(problem, of_state=True)) is None:
        return None
    used = known_used(problem)
    rows = np.flatnonzero(used if used.any() else ~used).astype(np.int32)
    size = int(np.clip(len(targets) / len(rows) * neighbors / 3, neighbors, 4 * neighbors))
    tiles = plan_tiles(targets, sources[rows], size=size, count=neighbors)
    return tiles._replace(sources=np.where(tiles.sources >= 0, rows[tiles.sources], -1))


@compiled
def analyze_tiles(problem: Problem, weights: ArrayLike, tiles: Tiles) -> tuple[PyTree, PyTree]:
    """The increment and its error variance, exact for the observations that each tile uses.

    The others could only lower the variance, so it is an upper bound on that of the full analysis.
    """
    innovations = Innovations(problem)
    covariance, layout, (used, extra) = innovations.covariance, innovations.layout, innovations.extra_noise(weights)

    def one_tile(tile: Tiles) -> Array:
        targets, sources, _ = map(jnp.asarray, tile)
        kept = used[sources] & (sources >= 0)
        root = jnp.linalg.cholesky(among(innovations.total_among(sources) + jnp.diag(extra[sources]), kept))
        white = solve_triangular(root, jnp.where(kept, innovations.values[sources], 0), lower=True)

        def some_targets(targets: Array) -> Array:
            entries = Stencil(jnp.maximum(targets, 0)[:, None], jnp.ones((len(targets), 1), layout.dtype))
            cross = jnp.where(kept, stencil_block(covariance, entries, innovations.stencil_of(sources)), 0)
            solved = solve_triangular(root, cross.T, lower=True).T
            return jnp.column_stack([matmul(solved, white), jnp.sum(solved**2, axis=1)])

        return map_blocks(some_targets, targets, len(sources))

    slots, results = (
        jnp.where(tiles.targets >= 0, tiles.targets, layout.size),
        jnp.zeros((layout.size, 2), layout.dtype),
    )
    increment, explained = results.at[slots].set(jax.lax.map(jax.checkpoint(one_tile), tiles), mode="drop").T
    return layout.unravel(increment), layout.unravel(jnp.maximum(ravel(covariance.variance()) - explained, 0))
