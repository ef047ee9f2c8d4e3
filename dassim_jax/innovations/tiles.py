"""The increment and its error, tile by tile, in time that is linear in the unknowns and the observations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from dassim_jax._arrays import for_any, matmul, row
from dassim_jax._blocks import map_blocks, map_rows
from dassim_jax._compiling import compiled
from dassim_jax._layout import ravel
from dassim_jax.covariances.factors import marginal
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import Innovations
from dassim_jax.innovations.variance_rounding import Variance
from dassim_jax.neighbors.tiles import Tiles
from dassim_jax.problem import Problem
from dassim_jax.solvers import vectors
from dassim_jax.solvers.factorizations import cholesky, least_pivot, solve_factored, solve_lower, symmetric_cholesky

_PRECISE = 1e4
"""An error variance of fewer rounding errors of the background's than this would lose over 0.04% in a difference."""

_LEAK = 1e-4
"""An observation is of one entry alone if the others add less than this share to its error's variance."""

_TARGET_WIDTH = 4096
"""The entries that a target takes on its way. On a CPU that makes blocks of 256, which is enough for a fast
triangular solve, and leaves little padding in a tile's last one."""

_NUGGET = 1e-6
"""Anchors get this share of their variance as noise, since those of a smooth field repeat each other."""

_ROUNDINGS = 100
"""The rounding errors of the background's variance that are added to that noise."""

_TOLERATED_SEAM = 0.02
"""A step of this share of the analysis error does not show on a map."""

_TOLERATED_IN_ANCHORS = 0.05
"""A tile does without anchors if they miss by more than this share of the analysis error where they are weakest.
Spread over the cells in which two tiles overlap, that stays under `_TOLERATED_SEAM`."""

_SOUND_RESIDUAL = 1e-3
"""The relative residual up to which a solution is better than the tiles' own."""


class TileSolution(NamedTuple):
    """What `solve_tiles` finds."""

    increment: PyTree
    variance: Variance
    """Of the increment's error. Without anchors, the observations that a tile leaves out could only lower it."""
    residual: Array
    """The largest over the tiles of ‖d − (HBHᵀ + R) b‖ / ‖d‖, whitened. It is NaN if a factorization failed."""


class TileAnswers(NamedTuple):
    """What each tile finds by itself."""

    columns: Float[Array, "tiles targets 3"]
    """At each of its targets: the increment, the variance of its error, and the doubt in that."""
    residuals: Float[Array, " tiles"]


@compiled
def solve_tiles(
    problem: Problem,
    increment: PyTree | None,
    weights: ArrayLike,
    tiles: Tiles,
    mends: bool = False,
    answers: TileAnswers | None = None,
) -> TileSolution:
    """Solve each tile for the observations that it uses, and blend the tiles where they overlap.

    Args:
        problem: A problem that `has_blocks`.
        increment: Where it is linearized, or None for the background.
        weights: The share of its Gaussian weight that each observation has.
        tiles: The entries of the state in each tile, and its observations.
        mends: If the tiles disagree, find the increment again from all the observations at once.
        answers: Those of `answer_tiles`, if they are known already.
    """
    shared = _Shared(Innovations(problem, increment), weights)
    layout = shared.innovations.layout
    columns, residuals = _answers(shared, tiles) if answers is None else answers
    if len(tiles.targets) == 1:
        blended = columns[0]
    else:
        slots = jnp.where(tiles.targets >= 0, tiles.targets, layout.size)
        parts = columns * jnp.asarray(tiles.shares, layout.dtype)[..., None]
        blended = jnp.zeros((layout.size, 3), layout.dtype).at[slots].add(parts, mode="drop")
    if mends:
        has_seams = _largest_seam(tiles, columns[..., 0], blended) > _TOLERATED_SEAM
        mended = jax.lax.cond(for_any(has_seams), shared.all_at_once, lambda x: x, blended[:, 0])
        blended = blended.at[:, 0].set(jnp.where(has_seams, mended, blended[:, 0]))
    found, variance, doubt = map(layout.unravel, blended.T)
    return TileSolution(found, Variance(variance, doubt), jnp.max(residuals))


def answer_tiles(problem: Problem, weights: ArrayLike, tiles: Tiles) -> TileAnswers:
    """The first half of `solve_tiles` at the background, for any of the tiles."""
    return _answers(_Shared(Innovations(problem), weights), tiles)


