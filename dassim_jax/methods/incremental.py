"""Incremental 3D-Var: outer loops that linearize, and inner loops that solve for the control variable."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import replace
from dassim_jax._tracing import Function, linearize, transpose
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.methods.stages import in_stages
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers import Solution, conjugate_gradient, gauss_newton, vectors


class Incremental(Method):
    """Gauss-Newton on J(w), with CG on (I + LᵀHᵀR⁻¹HL) δw = −∇J inside.

    It needs B's square root. Choose it for nonlinear operators, and where observations outnumber unknowns.

    Args:
        max_outer: The limit on outer loops. A linear Gaussian problem takes one.
    """

    max_outer: int = eqx.field(static=True, default=1000, kw_only=True)

    def solve(self, problem: Problem) -> Estimate:
        (root, scale), dtype = scaled_root(problem), problem._layout.dtype
        size = None if problem.covariance is None else vectors.norm

        def minimize(penalty: Penalty, start: Array, rtol: float, after: Solution | None) -> Solution:
            cost = problem._cost_function(penalty, root)

            def inner_loop(control: Array, gradient: Array, rtol: ArrayLike, budget: Array | None, **more) -> Solution:
                hessian = control_hessian(problem, root, gauss_newton_curvature(penalty, root(control)))
                return conjugate_gradient(
                    hessian, -gradient, rtol=rtol, max_iterations=self.max_iterations, budget=budget, **more
                )

            if penalty.is_quadratic:
                first, gradient = jax.value_and_grad(cost)(start)
                return inner_loop(
                    start,
                    gradient,
                    rtol,
                    None,
                    size=size,
                    cost=lambda w, r: first + vectors.dot(w, gradient - r) / 2,
                    # Subtracting in observation space keeps a precise observation's rounding away from the rest.
                    verify=lambda w: (-jax.grad(cost)(w), None),
                )
            return gauss_newton(
                cost,
                inner_loop,
                start,
                rtol=rtol,
                max_iterations=self.max_iterations,
                max_outer=self.max_outer,
                size=size,
                noise=penalty.noise(),
                after=after,
            )

        solution = in_stages(problem, minimize, jnp.zeros(problem.control_size, dtype), self.tolerance(dtype))
        return Estimate.from_control(problem, replace(solution, value=scale * solution.value))


def gauss_newton_curvature(penalty: Penalty, increment: PyTree) -> Function:
    """HᵀR⁻¹H at an increment, with the losses' weights, plus the Hessian of Jc."""
    _, tangent, adjoint = linearize(penalty.residual, increment)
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
