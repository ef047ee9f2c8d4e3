"""The loop that nonlinear minimizers share: take steps, record them, and decide when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax.solvers import vectors
from dassim_jax.solvers.solution import History, Solution, Status, first_status, target_norm


class Point(NamedTuple):
    x: PyTree
    cost: Array
    gradient: PyTree
    norm: Array

    @classmethod
    def at(cls, x: PyTree, cost: Array, gradient: PyTree) -> "Point":
        return cls(x, cost, gradient, vectors.norm(gradient))


class Step(NamedTuple):
    """A minimizer's move. Any status but CONVERGED rejects the point and ends the minimization."""

    point: Point
    memory: Any
    iterations: Array
    status: Array


class _Loop(NamedTuple):
    step: Step
    history: History
    steps: Array
    idle: Array
    best_cost: Array
    best_norm: Array


def cost_noise(cost: Array, floor: ArrayLike) -> Array:
    """A change in cost that is too small to trust. Below it, line searches go by the slope."""
    return jnp.finfo(cost.dtype).eps ** 0.5 * jnp.abs(cost) + floor


def first_distance(point: Point, *, is_stiff: bool) -> Array:
    """How far away the minimum of a bowl with this cost and slope is. `is_stiff` if the Hessian is at least I."""
    slope = jnp.where(point.norm > 0, point.norm, 1)
    distance = jnp.where(point.cost != 0, 2 * jnp.abs(point.cost) / slope, slope)
    return jnp.minimum(distance, slope) if is_stiff else distance


def search_status(accepted: Array, slope: Array, noise: Array) -> Array:
    """The outcome of a line search. Finding nothing is no fault where there was only noise to gain."""
    return first_status(
        (accepted, Status.CONVERGED),
        (jnp.abs(slope) <= noise, Status.STALLED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )


def descend(
    advance: Callable[[Point, Any, Array, Array], Step],
    start: Point,
    memory: Any,
    *,
    rtol: ArrayLike,
    max_iterations: int,
    patience: int,
    max_steps: int | None = None,
    size: Callable[[PyTree], Array] | None = None,
    after: Solution | None = None,
    summary: Callable[[Any], Any] = lambda _: None,
) -> Solution:
    """Call `advance(point, memory, iterations left, target norm)` until the gradient is small.

    It also stops after `patience` steps in a row that lower neither the cost nor the gradient norm. The `summary` of
    the last memory becomes the solution's `_extra`.
    """
    eps, zero = jnp.finfo(start.cost.dtype).eps, jnp.int32(0)
    max_steps = max_iterations if max_steps is None else max_steps
    if after is None:
        spent, history = zero, History._start(start.cost, start.norm, max_iterations)
    else:
        spent, history = after.iterations, after.history._record(after.iterations, start.cost, start.norm)
    initial = history.gradient_norm[0]

    def reference(point: Point) -> Array:
        """From a start beside a stationary point, the first gradient is no measure of the way to go."""
        return jnp.maximum(initial, size(point.x)) if size else initial

    def target(point: Point) -> Array:
        return target_norm(rtol, reference(point), size(point.x) if size else None)

    def is_finite(point: Point) -> Array:
        return jnp.isfinite(point.cost) & jnp.isfinite(point.norm)

    def unfinished(loop: _Loop) -> Array:
        point, _, iterations, status = loop.step
        healthy = (status == Status.CONVERGED) & is_finite(point) & (loop.idle < patience)
        return healthy & (point.norm > target(point)) & (iterations < max_iterations) & (loop.steps < max_steps)

    def iterate(loop: _Loop) -> _Loop:
        old = loop.step
        new = advance(old.point, old.memory, max_iterations - old.iterations, target(old.point))
        point = vectors.where(new.status == Status.CONVERGED, new.point, old.point)
        iterations = old.iterations + new.iterations
        gained = (point.cost < loop.best_cost - 4 * eps * jnp.abs(point.cost)) | (point.norm < 0.99 * loop.best_norm)
        return _Loop(
            Step(point, new.memory, iterations, new.status),
            loop.history._record(iterations, point.cost, point.norm),
            loop.steps + 1,
            jnp.where(gained, 0, loop.idle + 1),
            jnp.minimum(loop.best_cost, point.cost),
            jnp.minimum(loop.best_norm, point.norm),
        )

    first = Step(start, memory, spent, jnp.int32(Status.CONVERGED))
    end = jax.lax.while_loop(unfinished, iterate, _Loop(first, history, zero, zero, start.cost, start.norm))
    point, memory, iterations, status = end.step
    cut_off = (iterations >= max_iterations) | (end.steps >= max_steps)
    unbounded = point.norm > jnp.sqrt(rtol) * size(point.x) if size else False
    status = first_status(
        (~is_finite(point), Status.NON_FINITE_COST),
        ((point.norm <= rtol * reference(point)) & ~(cut_off & unbounded), Status.CONVERGED),
        (cut_off, Status.ITERATION_LIMIT),
        (status != Status.CONVERGED, status),
        otherwise=Status.STALLED,
    )
    return Solution(point.x, status, iterations, end.history, summary(memory))