def _answers(shared: "_Shared", tiles: Tiles) -> TileAnswers:
    dtype = shared.innovations.layout.dtype

    def one_tile(tile: Tiles) -> tuple[Array, Array]:
        factor, residual = shared.factored(jnp.asarray(tile.sources))
        exact = functools.partial(_exactly, shared, factor)
        if not len(tile.anchors):
            return _over_targets(exact, tile.targets, factor), residual
        anchors, tried = jnp.split(jnp.maximum(tile.targets[tile.anchors], 0), [limits.ANCHORS])
        anchored = _through_anchors(shared, factor, anchors)
        errors = tile.shares[tile.anchors[limits.ANCHORS :]] * _relative_gaps(anchored(tried), exact(tried))
        found = jax.lax.cond(
            for_any(~jnp.all(errors <= _TOLERATED_IN_ANCHORS) & (tile.targets[0] >= 0)),
            lambda: _over_targets(exact, tile.targets, factor),
            lambda: _over_targets(anchored, tile.targets, factor),
        )
        return found, residual

    def no_tile(tile: Tiles) -> tuple[Array, Array]:
        return jnp.zeros((len(tile.targets), 3), dtype), jnp.zeros((), dtype)

    def unless_padding(tile: Tiles) -> tuple[Array, Array]:
        return jax.lax.cond(for_any(tile.targets[0] >= 0), one_tile, no_tile, tile)

    if len(tiles.targets) == 1:
        columns, residual = one_tile(row(tiles, 0))
        return TileAnswers(columns[None], residual[None])
    return TileAnswers(*map_rows(jax.checkpoint(unless_padding), tiles))


class _Factor(NamedTuple):
    """HBHᵀ + R = LLᵀ among some observations."""

    sources: Array
    kept: Array
    """Which of those count."""
    root: Array
    whitened: Array
    """L⁻¹d."""
    coefficients: Array
    """(LLᵀ)⁻¹d."""
    pivot: Array
    """The `least_pivot` of L."""

    def first(self, count: int) -> "_Factor":
        """That of the first few observations alone, which is a corner of this one."""
        root = self.root[:count, :count]
        coefficients = solve_lower(root, self.whitened[:count], transposed=True)
        return _Factor(self.sources[:count], self.kept[:count], root, self.whitened[:count], coefficients, self.pivot)


class _Prediction(NamedTuple):
    """Some entries of the increment, from the observations of a `_Factor`."""

    increment: Array
    prior: Array
    """The variance that the observations lower."""
    whitened: Array
    """L⁻¹HB, with one column for each entry. The squares of a column sum to what the variance is lowered by."""
    is_direct: Array
    """Which entries have a precise observation of their own."""


class _Shared:
    """What all the tiles need of the problem. It lives for one trace."""

    def __init__(self, innovations: Innovations, weights: ArrayLike):
        self.innovations = innovations
        self.counted, self.extra = innovations.extra_noise(weights)
        self.noise = innovations.noise + self.extra
        self.prior = ravel(innovations.covariance.variance())
        self.direct, self.direct_weight = _direct_observations(innovations, self.counted, self.noise, self.prior)

    def factored(self, sources: Array) -> tuple[_Factor, Array]:
        """The factor among these observations, and the relative residual of its solution."""
        kept = self.counted[sources] & (sources >= 0)
        total = self.innovations.total_among(sources) + jnp.diag(self.extra[sources])
        d = jnp.where(kept, self.innovations.values[sources], 0)
        among = marginal(total, kept)
        root = symmetric_cholesky(among)
        whitened = solve_lower(root, d)
        coefficients = solve_lower(root, whitened, transposed=True)
        error_std = jnp.sqrt(jnp.where(kept, self.noise[sources], 1))
        # As in `_through_anchors`, a second use of the kernel's values makes XLA evaluate them faster.
        among_kept = jnp.where(kept[:, None] & kept, total, 0)
        residual = _relative_residual(*jax.lax.stop_gradient((among_kept, coefficients, d, error_std)))
        return _Factor(sources, kept, root, whitened, coefficients, least_pivot(root, jnp.diag(among))), residual

    def all_at_once(self, fallback: Array) -> Array:
        """The exact increment, flattened, or the `fallback` if rounding spoils so large a factor."""
        factor, residual = self.factored(jnp.arange(len(self.noise)))
        increment = ravel(self.innovations.signal.spread(factor.coefficients))
        return jnp.where(residual < _SOUND_RESIDUAL, increment, fallback)

    def cross(self, factor: _Factor, targets: Array) -> Array:
        """BHᵀ between these entries and the factor's observations."""
        return jnp.where(factor.kept, self.innovations.signal.cross(targets, factor.sources), 0)

    def predict(self, factor: _Factor, targets: Array) -> _Prediction:
        cross = self.cross(factor, targets)
        increment = matmul(cross, factor.coefficients)
        # Where y = h x + ε, the error of x is that of ε / h, whose small prior leaves nothing to cancel.
        is_its_own = factor.kept & (factor.sources == self.direct[targets, None])
        is_direct = is_its_own.any(axis=1)
        own_noise = self.noise[self.direct[targets]]
        weight = self.direct_weight[targets]
        cross = jnp.where(is_direct[:, None], is_its_own * (own_noise / weight)[:, None], cross)
        prior = jnp.where(is_direct, own_noise / weight**2, self.prior[targets])
        return _Prediction(increment, prior, solve_lower(factor.root, cross.T), is_direct)


