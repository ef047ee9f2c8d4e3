"""The classic minimizers, and Optax's. They take the arguments of `lbfgs`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax.solvers import vectors
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.descent import Point, Step, descend, first_distance
from dassim_jax.solvers.line_search import backtrack, secant_length
from dassim_jax.solvers.solution import Solution, Status

Cost = Callable[[PyTree], Array]

_MAX_NEWTON_PRODUCTS = 1000


def nonlinear_cg(
    cost: Cost, start: PyTree, *, noise: ArrayLike = 0.0, conjugate: bool = True, **stopping: Any
) -> Solution:
    """Polak and Ribière's conjugate gradients, with two gradients for each step and the memory of three."""
    evaluate = jax.value_and_grad(cost)

    def advance(point: Point, memory: tuple[PyTree, Array], *_: Array) -> Step:
        direction, distance = memory
        direction = vectors.scale(1 / vectors.norm(direction), direction)
        distance = secant_length(evaluate, point, direction, distance)
        found, status = backtrack(evaluate, point, vectors.scale(distance, direction), noise)
        new = Point.at(*found)
        old, now = (vectors.scale(1 / point.norm, x.gradient) for x in (point, new))
        beta = jnp.maximum(vectors.dot(now, vectors.add(now, old, -1)), 0) * conjugate
        direction = vectors.add(vectors.scale(-1, new.gradient), memory[0], beta)
        direction = vectors.where(vectors.dot(direction, now) < 0, direction, vectors.scale(-1, new.gradient))
        return Step(new, (direction, vectors.norm(vectors.add(new.x, point.x, -1))), jnp.int32(1), status)

    first = Point.at(start, *evaluate(start))
    memory = vectors.scale(-1, first.gradient), first_distance(first, is_stiff=stopping.get("size") is not None)
    return descend(advance, first, memory, patience=30, **stopping)


steepest_descent = functools.partial(nonlinear_cg, conjugate=False)
"""Along the gradient to the line's minimum, again and again."""


def newton(cost: Cost, start: PyTree, *, noise: ArrayLike = 0.0, **stopping: Any) -> Solution:
    """Newton's method with the true Hessian, which CG inverts. A quadratic cost takes one step.

    Where the Hessian is not positive definite, the step is what CG had found until then, or else the gradient's.
    """
    evaluate = jax.value_and_grad(cost)

    def advance(point: Point, _memory: None, _budget: Array, target: Array) -> Step:
        downhill, hessian = vectors.scale(-1, point.gradient), jax.linearize(jax.grad(cost), point.x)[1]
        rtol, size = target / point.norm / 10, stopping.get("size")
        step = conjugate_gradient(hessian, downhill, rtol=rtol, max_iterations=_MAX_NEWTON_PRODUCTS, size=size).value
        fallback = vectors.scale(first_distance(point, is_stiff=False) / point.norm, downhill)
        step = vectors.where(vectors.dot(step, downhill) > 0, step, fallback)
        found, status = backtrack(evaluate, point, step, noise)
        return Step(Point.at(*found), None, jnp.int32(1), status)

    return descend(advance, Point.at(start, *evaluate(start)), None, patience=3, **stopping)


def with_optax(optimizer: Any, cost: Cost, start: PyTree, *, noise: ArrayLike = 0.0, **stopping: Any) -> Solution:
    """Any Optax optimizer, until the gradient is small. Its steps need not lower the cost, so `noise` has no use."""
    import optax  # Whoever made the optimizer has loaded it already.

    evaluate, optimizer = jax.value_and_grad(cost), optax.with_extra_args_support(optimizer)
    first = Point.at(start, *evaluate(start))
    dtype = first.cost.dtype

    def advance(point: Point, state: Any, *_: Array) -> Step:
        extras = {"value": point.cost, "grad": point.gradient, "value_fn": lambda x: cost(vectors.cast(x, dtype))}
        update, state = optimizer.update(point.gradient, state, point.x, **extras)
        x = vectors.cast(vectors.add(point.x, update), dtype)
        return Step(Point.at(x, *evaluate(x)), vectors.cast(state, dtype), jnp.int32(1), jnp.int32(Status.CONVERGED))

    state = vectors.cast(optimizer.init(start), dtype)
    return descend(advance, first, state, patience=stopping["max_iterations"], **stopping)
