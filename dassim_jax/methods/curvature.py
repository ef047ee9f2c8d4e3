"""The Gauss-Newton Hessian of the cost, as products."""

import jax
from jaxtyping import Array, PyTree

from dassim_jax._derivatives import Function, linearize, transpose
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers import vectors


def gauss_newton_curvature(penalty: Penalty, increment: PyTree, weights: Array | None = None) -> Function:
    """HᵀR⁻¹H at an increment, with these weights or else the losses', plus the Hessian of Jc."""
    _, tangent, adjoint = linearize(penalty.residual, increment)
    if weights is None:
        weights = penalty.weights(increment)
    _, constraint_hessian = jax.linearize(jax.grad(penalty.constraint_cost), increment)

    def curvature(direction: PyTree) -> PyTree:
        observed = adjoint(weights * tangent(direction))
        return vectors.add(observed, constraint_hessian(direction)) if penalty.constraints else observed

    return curvature


def control_hessian(problem: Problem, root: Function, curvature: Function) -> Function:
    """I + Lᵀ A L, for the curvature A of Jo + Jc. With no background term there is no I."""

    def hessian(direction: Array) -> Array:
        observed = transpose(root, direction)(curvature(root(direction)))
        return observed if problem.covariance is None else direction + observed

    return hessian
