"""Gauss-Newton: minimize a quadratic model, move along its step as far as the true cost agrees, repeat."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax.solvers import vectors
from dassim_jax.solvers.descent import Point, Step, descend
from dassim_jax.solvers.line_search import backtrack
from dassim_jax.solvers.solution import Solution, Status, first_status

_LOOSEST_INNER_RTOL = 0.1


class _Memory(NamedTuple):
    forcing: Array
    """The tolerance of the next inner solve."""
    step_length: Array
    """The size of the last model's step, before any shortening."""


def gauss_newton(
    cost: Callable[[PyTree], Array],
    solve_model: Callable[[PyTree, PyTree, Array, Array], Solution],
    start: PyTree,
    *,
    rtol: ArrayLike,
    max_iterations: int,
    max_outer: int = 1000,
    norm: Callable[[PyTree, PyTree], Array] = lambda _, gradient: vectors.norm(gradient),
    size: Callable[[PyTree], Array] | None = None,
    noise: ArrayLike = 0.0,
    after: Solution | None = None,
) -> Solution:
    """Minimize a function through a sequence of quadratic models.

    The iterations counted are those of the inner solves. The history holds the true cost and gradient,
    so it changes only where an outer step ends. The solution's `_extra` is the size of the last model's step.

    Args:
        cost: The scalar function. It may be NaN outside its domain.
        solve_model: Takes (x, gradient, rtol, iterations left), and solves for the step to the model's minimum.
        start: Any pytree of arrays.
        rtol: The factor by which the gradient's norm has to fall.
        max_iterations: The limit on inner iterations, over all outer steps.
        max_outer: The limit on outer steps.
        norm: Measures the gradient, from x and the gradient.
        size: For a Hessian ≥ I, the size of x that the error should be small against; see `target_norm`.
        noise: The cost's absolute rounding error, where that exceeds its relative one.
        after: An earlier stage that ended at `start`. Its iterations, history and first gradient count as this one's.
    """
    evaluate = jax.value_and_grad(cost)

    def advance(point: Point, memory: _Memory, budget: Array, target: Array) -> Step:
        inner_rtol = jnp.minimum(jnp.maximum(memory.forcing, 0.5 * target / point.norm), _LOOSEST_INNER_RTOL)
        model = solve_model(point.x, point.gradient, inner_rtol, budget)
        (x, value, gradient), status = backtrack(evaluate, point, model.value, noise)
        new = Point(x, value, gradient, norm(x, gradient))
        # Solve the next model only as well as this one foretold the gradient (Eisenstat and Walker).
        foretold = model.history.gradient_norm[-1] / model.history.gradient_norm[0]
        forcing = jnp.maximum(jnp.abs(new.norm / point.norm - foretold), jnp.finfo(value.dtype).eps)
        broken = (model.status == Status.NON_FINITE_COST) | (model.status == Status.NOT_POSITIVE_DEFINITE)
        status = first_status((broken & (status != Status.CONVERGED), model.status), otherwise=status)
        length = jnp.where(broken, jnp.inf, (size or vectors.norm)(model.value))
        return Step(new, _Memory(forcing, length), jnp.maximum(model.iterations, 1), status)

    value, gradient = evaluate(start)
    return descend(
        advance,
        Point(start, value, gradient, norm(start, gradient)),
        _Memory(jnp.asarray(0.01, value.dtype), jnp.asarray(jnp.inf, value.dtype)),
        rtol=rtol,
        max_iterations=max_iterations,
        max_steps=max_outer,
        patience=3,
        size=size,
        after=after,
        summary=lambda memory: memory.step_length,
    )
