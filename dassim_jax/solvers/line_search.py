"""How far to go along a direction."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax.solvers import vectors
from dassim_jax.solvers.descent import Point, cost_noise, search_status

Evaluate = Callable[[PyTree], tuple[Array, PyTree]]

_MAX_TRIALS, _MAX_HALVINGS = 40, 30


def backtrack(
    evaluate: Evaluate, point: Point, direction: PyTree, noise: ArrayLike
) -> tuple[tuple[PyTree, Array, PyTree], Array]:
    """Shorten a step until it lowers the cost and does not overshoot the line's minimum by much."""
    slope = vectors.dot(point.gradient, direction)
    tolerance = cost_noise(point.cost, noise)

    def attempt(loop: tuple) -> tuple:
        _, length, trials, _ = loop
        x = vectors.add(point.x, direction, length)
        value, gradient = evaluate(x)
        end_slope = vectors.dot(gradient, direction)
        allowed = jnp.where(-slope <= tolerance, tolerance, 1e-4 * length * slope)
        lower = (value <= point.cost + allowed) & jnp.isfinite(value) & jnp.isfinite(end_slope)
        # At a kink the slope never flattens, so after a few trials any real decrease will do.
        accepted = lower & ((end_slope <= -0.5 * slope) | ((trials >= 3) & (value < point.cost)))
        secant = jnp.clip(slope / (slope - end_slope), 0.1, 0.9)
        shorter = length * jnp.where(jnp.isfinite(value) & (end_slope > 0), secant, 0.5)
        return (x, value, gradient), shorter, trials + 1, accepted

    def searching(loop: tuple) -> Array:
        _, _, trials, accepted = loop
        return ~accepted & (trials < _MAX_TRIALS) & (slope < 0)

    start = (point.x, point.cost, point.gradient), jnp.ones_like(slope), jnp.int32(0), jnp.array(False)
    found, _, _, accepted = jax.lax.while_loop(searching, attempt, start)
    return found, search_status(accepted, slope, tolerance)


def secant_length(evaluate: Evaluate, point: Point, direction: PyTree, trial: Array) -> Array:
    """Where the slope vanishes if it changes as it does up to a trial step. That is exact for a quadratic."""
    slope = vectors.dot(point.gradient, direction)
    end_slope = vectors.dot(evaluate(vectors.add(point.x, direction, trial))[1], direction)
    factor = jnp.where(end_slope > slope, jnp.minimum(slope / (slope - end_slope), 1e6), 4)
    return trial * jnp.where(jnp.isfinite(end_slope), factor, 0.5)


def halved(is_too_long: Callable[[Array], Array], like: Array) -> Array:
    """The first of 1, ½, ¼, ... that is not too long. It has no derivative, and the test must carry none."""
    return jax.lax.while_loop(
        lambda x: is_too_long(x) & (x > 2.0**-_MAX_HALVINGS), lambda x: x / 2, jnp.ones_like(like)
    )
