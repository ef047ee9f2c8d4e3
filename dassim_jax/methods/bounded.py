"""Bounds on the state by the method of multipliers, for any B."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax._blocks import sum_of_squares
from dassim_jax._derivatives import Function, linearize, stop_gradient
from dassim_jax._layout import Layout, ravel
from dassim_jax.bounds import Barrier, Pin
from dassim_jax.methods.method import Estimate
from dassim_jax.methods.saddles import off_saddle
from dassim_jax.methods.scaling import observed_precision
from dassim_jax.methods.stages import Minimize, in_stages
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, bounds_on_change, layout_of, penalty_of, state_change, transformed, with_barrier
from dassim_jax.solvers import Solution, Status, vectors
from dassim_jax.solvers.solution import first_status

_SAMPLES, _MAX_ROUNDS, _FIRST_STIFFNESS = 16, 100, 10.0


class _Round(NamedTuple):
    solution: Solution
    barrier: Barrier
    miss: Array
    rtol: Array
    number: int


def minimize_control(problem: Problem, minimize: Minimize, root: Function, rtol: float) -> Solution:
    """`in_stages` from the background. With bounds it is repeated until they hold, and its `_extra` is the barrier."""
    start = jnp.zeros(problem.control_size, layout_of(problem).dtype)
    moved = functools.partial(off_saddle, problem, root)
    if problem.bounds is None:
        return in_stages(problem, minimize, start, rtol, moved)
    bounds, scale = bounds_on_change(problem), _scale(problem, root)

    slack, loose = 10 * rtol, max(rtol, 0.01)

    def judge(solution: Solution, barrier: Barrier) -> tuple[Barrier, Array]:
        """The barrier with its next multipliers, and their change as a share of the state's."""
        change = state_change(problem, root(solution.value))
        force = barrier.force(change, bounds)
        miss = vectors.largest(force - barrier.multipliers) / barrier.stiffness
        return replace(barrier, multipliers=force), jnp.where(miss == 0, 0, miss / vectors.largest(change / scale))

    def unfinished(loop: _Round) -> Array:
        healthy = loop.solution.converged | (loop.solution.status == Status.STALLED)
        return healthy & ((loop.miss > slack) | (loop.rtol > rtol)) & (loop.number < _MAX_ROUNDS)

    def again(loop: _Round) -> _Round:
        # While the multipliers are still moving, a precise minimum would be wasted.
        own = jnp.where(loop.miss > slack, jnp.clip(loop.miss / 10, rtol, loose), rtol)
        solution = minimize(penalty_of(with_barrier(problem, loop.barrier)), loop.solution.value, own, loop.solution)
        barrier, miss = judge(solution, loop.barrier)
        is_slow = (miss > loop.miss / 2) & (miss > slack)
        stiffness = jnp.minimum(barrier.stiffness * jnp.where(is_slow, 2, 1), _stiffest(scale))
        return _Round(replace(solution, _extra=None), replace(barrier, stiffness=stiffness), miss, own, loop.number + 1)

    barrier = Barrier(scale, jnp.asarray(_FIRST_STIFFNESS, scale.dtype), jnp.zeros_like(scale))
    first = in_stages(with_barrier(problem, barrier), minimize, start, loose, moved)
    first = replace(first, _extra=None)
    end = jax.lax.while_loop(
        unfinished, again, _Round(first, *judge(first, barrier), jnp.asarray(loose, scale.dtype), 0)
    )
    is_short = end.solution.converged & ~((end.miss <= slack) & (end.rtol <= rtol))
    status = first_status((is_short, Status.ITERATION_LIMIT), otherwise=end.solution.status)
    return replace(end.solution, status=status, _extra=end.barrier)


def attach_within_bounds(
    problem: Problem, estimate: Estimate, attach: Callable[[Problem, Estimate], Estimate]
) -> Estimate:
    """Hold the active bounds by a stiff spring. A second pass gives the multipliers their derivatives too."""
    barrier = estimate._barrier
    assert barrier is not None
    assert problem.bounds is not None
    stiffness = jnp.asarray(_stiffest(barrier.scale) / 10, barrier.scale.dtype)
    pin = Pin(barrier.scale, stiffness, barrier.multipliers, jnp.sign(barrier.multipliers))
    # The bounds hold only to the tolerance, and the stiffer spring must add no force for that.
    slack = pin.gap(*stop_gradient((state_change(problem, estimate.increment), bounds_on_change(problem))))
    pin = replace(pin, multipliers=pin.multipliers - stiffness * slack)
    first = attach(with_barrier(problem, pin), estimate)
    gap = pin.gap(state_change(problem, first.increment), bounds_on_change(problem))
    pin = replace(pin, multipliers=pin.multipliers + stiffness * (gap - stop_gradient(gap)))
    return attach(with_barrier(problem, pin), estimate)


def _stiffest(like: Array) -> float:
    """Beyond this, the barrier's rounding would hide the rest of the gradient."""
    return 1e6 if jnp.finfo(like.dtype).bits > 32 else 1e3


def _scale(problem: Problem, root: Function) -> Array:
    """About how far each entry of the state can move for one unit of cost."""
    state, tangent, _ = linearize(functools.partial(transformed, problem), problem.background)
    layout = Layout.of(state)

    def sample(key: Array) -> Array:
        return tangent(root(jax.random.normal(key, (problem.control_size,), layout.dtype) / _SAMPLES**0.5))

    std = jnp.sqrt(ravel(sum_of_squares(sample, jax.random.split(jax.random.key(0), _SAMPLES), layout)))
    std = jnp.where(std > 0, std, jnp.where(jnp.max(std) > 0, jnp.max(std), 1))
    return std / jnp.hypot(1, std * observed_precision(Penalty(state, problem.observations, (), lambda x: x)))
