"""Limited-memory BFGS: Optax's update inside a compiled loop with an honest stopping test."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax.solvers import vectors
from dassim_jax.solvers.descent import Point, Step, cost_noise, descend, first_distance, search_status
from dassim_jax.solvers.solution import Solution


def lbfgs(
    cost: Callable[[PyTree], Array],
    start: PyTree,
    *,
    rtol: ArrayLike,
    max_iterations: int,
    memory: int = 10,
    size: Callable[[PyTree], Array] | None = None,
    noise: ArrayLike = 0.0,
    after: Solution | None = None,
) -> Solution:
    """Minimize a smooth function, using only its gradient.

    Args:
        cost: The scalar function. It may be NaN outside its domain.
        start: Any pytree of arrays.
        rtol: The factor by which the gradient's norm has to fall.
        max_iterations: The limit on steps. Each costs at least one gradient.
        memory: How many past steps model the Hessian.
        size: For a Hessian ≥ I, the size of x that the error should be small against; see `target_norm`.
        noise: The cost's absolute rounding error, where that exceeds its relative one.
        after: An earlier stage that ended at `start`. Its iterations, history and first gradient count as this one's.
    """
    value, gradient = jax.value_and_grad(cost)(start)
    first = Point.at(start, value, gradient)

    # Optax's first trial has length 1, whatever the units. So it gets a problem rescaled to make that the
    # distance to the minimum of a bowl with this cost and slope, and to make the first gradient's norm 1.
    slope, distance = jnp.where(first.norm > 0, first.norm, 1), first_distance(first, is_stiff=size is not None)
    # A power of two scales without rounding.
    distance = jnp.ldexp(jnp.ones_like(distance), jnp.frexp(distance)[1]).astype(value.dtype)
    height = distance * slope

    import optax  # Few analyses need it, and it takes a tenth of a second to load.

    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=60, initial_guess_strategy="one")
    optimizer = optax.lbfgs(memory_size=memory, linesearch=search)

    def restore(position: PyTree) -> PyTree:
        """Where 64 bits are enabled, Optax's trial points have them whatever the start's precision."""
        return jax.tree.map(lambda u, x: (distance * u).astype(x.dtype), position, start)

    def advance(point: Point, state: Any, *_: Array) -> Step:
        position, downhill = vectors.scale(1 / distance, point.x), vectors.scale(1 / slope, point.gradient)
        tolerance = cost_noise(point.cost, noise)

        def rise(position: PyTree) -> Array:
            """The change in cost. Where rounding hides that, the slopes at both ends still tell it."""
            x = restore(position)
            there = jax.lax.stop_gradient(x)
            value, gradient = jax.value_and_grad(cost)(there)
            trapezoid = vectors.dot(vectors.add(gradient, point.gradient), vectors.add(there, point.x, -1)) / 2
            change = jnp.where(jnp.abs(value - point.cost) <= tolerance, trapezoid, value - point.cost)
            return (change + vectors.dot(gradient, vectors.add(x, there, -1))) / height

        zero = jnp.zeros_like(point.cost)
        update, state = optimizer.update(downhill, state, position, value=zero, grad=downhill, value_fn=rise)
        searched = state[-1]
        x = restore(vectors.add(position, update))
        gradient = vectors.scale(slope, searched.grad)
        new = Point.at(x, point.cost + searched.value * height, gradient)
        # When its search fails, Optax takes no step or a bad one, and says nothing.
        accepted = (searched.learning_rate > 0) & (searched.value < 0)
        promised = height * vectors.dot(downhill, update) / searched.learning_rate
        return Step(new, state, jnp.int32(1), search_status(accepted, promised, tolerance))

    return descend(
        advance,
        first,
        vectors.cast(optimizer.init(start), value.dtype),
        rtol=rtol,
        max_iterations=max_iterations,
        patience=30,
        size=size,
        after=after,
    )
