"""How far a minimizer's answer is from the minimum, by a measure that a few precise observations cannot dominate.

Such observations make nearly all of the first gradient, so its fall says little about the rest. And their rounding
makes nearly all of the last one, so its size does not either. Newton's step divides each part of the gradient by its
own curvature, and so estimates the error itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._derivatives import Function, linearize
from dassim_jax.methods.curvature import control_hessian, gauss_newton_curvature
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, cost_function, penalty_of, with_barrier
from dassim_jax.solvers import Solution, vectors

_EVEN = 1e3
"""With no background term, observations whose pulls are within this factor of the typical one hide nothing."""


_ROUGH = 5
"""What a minimizer leaves is mostly fine detail, which B damps. So the state's error counts in place of the control
vector's, down to this many times less."""


class _Search(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    iterations: Array


def relative_error(problem: Problem, root: Function, solution: Solution, rtol: float, max_iterations: int) -> Array:
    """The distance of a solution for the control vector from the minimum, as a share of the increment."""
    if problem.bounds is not None:
        problem = with_barrier(problem, solution._extra)
    penalty, control = penalty_of(problem), solution.value
    size = vectors.norm(control)
    if not penalty.has_tangent:  # The gradient is all that there is to go by.
        return share_of(solution.history.gradient_norm[-1], size) * (problem.covariance is not None)
    least_curvature = 1.0 if problem.covariance is not None else _least_curvature(penalty, root, control)
    gradient = jax.grad(cost_function(problem, penalty, root))(control)
    increment = root(control)
    hessian = control_hessian(problem, root, gauss_newton_curvature(penalty, increment, penalty.curvatures(increment)))
    target = jnp.where(jnp.isinf(least_curvature), jnp.inf, 5 * rtol * size * least_curvature)
    step, residual = _newton_step(hessian, gradient, target, max_iterations)
    in_control = share_of(vectors.norm(step), size)
    by_variable = jax.tree.map(lambda a, b: share_of(vectors.largest(a), vectors.largest(b)), root(step), increment)
    in_state = jnp.clip(vectors.largest(by_variable), in_control / _ROUGH, in_control)
    return in_state + share_of(residual / least_curvature, size)


def share_of(error: Array, size: Array) -> Array:
    """error / size, where no error is no share even of nothing."""
    return jnp.where(error == 0, 0, error / size)


def _newton_step(hessian: Function, gradient: Array, target: Array, max_iterations: int) -> tuple[Array, Array]:
    """Newton's step, by conjugate gradients, and the norm of the gradient that it leaves."""
    unit, factor = vectors.normalize(gradient)

    def unfinished(now: _Search) -> Array:
        return (factor * vectors.norm(now.residual) > target) & (now.iterations < max_iterations)

    def iterate(now: _Search) -> _Search:
        curved = hessian(now.direction)
        square = vectors.dot(now.residual, now.residual)
        length = square / vectors.dot(now.direction, curved)
        residual = now.residual - length * curved
        direction = residual + vectors.dot(residual, residual) / square * now.direction
        return _Search(now.step + length * now.direction, residual, direction, now.iterations + 1)

    end = jax.lax.while_loop(unfinished, iterate, _Search(jnp.zeros_like(unit), unit, unit, jnp.int32(0)))
    return factor * end.step, factor * vectors.norm(end.residual)


def _least_curvature(penalty: Penalty, root: Function, control: Array) -> Array:
    """With no background term nothing bounds the Hessian from below, so the typical observation's curvature stands in.

    It is infinite if no observation stands out, which leaves the judgment to the fall of the gradient.
    """
    _, tangent, _ = linearize(lambda w: penalty.residual(root(w)), control)
    probes = jax.random.normal(jax.random.key(0), (8, len(control)), control.dtype)
    curvatures = jnp.mean(jax.lax.map(tangent, probes) ** 2, axis=0)
    typical = jnp.nanmedian(jnp.where(curvatures > 0, curvatures, jnp.nan)) if len(curvatures) else jnp.nan
    largest = jnp.max(curvatures, initial=0)
    return jnp.where(largest > _EVEN * typical, typical / largest, jnp.inf)