def _exactly(shared: _Shared, factor: _Factor, targets: Array) -> Array:
    """For each entry, as three columns: its increment, the variance of its error, and the doubt in that."""
    found = shared.predict(factor, targets)
    explained = _column_squares(found.whitened)
    return jnp.column_stack([found.increment, *Variance.by_difference(found.prior, explained, factor.pivot)])


def _through_anchors(shared: _Shared, factor: _Factor, anchors: Array) -> Callable[[Array], Array]:
    """A cheaper stand-in for `_exactly`, for a tile that has far more entries than observations.

    Each entry is analyzed with the nearest observations. What the farther ones add to that is smooth over the tile. It
    is found exactly at the anchors, and carried from there by the covariance that the nearest ones leave.
    """
    near = factor.first(limits.NEAR_NEIGHBORS)
    by_near, by_far = jnp.split(solve_lower(factor.root, shared.cross(factor, anchors).T), [len(near.sources)])
    between = shared.innovations.signal.between_entries
    left = between(anchors, anchors) - matmul(by_near.T, by_near)
    rounding = _ROUNDINGS * jnp.finfo(left.dtype).eps * shared.prior[anchors]
    nugget = _NUGGET * jnp.abs(jnp.diag(left)) + rounding
    root = cholesky(left + jnp.diag(jnp.where(nugget > 0, nugget, 1)))
    # An entry's covariance with the anchors, times this, is its covariance with the whitened far innovations.
    carried = solve_factored(root, by_far.T)
    to_increment = matmul(carried, factor.whitened[len(near.sources) :])
    to_explained = matmul(carried, carried.T)

    def evaluate(targets: Array) -> Array:
        found = shared.predict(near, targets)
        prior_with_anchors = between(targets, anchors)
        with_anchors = prior_with_anchors - matmul(found.whitened.T, by_near)
        # With a second use for the kernel's values, XLA evaluates them by themselves, which is three times as fast.
        farther = matmul(prior_with_anchors, to_increment) - matmul(matmul(by_near, to_increment), found.whitened)
        explained_by_farther = jnp.sum(matmul(with_anchors, to_explained) * with_anchors, axis=1)
        increment = found.increment + jnp.where(found.is_direct, 0, farther)
        explained = _column_squares(found.whitened) + jnp.where(found.is_direct, 0, explained_by_farther)
        return jnp.column_stack([increment, *Variance.by_difference(found.prior, explained, factor.pivot)])

    return evaluate


def _column_squares(matrix: Array) -> Array:
    """As a product, since for a sum XLA would first reorder the matrix that LAPACK gave."""
    return matmul(matrix.T**2, jnp.ones(len(matrix), matrix.dtype))


def _largest_seam(tiles: Tiles, increments: Array, blended: Array) -> Array:
    """About the most by which the increments of two tiles differ on their common edge, in the analysis's stds."""
    increments, blended = jax.lax.stop_gradient((increments, blended))
    mean = blended[tiles.targets, 0]
    std = jnp.sqrt(blended[tiles.targets, 1])
    # On an edge, each of the two has a share of a half, and is half their difference from the mean.
    steps = 4 * tiles.shares * jnp.abs(increments - mean)
    return jnp.max(jnp.where(std > 0, steps / std, 0))


def _relative_gaps(anchored: Array, exact: Array) -> Array:
    """By what share of the analysis error the increments or the stds of two answers differ at each entry."""
    anchored, exact = jax.lax.stop_gradient((anchored, exact))
    std = jnp.sqrt(exact[:, 1])
    gaps = jnp.maximum(jnp.abs(anchored[:, 0] - exact[:, 0]), jnp.abs(jnp.sqrt(anchored[:, 1]) - std))
    return jnp.where(gaps == 0, 0, gaps / std)


def _over_targets(evaluate: Callable[[Array], Array], targets: ArrayLike, factor: _Factor) -> Array:
    """Evaluate a tile's entries block by block, and pass over the blocks that are padding."""

    def some_targets(targets: Array) -> Array:
        nothing = jnp.zeros((len(targets), 3), factor.root.dtype)
        return jax.lax.cond(for_any(targets[0] >= 0), lambda: evaluate(jnp.maximum(targets, 0)), lambda: nothing)

    return map_blocks(some_targets, jnp.asarray(targets), _TARGET_WIDTH)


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
