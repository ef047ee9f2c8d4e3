"""A fixed number of iterations, differentiated as they ran."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._derivatives import stop_gradient
from dassim_jax.methods.curvature import gauss_newton_curvature
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.saddles import can_have_saddles, first_step
from dassim_jax.problem import Problem, layout_of, penalty_of
from dassim_jax.solvers import History, Status, vectors
from dassim_jax.solvers.line_search import halved
from dassim_jax.solvers.solution import first_status, trusted_share


class _Pair(NamedTuple):
    """A change of state with B⁻¹ times it, which gives Jb without inverting B."""

    primal: PyTree
    dual: PyTree


class _Iterate(NamedTuple):
    x: _Pair
    cost: Array
    gradient: _Pair
    """B ∇J and ∇J."""
    square: Array
    """∇JᵀB ∇J, the squared norm of the gradient with respect to the control variable."""
    direction: _Pair


class Unrolled(Method):
    """A truncated solver for training: conjugate gradients, preconditioned by B, for a fixed number of steps.

    Its derivatives are those of the steps that it took, converged or not, so their memory grows with the
    steps. On a linear Gaussian problem the iterates are `Incremental`'s. Otherwise it is Polak and Ribière's
    method with Gauss-Newton step lengths. It needs only products with B.

    Args:
        max_iterations: The number of steps. Reaching it gives the status ITERATION_LIMIT, and no warning.
        rtol: Once the gradient has fallen by this factor, and bounds the error, the remaining steps stand still,
            since differentiating them would only amplify rounding.
    """

    implicit: ClassVar[bool] = False
    _stops_short: ClassVar[bool] = True

    def __init__(self, *, max_iterations: int, rtol: float | None = None):
        self.max_iterations, self.rtol = max_iterations, rtol

    def solve(self, problem: Problem) -> Estimate:
        penalty, covariance, zero = penalty_of(problem), problem.covariance, layout_of(problem).zeros()
        product = (lambda gradient: gradient) if covariance is None else covariance.as_product()
        frozen, prior = penalty_of(stop_gradient(problem)), 0 if covariance is None else 1

        def background_cost(x: _Pair) -> Array:
            return prior * vectors.dot(*x) / 2

        def arrive(x: _Pair) -> _Iterate:
            value, pull = jax.value_and_grad(penalty)(x.primal)
            dual = vectors.add(pull, x.dual, prior)
            gradient = _Pair(product(dual), dual)
            return _Iterate(x, background_cost(x) + value, gradient, vectors.dot(*gradient), gradient)

        start = first_step(problem)
        # B times the step's dual is the step, so this keeps Jb true for any B that is differentiated.
        first = arrive(_Pair(product(start.dual), start.dual) if can_have_saddles(frozen) else _Pair(zero, zero))
        rtol = self.tolerance(penalty.dtype)

        def target(now: _Iterate) -> Array:
            """For the gradient's square. With a background term the gradient bounds the error, which is small too."""
            if covariance is None:
                return rtol**2 * first.square
            return jnp.minimum(rtol**2 * first.square, trusted_share(rtol) ** 2 * 2 * background_cost(now.x))

        @jax.checkpoint
        def step(now: _Iterate, _: None) -> tuple[_Iterate, tuple[Array, Array, Array]]:
            p, moving = now.direction, now.square > target(now)
            curved = gauss_newton_curvature(penalty, now.x.primal)(p.primal)
            curvature = prior * vectors.dot(*p) + vectors.dot(p.primal, curved)
            move = vectors.scale(-_ratio(vectors.dot(now.gradient.dual, p.primal), curvature, moving), p)
            share = 1
            if not penalty.is_quadratic:
                share = _safe_share(lambda x: background_cost(x) + frozen(x.primal), *stop_gradient((now, move)))
            new = arrive(vectors.add(now.x, move, share))
            beta = _ratio(new.square - vectors.dot(new.gradient.primal, now.gradient.dual), now.square, moving)
            new = new._replace(direction=vectors.add(new.gradient, p, jnp.maximum(beta, 0)))
            return new, (new.cost, new.square, moving)

        last, (costs, squares, moved) = jax.lax.scan(step, first, length=self.max_iterations)
        norms = jnp.sqrt(jnp.abs(stop_gradient(jnp.append(first.square, squares))))
        status = first_status(
            (~jnp.isfinite(last.cost + last.square), Status.NON_FINITE_COST),
            (jnp.abs(last.square) <= target(last), Status.CONVERGED),
            (last.square < 0, Status.NOT_POSITIVE_DEFINITE),
            otherwise=Status.ITERATION_LIMIT,
        )
        history = History(jnp.append(first.cost, costs), norms)
        return Estimate(last.x.primal, background_cost(last.x), status, jnp.sum(moved, dtype=jnp.int32), history)


def _ratio(a: Array, b: Array, wanted: Array) -> Array:
    """a / b, or zero with a zero derivative where it is not wanted."""
    return jnp.where(wanted, a / jnp.where(wanted, b, 1), 0)


def _safe_share(cost: Callable[[_Pair], Array], now: _Iterate, move: _Pair) -> Array:
    """Halve a move until the cost does not rise."""
    ceiling = now.cost + jnp.finfo(now.cost.dtype).eps ** 0.5 * jnp.abs(now.cost)
    return halved(lambda share: ~(cost(vectors.add(now.x, move, share)) <= ceiling), now.cost)
