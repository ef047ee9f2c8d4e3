"""Derivatives of an analysis, from the condition that holds at the minimum.

No derivative passes through a method's iterations or through B's square root. So every method has them,
their memory does not grow with the iterations, and a singular B does no harm.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._tracing import Function, stop_gradient, transpose
from dassim_jax.methods.incremental import control_hessian
from dassim_jax.methods.method import Estimate, Method, Stopping
from dassim_jax.methods.observation_space import ObservationSpace
from dassim_jax.methods.psas import PSAS
from dassim_jax.problem import Problem
from dassim_jax.solvers import Solution, Status, conjugate_gradient, vectors
from dassim_jax.solvers.implicit import implicit_root, with_derivative


class Implicit(Stopping):
    """When the linear solve behind each derivative of an analysis ends."""


def attach_derivatives(problem: Problem, estimate: Estimate, method: Method, stopping: Stopping) -> Estimate:
    """Make an estimate that has no derivatives depend on its problem."""
    frozen, succeeded = stop_gradient(problem), estimate.status == Status.CONVERGED
    penalty = problem._penalty()

    if isinstance(method, PSAS) and penalty.is_quadratic:
        # S b = d. The method's own preconditioner serves again, and precise observations lose no digits.
        space, solver = (
            ObservationSpace.of(problem),
            method._linear_solver(ObservationSpace.of(frozen), stopping),
        )

        def solve(rhs: PyTree) -> tuple[PyTree, Array]:
            solution = solver(rhs)
            return solution.value, succeeded & solution.converged

        b = implicit_root(lambda b: space.matvec(b) - space.innovation, estimate.coefficients, solve)
        increment, dual = with_derivative(estimate.increment, space.spread(b)), space.adjoint(b)
    else:
        # ∇(Jo + Jc)(u) + v = 0 and u − B v = 0, for the increment u and v = B⁻¹u. A is the true Hessian.
        gradient, hessian = jax.linearize(jax.grad(frozen._penalty()), estimate.increment)
        inverse = _inverse_hessian(frozen, hessian, stopping, use_root=not isinstance(method, PSAS))
        if problem.covariance is None:

            def solve(rhs: PyTree) -> tuple[PyTree, Array]:
                solution = inverse(rhs)
                return solution.value, succeeded & solution.converged

            return replace(estimate, increment=implicit_root(jax.grad(penalty), estimate.increment, solve))

        product = problem.covariance.as_product()

        def equation(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            u, v = pair
            return vectors.add(jax.grad(penalty)(u), v), vectors.add(u, product(v), -1)

        def solve(rhs: PyTree) -> tuple[PyTree, Array]:
            force, shift = rhs
            solution = inverse(vectors.add(force, hessian(shift), -1))
            du = vectors.add(shift, solution.value)
            return (du, vectors.add(force, hessian(du), -1)), succeeded & solution.converged

        increment, dual = implicit_root(equation, (estimate.increment, vectors.scale(-1, gradient)), solve)

    background_cost = with_derivative(estimate.background_cost, vectors.dot(increment, dual) / 2)
    return replace(estimate, increment=increment, background_cost=background_cost)


def _inverse_hessian(
    problem: Problem, hessian: Function, stopping: Stopping, *, use_root: bool
) -> Callable[[PyTree], Solution]:
    """Applies (B⁻¹ + A)⁻¹."""
    covariance, layout = problem.covariance, problem._layout
    limits = {"rtol": stopping.tolerance(layout.dtype), "max_iterations": stopping.max_iterations}
    if covariance is None or (use_root and covariance.has_sqrt):
        root = problem._sqrt()
        adjoint = transpose(root, jax.ShapeDtypeStruct((problem.control_size,), layout.dtype))
        size = None if covariance is None else vectors.norm

        def through_root(rhs: PyTree) -> Solution:
            solution = conjugate_gradient(
                control_hessian(problem, root, hessian), adjoint(rhs), size=size, **limits
            )
            return replace(solution, value=root(solution.value))

        return through_root

    # The same iteration without L: I + A B is symmetric in the inner product vᵀB v′, and carrying B v beside
    # each v makes that one product with B for each step.
    product = covariance.as_product()

    def paired(v: PyTree) -> tuple[PyTree, PyTree]:
        return v, product(v)

    def through_product(rhs: PyTree) -> Solution:
        solution = conjugate_gradient(
            lambda x: paired(vectors.add(x[0], hessian(x[1]))),
            paired(rhs),
            inner=lambda x, y: vectors.dot(x[0], y[1]),
            **limits,
        )
        return replace(solution, value=solution.value[1])

    return through_product
