"""The analysis and its error together, tile by tile."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import all_finite, replace, safe_sqrt
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax._inputs import require_count
from dassim_jax._parts import can_work_in_parts, map_parts
from dassim_jax.errors import InputError
from dassim_jax.innovations.departures import NEEDS_PLACES, Innovations, by_type, has_blocks, known_used
from dassim_jax.innovations.left_out import Predictions, updated
from dassim_jax.innovations.limits import is_exact_affordable, is_mending_affordable
from dassim_jax.innovations.neighbor_sets import single_tile, tiles_of_observations, tiles_of_state
from dassim_jax.innovations.observation_space import background_covariance
from dassim_jax.innovations.stencils import linearized_stencil
from dassim_jax.innovations.tiles import TileAnswers, TileSolution, answer_tiles, solve_tiles
from dassim_jax.losses import Gaussian
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.repeats import with_repeats_pooled
from dassim_jax.methods.stages import convex_penalty, relinearized
from dassim_jax.neighbors.tiles import Tiles
from dassim_jax.penalty import Penalty
from dassim_jax.problem import (
    Problem,
    layout_of,
    lift_problem,
    observation_count,
    penalty_of,
    transform_sources,
    transformed,
)
from dassim_jax.solvers import Solution, Status, vectors
from dassim_jax.solvers.fixed_point import fixed_point
from dassim_jax.solvers.solution import first_status

_DEFAULT_RTOL = 1e-3
"""A tenth of what the tiles themselves change in an analysis."""

_SINGLE_RESIDUAL = 1e-2
"""In single precision, precise observations of a smooth B leave a few thousandths of the residual to rounding."""

_PRECISE = 1e4
"""From this ratio of the background's variance to an observation's, its weight has to settle by itself."""

_CONVEX_ROUNDS = 3
"""The rounds with Huber's loss, which find the outliers before a loss that is not convex may drop any."""


class _Plan(NamedTuple):
    """The tiles, and the observations that they were planned for."""

    of_state: Tiles
    of_observations: Tiles | None
    """For the weights of a robust loss."""
    entries: Array
    """The first entry of the state that each observation reads, which tells where it is."""
    used: np.ndarray
    size: np.ndarray
    """An empty array whose first axis is as long as the state, which stays known under `jit`."""

    def fits(self, problem: Problem) -> Array:
        """Whether every observation that is used now was planned for, in the same cell."""
        used = jnp.concatenate([group.used for group in problem.observations])
        return jnp.all(~used | (self.used & (self.entries == _first_entries(problem))))


