"""An iteration that is differentiated through the steps it took."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import all_finite
from dassim_jax.solvers import vectors
from dassim_jax.solvers.line_search import halved
from dassim_jax.solvers.solution import History, Solution, Status, first_status


def _by_norms(before: Array, after: Array) -> tuple[Array, Array]:
    return vectors.norm(after), vectors.norm(after - before)


def fixed_point(
    step: Callable[[PyTree], PyTree],
    measure: Callable[[PyTree], Array],
    start: PyTree,
    *,
    rtol: float,
    max_iterations: int,
    gauge: Callable[[Array, Array], tuple[Array, Array]] = _by_norms,
) -> Solution:
    """Repeat x ← step(x) until the vector `measure(x)` moves by under `rtol` of its size.

    A step to where that is not finite is halved. The history holds the vector's size, and the length of each move.
    `gauge` finds those two from the vector before and after a step. By default they are Euclidean norms.
    """

    def advance(x: PyTree) -> tuple[PyTree, Array, Array]:
        move = vectors.add(step(x), x, -1)
        known, known_move = jax.lax.stop_gradient((x, move))
        share = halved(lambda share: ~all_finite(measure(vectors.add(known, known_move, share))), size)
        new = vectors.add(x, move, share)
        before, after = jax.lax.stop_gradient((measure(x), measure(new)))
        return new, *gauge(before, after)

    @jax.checkpoint
    def iterate(loop: tuple[PyTree, Array, Array], _: None) -> tuple[tuple, tuple]:
        going = loop[2] > rtol * loop[1]
        loop = jax.lax.cond(going, lambda: advance(loop[0]), lambda: loop)
        return loop, (going, *loop[1:])

    first = jax.lax.stop_gradient(measure(start))
    size, _ = gauge(first, first)
    (x, last, moved), (steps, sizes, moves) = jax.lax.scan(iterate, (start, size, size + 1), length=max_iterations)
    cases = (~jnp.isfinite(moved), Status.NON_FINITE_COST), (moved <= rtol * last, Status.CONVERGED)
    history = History(jnp.append(size, sizes), jnp.append(moves[0], moves))
    return Solution(x, first_status(*cases, otherwise=Status.ITERATION_LIMIT), jnp.sum(steps, dtype="int32"), history)
