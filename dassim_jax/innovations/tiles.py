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
from dassim_jax.innovations.variance_rounding import Variance
from dassim_jax.neighbors.tiles import Tiles
from dassim_jax.problem import Problem
from dassim_jax.solvers import vectors
from dassim_jax.solvers.factorizations import cholesky, least_pivot, solve_factored, solve_lower

_PRECISE = 1e4
"""An error variance of fewer rounding errors of the background's than this would lose over 0.04% in a difference."""

_LEAK = 1e-4
"""An observation is of one entry alone if the others add less than this share to its error's variance."""


class TileSolution(NamedTuple):
    """What `solve_tiles` finds."""

    increment: PyTree
    variance: Variance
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

    noise = innovations.noise + extra
    prior = ravel(innovations.covariance.variance())
    direct, direct_weight = _direct_observations(innovations, counted, noise, prior)

    def one_tile(tile: Tiles) -> tuple[Array, Array]:
        sources = jnp.asarray(tile.sources)
        kept = counted[sources] & (sources >= 0)
        total = marginal(innovations.total_among(sources) + jnp.diag(extra[sources]), kept)
        d = jnp.where(kept, innovations.values[sources], 0)
        root = cholesky(total)
        coefficients = solve_factored(root, d)
        pivot = least_pivot(root)

        def some_targets(targets: Array) -> Array:
            targets = jnp.maximum(targets, 0)
            cross = jnp.where(kept, innovations.signal.cross(targets, sources), 0)
            increment = matmul(cross, coefficients)
            # Where y = h x + ε, the error of x is that of ε / h, whose small prior leaves nothing to cancel.
            is_its_own = kept & (sources == direct[targets, None])
            is_direct = is_its_own.any(axis=1)
            own_noise = noise[direct[targets]]
            weight = direct_weight[targets]
            cross = jnp.where(is_direct[:, None], is_its_own * (own_noise / weight)[:, None], cross)
            before = jnp.where(is_direct, own_noise / weight**2, prior[targets])
            explained = jnp.sum(solve_lower(root, cross.T) ** 2, axis=0)
            return jnp.column_stack([increment, *Variance.by_difference(before, explained, pivot)])

        error_std = jnp.sqrt(jnp.where(kept, noise[sources], 1))
        residual = _relative_residual(*jax.lax.stop_gradient((total, coefficients, d, error_std)))
        return map_blocks(some_targets, jnp.asarray(tile.targets), len(sources)), residual

    by_tile, residuals = jax.lax.map(jax.checkpoint(one_tile), tiles)
    slots = jnp.where(tiles.targets >= 0, tiles.targets, layout.size)
    untouched = jnp.zeros((layout.size, 3), layout.dtype).at[:, 1].set(prior)
    found, variance, doubt = map(layout.unravel, untouched.at[slots].set(by_tile, mode="drop").T)
    return TileSolution(found, Variance(variance, doubt), jnp.max(residuals))


def _direct_observations(innovations: Innovations, counted: Array, noise: Array, prior: Array) -> tuple[Array, Array]:
    """For each entry of the state, a precise observation of it alone or else −1, and that one's weight on it."""
    stencil = innovations.signal.stencil
    assert stencil is not None
    indices, weights = stencil
    stds = jax.lax.stop_gradient(jnp.abs(weights) * jnp.sqrt(prior)[indices])
    main = jnp.argmax(stds, axis=1)[:, None]
    entry, weight, std = (jnp.take_along_axis(x, main, axis=1)[:, 0] for x in (indices, weights, stds))
    other_stds = jnp.sum(jnp.where(jnp.arange(stds.shape[1]) == main, 0, stds), axis=1)
    is_precise = noise < _PRECISE * jnp.finfo(noise.dtype).eps * std**2
    is_direct = counted & is_precise & (other_stds**2 <= _LEAK * noise)
    rows = jnp.where(is_direct, jnp.arange(len(noise), dtype="int32"), -1)
    direct = jnp.full(len(prior), -1, "int32").at[entry].max(rows)
    return direct, jnp.where(direct >= 0, weight[direct], 1)


def _relative_residual(total: Array, coefficients: Array, d: Array, error_std: Array) -> Array:
    """How far the factor's solution of `total @ b = d` is from solving it, in observation errors."""
    residual = vectors.norm((d - matmul(total, coefficients)) / error_std)
    size = vectors.norm(d / error_std)
    return residual / jnp.where(size > 0, size, 1)