class Tiled(Method):
    """xa = xb + BHᵀ(HBHᵀ + R)⁻¹d and its error variance, in tiles that each use the observations that matter to them.

    Each tile factors one small matrix, over the observations in and around it and a few from every greater distance.
    So the time is linear in the unknowns and in the observations, and `Analysis.variance` comes with the analysis.
    Tiles overlap, and each fades into the next, so the map has no steps.
    Choose it for a map with its error from many observations. It needs a `covariances.Pointwise` B, such as any that
    is built from kernels, local operators, and independent observation errors.

    It has converged if every tile's true residual fell by `rtol` and, with a robust loss, the weights moved by less
    than `rtol` on average in the last round. That does not bound what the tiles leave out. It has stalled if rounding
    leaves a variance in doubt.

    Args:
        neighbors: The observations that each tile uses. The default is all of them in one tile, which is exact, if
            that is affordable, and else 504. Then, for up to 8,192 observations and 3e9 pairs of one with an
            unknown, tiles that disagree by over 2% of the analysis error also give way to the exact increment.
        rtol: The default is 1e-3, but 1e-2 for the residual in single precision.
        max_iterations: The limit on rounds, for a robust loss or a transform.
    """

    neighbors: int | None = eqx.field(static=True)
    _plan: _Plan | None = eqx.field(repr=False)
    _answers: TileAnswers | None = eqx.field(repr=False)
    implicit: ClassVar[bool] = False
    _pools_repeats: ClassVar[bool] = True

    def __init__(self, *, neighbors: int | None = None, rtol: float | None = None, max_iterations: int = 60):
        self.neighbors = None if neighbors is None else require_count(neighbors, "neighbors")
        self.rtol = rtol
        self.max_iterations = max_iterations
        self._plan = None
        self._answers = None

    def tolerance(self, dtype: Any) -> float:
        """`rtol`, or 1e-3 in any precision."""
        return _DEFAULT_RTOL if self.rtol is None else float(self.rtol)

    def prepared(self, problem: Problem) -> "Tiled":
        """With its tiles planned, from known positions. Call it yourself outside `jit`, and use the result inside.

        The plan serves any values and statistics, and any mask that leaves more out. If an observation moves to
        another cell or comes into use, the status is `OUTDATED_PLAN`.
        """
        if is_one_tile(self, problem):
            return replace(self, _plan=None)
        state_tiles = tiles_of_state(problem, self.neighbors)
        if state_tiles is None:
            return self
        is_robust = any(type(group.loss) is not Gaussian for group in problem.observations)
        observation_tiles = tiles_of_observations(problem) if is_robust else None
        entries = _first_entries(stop_gradient(lift_problem(problem)))
        size = np.zeros((layout_of(problem).size, 0), bool)
        return replace(self, _plan=_Plan(state_tiles, observation_tiles, entries, known_used(problem), size))

    def _started(self, problem: Problem) -> "Tiled":
        """Outside a trace, a CPU solves the tiles of a quadratic problem in parts."""
        if self._plan is None or not can_work_in_parts(problem) or problem.transform is not None:
            return self
        if any(type(group.loss) is not Gaussian for group in problem.observations) or problem.constraints:
            return self
        self._require_plan(problem)
        found = map_parts(functools.partial(_answer_part, problem), self._plan.of_state.parts(), reports=True)
        return replace(self, _answers=jax.tree.map(lambda *parts: np.concatenate(parts), *found))

    def solve(self, problem: Problem) -> Estimate:
        estimate = self._solve(problem)
        if self._plan is None or is_one_tile(self, problem):
            return estimate
        status = first_status((~self._plan.fits(problem), Status.OUTDATED_PLAN), otherwise=estimate.status)
        return replace(estimate, status=status)

    def _solve(self, problem: Problem) -> Estimate:
        covariance = background_covariance(problem)
        penalty = penalty_of(problem)
        if not observation_count(problem) and transform_sources(problem) is not None:
            zero = layout_of(problem).zeros()
            variance = _state_variance(problem, zero, covariance.variance())
            return replace(Estimate.from_increment(problem, zero), _variance=variance)
        self._require_plan(problem)
        rtol = self._residual_tolerance(penalty.dtype)
        used = penalty.join([misfit.used for misfit in penalty.misfits])
        if problem.transform is not None:
            return self._solve_nonlinear(problem, used)
        if penalty.is_quadratic:
            return _estimate(problem, self._solve_tiles(problem, None, used), rtol)
        reweighted = self._reweight(problem, used)
        weights, _ = reweighted.value
        estimate = _estimate(problem, self._solve_tiles(problem, None, weights), rtol, reweighted)
        return replace(estimate, _weights=by_type(problem, weights))

    def _residual_tolerance(self, dtype: Any) -> float:
        if self.rtol is None and jnp.finfo(dtype).bits <= 32:
            return _SINGLE_RESIDUAL
        return self.tolerance(dtype)

    def _require_plan(self, problem: Problem) -> None:
        if not has_blocks(problem):
            raise InputError(f"Tiled cannot evaluate this problem between places. {NEEDS_PLACES} Or use PSAS().")
        if is_one_tile(self, problem):
            return
        if self._plan is None:
            raise InputError(
                "Tiled plans its tiles from known positions, and B's `coordinates`. Under jit, give the method that "
                "Tiled().prepared(problem) returns outside it. Or use LocalOI(), which can search under jit."
            )
        planned = len(self._plan.size), len(self._plan.used)
        if planned != (layout_of(problem).size, observation_count(problem)):
            raise InputError(
                f"Tiled was prepared for {planned[0]:,} unknowns and {planned[1]:,} observations, and this problem has "
                f"{layout_of(problem).size:,} and {observation_count(problem):,}. Prepare it for this problem."
            )

    def _solve_tiles(self, problem: Problem, increment: PyTree | None, weights: Array) -> TileSolution:
        if self._plan is None or is_one_tile(self, problem):
            return solve_tiles(problem, increment, weights, single_tile(problem))
        is_affordable = is_mending_affordable(layout_of(problem).size, observation_count(problem))
        mends = self.neighbors is None and is_affordable
        return solve_tiles(problem, increment, weights, self._plan.of_state, mends, self._answers)

    def _solve_nonlinear(self, problem: Problem, used: Array) -> Estimate:
        """Gauss-Newton steps, of which the last also gives the variance."""

        def solve_at(penalty: Penalty, increment: PyTree) -> TileSolution:
            return self._solve_tiles(problem, increment, used * penalty.weights(increment))

        def update(penalty: Penalty, increment: PyTree) -> PyTree:
            return solve_at(penalty, increment).increment

        settled = relinearized(problem, update, self.tolerance(used.dtype), self.max_iterations)
        solved = solve_at(penalty_of(problem), settled.increment)
        return _estimate(problem, solved, self._residual_tolerance(used.dtype), settled)

    def _reweight(self, problem: Problem, used: Array) -> Solution:
        """The weights of the robust losses. A round predicts only the observations, and not the whole state."""
        innovations = Innovations(problem)
        noise = innovations.noise
        signal_to_noise = jax.lax.stop_gradient(innovations.signal.diagonal() / noise)
        tiles = None if self._plan is None or is_one_tile(self, problem) else self._plan.of_observations

        def reweight(penalty: Penalty, last: tuple[Array, Predictions]) -> tuple[Array, Predictions]:
            weights, predictions = last
            predictions = updated(problem, predictions, weights, tiles)
            # Missing values have no prediction, and NaN would spoil the loop's arithmetic.
            predictions = jax.tree.map(lambda x: jnp.where(used > 0, x, 0), predictions)
            error_variance = jnp.where(used > 0, noise, 1)
            others_variance = jnp.maximum(predictions.std**2 - error_variance, 0)
            # An observation pulls the others' prediction toward itself, and this much of the gap remains.
            remaining = predictions.residual * error_variance / (weights * others_variance + error_variance)
            pieces = zip(penalty.misfits, penalty.split(remaining / jnp.sqrt(error_variance)), strict=True)
            return used * penalty.join([misfit.observations.loss.weight(r) for misfit, r in pieces]), predictions

        def mean_change(before: Array, after: Array) -> tuple[Array, Array]:
            change = jnp.abs(after - before)
            # A precise observation still pulls hard at a weight too small for the mean to show.
            pulls_hard = (signal_to_noise > _PRECISE) & (after * signal_to_noise > 1)
            hidden = jnp.max(jnp.where(pulls_hard, change / after, 0))
            return jnp.ones((), used.dtype), jnp.maximum(jnp.sum(change) / jnp.maximum(jnp.sum(used), 1), hidden)

        def iterate(penalty: Penalty, start: PyTree, rtol: float, rounds: int) -> Solution:
            step = functools.partial(reweight, penalty)
            return fixed_point(step, lambda x: x[0], start, rtol=rtol, max_iterations=rounds, gauge=mean_change)

        convex = iterate(convex_penalty(problem), (used, Predictions.none_yet(problem)), 0.0, _CONVEX_ROUNDS)
        rounds = max(self.max_iterations - _CONVEX_ROUNDS, 1)
        final = iterate(penalty_of(problem), convex.value, self.tolerance(used.dtype), rounds)
        return replace(final, iterations=_CONVEX_ROUNDS + final.iterations)


