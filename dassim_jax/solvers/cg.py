"""Preconditioned conjugate gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import all_finite
from dassim_jax.solvers import vectors
from dassim_jax.solvers.solution import History, Solution, Status, first_status, target_norm, trusted_share

Linear = Callable[[PyTree], PyTree]


_ROUGH_GAIN, _ROUGH_STEPS = 0.05, 50
"""A rough operator serves while a sweep of at most so many steps leaves at most this share of the residual."""


class Rough(NamedTuple):
    """A cheaper approximation of A."""

    operator: Linear | None
    """None if the preconditioner is its inverse, as a factorization of A is. Each sweep is then one plain step."""
    error: ArrayLike
    """A guess at the share of a residual that solving with it leaves. A wrong one only costs time."""


class _Iterate(NamedTuple):
    x: PyTree
    residual: PyTree
    norm: Array
    iterations: Array
    history: History
    indefinite: Array


class _Sweep(NamedTuple):
    now: _Iterate
    extra: Any
    shift: Array
    done: Array
    again: Array
    roughness: Array
    """What the next sweep is expected to leave of the residual, if it is a rough one."""


def conjugate_gradient(
    operator: Linear,
    rhs: PyTree,
    *,
    rtol: ArrayLike,
    max_iterations: int,
    budget: Array | None = None,
    preconditioner: Linear | None = None,
    rough: Rough | None = None,
    inner: Callable[[PyTree, PyTree], Array] = vectors.dot,
    size: Callable[[PyTree], Array] | None = None,
    cost: Callable[[PyTree, PyTree], Array] | None = None,
    verify: Callable[[PyTree], tuple[PyTree, Any]] | None = None,
) -> Solution:
    """Solve A x = rhs for a symmetric positive definite A, from x = 0.

    The recurrence's residual drifts from the true one, above all in float32. So the true residual decides
    the status, and the iteration restarts from it for as long as that helps. Given `size`, a solution whose
    residual is too large to bound its error has converged only if a restart hardly moves it.

    Args:
        operator: Applies A.
        rhs: Any pytree of arrays, of any magnitude.
        rtol: The factor by which the residual's norm has to fall.
        max_iterations: The limit on products with A, and the length of the history.
        budget: A lower limit that may be traced.
        preconditioner: Applies a symmetric positive definite approximation of A⁻¹.
        rough: Takes the steps in place of `operator`, for as long as the true residual shows that it helps.
        inner: The inner product in which A is symmetric.
        size: For A ≥ I, the size of x that the error should be small against; see `target_norm`.
        cost: What the history records, from x and the residual. The default is ½ xᵀAx − rhsᵀx.
        verify: Returns rhs − A x and a by-product, which becomes the solution's `_extra`. It replaces `operator`
            in the final check, so that the caller need not compute that by-product again.
    """
    precondition = preconditioner or (lambda residual: residual)
    verify = verify or (lambda x: (vectors.add(rhs, operator(x), -1), None))
    cost = cost or (lambda x, residual: -inner(x, vectors.add(rhs, residual)) / 2)
    limit = max_iterations if budget is None else jnp.minimum(budget, max_iterations)
    trust = trusted_share(rtol)
    unit, factor = vectors.normalize(rhs)  # The iteration solves for x / factor.

    def norm(residual: PyTree) -> Array:
        return jnp.sqrt(jnp.abs(inner(residual, residual)))

    def measure(x: PyTree) -> Array:
        return size(vectors.scale(factor, x)) / factor if size else jnp.full_like(factor, jnp.inf)

    def moved(now: _Iterate, x: PyTree, residual: PyTree, iterations: Array) -> _Iterate:
        length = norm(residual)
        value = cost(vectors.scale(factor, x), vectors.scale(factor, residual))
        history = now.history._record(iterations, value, factor * length)
        return _Iterate(x, residual, length, iterations, history, now.indefinite)

    def target(x: PyTree) -> Array:
        return target_norm(rtol, initial, measure(x))

    def step(apply: Linear, loop: tuple[_Iterate, PyTree, Array]) -> tuple[_Iterate, PyTree, Array]:
        now, direction, previous = loop
        z = precondition(now.residual)
        rho = inner(now.residual, z)
        direction = vectors.add(z, direction, rho / previous)
        product = apply(direction)
        curvature = inner(direction, product)
        alpha = jnp.where((curvature <= 0) | (rho <= 0), 0, rho / jnp.where(curvature == 0, 1, curvature))
        x, residual = vectors.add(now.x, direction, alpha), vectors.add(now.residual, product, -alpha)
        now = moved(now, x, residual, now.iterations + 1)
        return now._replace(indefinite=(curvature <= 0) & (rho > 0)), direction, rho

    def iterate(apply: Linear, start: _Iterate, goal: Callable[[PyTree], Array], end: ArrayLike) -> _Iterate:
        def unfinished(loop: tuple[_Iterate, PyTree, Array]) -> Array:
            now, _, rho = loop
            return (now.norm > goal(now.x)) & (rho > 0) & (now.iterations < end) & ~now.indefinite

        return jax.lax.while_loop(unfinished, functools.partial(step, apply), (start, zero, jnp.ones_like(initial)))[0]

    def roughly(apply: Linear | None, start: _Iterate, roughness: Array) -> _Iterate:
        """Only x and the count hold afterwards, if it took a step."""
        end = (roughness < _ROUGH_GAIN) * jnp.minimum(limit, start.iterations + _ROUGH_STEPS)
        if apply is None:
            moves = (start.iterations < end) & (start.norm > 0)
            x = vectors.where(moves, vectors.add(start.x, precondition(start.residual)), start.x)
            now = start._replace(x=x, iterations=start.iterations + moves)
        else:
            now = iterate(apply, start, lambda x: jnp.maximum(target(x) / 2, roughness * start.norm), end)
        return now._replace(x=vectors.where(all_finite(now.x), now.x, start.x), indefinite=start.indefinite)

    def sweep(loop: _Sweep) -> _Sweep:
        now, before, is_rough = loop.now, loop.now, loop.roughness < _ROUGH_GAIN
        if rough is not None:
            now = roughly(rough.operator, now, loop.roughness)
        now = iterate(operator, now, target, ~is_rough * limit)
        residual, extra = verify(vectors.scale(factor, now.x))
        now = moved(now, now.x, jax.tree.map(lambda r: r / factor, residual), now.iterations)
        shift = norm(vectors.add(now.x, before.x, -1))
        trusted = (now.norm <= trust * measure(now.x)) | (shift <= trust * norm(now.x))
        done = (now.norm <= jnp.where(is_rough, target(now.x), rtol * initial)) & trusted
        helped = (now.norm < before.norm / 2) | (~trusted & (shift < loop.shift / 2))
        again = ~done & (helped | is_rough) & (now.iterations < limit) & ~now.indefinite
        gain = now.norm / before.norm
        roughness = jnp.where(is_rough & (gain < _ROUGH_GAIN), jnp.maximum(gain / 3, loop.roughness), 1)
        return _Sweep(now, extra, shift, done, again, roughness)

    zero, initial = vectors.zeros_like(rhs), norm(unit)
    history = History._start(cost(zero, rhs), factor * initial, max_iterations)
    start = _Iterate(zero, unit, initial, jnp.int32(0), history, jnp.array(False))
    no_extra = vectors.zeros_like(jax.eval_shape(verify, rhs)[1])
    roughness = jnp.ones_like(initial) if rough is None else jnp.asarray(rough.error, initial.dtype)
    first = _Sweep(start, no_extra, jnp.full_like(initial, jnp.inf), jnp.array(False), jnp.array(True), roughness)
    end, extra, _, done, *_ = jax.lax.while_loop(lambda loop: loop.again, sweep, first)
    status = first_status(
        (~jnp.isfinite(end.norm), Status.NON_FINITE_COST),
        (done, Status.CONVERGED),
        (end.indefinite, Status.NOT_POSITIVE_DEFINITE),
        (end.iterations >= limit, Status.ITERATION_LIMIT),
        otherwise=Status.STALLED,
    )
    return Solution(vectors.scale(factor, end.x), status, end.iterations, end.history, extra)