def is_one_tile(method: Tiled, problem: Problem) -> bool:
    """Whether the method solves this problem exactly, with all the observations in one tile."""
    count = observation_count(problem)
    if method.neighbors is None:
        return is_exact_affordable(layout_of(problem).size, count)
    return count <= method.neighbors


@compiled
def _answer_part(problem: Problem, tiles: Tiles) -> TileAnswers:
    pooled = with_repeats_pooled(problem)
    used = jnp.concatenate([group.used for group in pooled.observations])
    return answer_tiles(pooled, used.astype(layout_of(problem).dtype), tiles)


@compiled
def _first_entries(problem: Problem) -> Array:
    stencil = linearized_stencil(problem)
    assert stencil is not None
    return stencil.places.indices[:, 0]


def _estimate(problem: Problem, solved: TileSolution, rtol: float, loop: Solution | Estimate | None = None) -> Estimate:
    """The tiles' solution with its true status. `loop` found the weights or the linearization that it was for."""
    estimate = Estimate.from_increment(problem, solved.increment)
    norms = jnp.stack([jnp.ones_like(solved.residual), solved.residual])
    loop_status = jnp.int32(Status.CONVERGED)
    if loop is not None:
        loop_status = loop.status
        norms = jnp.where(loop.status == Status.ITERATION_LIMIT, loop.history.gradient_norm[jnp.array([0, -1])], norms)
        estimate = replace(estimate, iterations=loop.iterations)
    is_factored = all_finite((solved.residual, solved.variance))
    if problem.transform is None:  # Then only a factorization can have broken the loop.
        is_factored &= loop_status != Status.NON_FINITE_COST
    status = first_status(
        (~jnp.isfinite(estimate.history.cost[0]), Status.NON_FINITE_COST),
        (~is_factored, Status.NOT_POSITIVE_DEFINITE),
        (estimate.status != Status.CONVERGED, estimate.status),
        ((solved.residual > rtol) | (solved.variance.doubtful > 0), Status.STALLED),
        otherwise=loop_status,
    )
    return replace(
        estimate,
        status=status,
        history=replace(estimate.history, gradient_norm=norms),
        _variance=_state_variance(problem, solved.increment, solved.variance.value),
    )


def _state_variance(problem: Problem, increment: PyTree, variance: PyTree) -> PyTree:
    """The variance of the state from that of the increment, to first order in an entrywise transform."""
    if problem.transform is None:
        return variance
    argument = vectors.add(problem.background, increment)
    _, std = jax.jvp(functools.partial(transformed, problem), (argument,), (jax.tree.map(safe_sqrt, variance),))
    return jax.tree.map(jnp.square, std)
