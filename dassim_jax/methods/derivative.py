"""Derivatives of an analysis, from the condition that holds at the minimum.

No derivative passes through a method's iterations or through B's square root. So every method has them,
their memory does not grow with the iterations, and a singular B does no harm.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace, safe_sqrt
from dassim_jax._derivatives import Function, stop_gradient, transpose
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.methods.bounded import attach_within_bounds
from dassim_jax.methods.curvature import control_hessian
from dassim_jax.methods.method import Estimate, Method, Stopping
from dassim_jax.methods.psas import PSAS
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.problem import Problem, has_barrier, layout_of, penalty_of
from dassim_jax.solvers import Solution, Status, vectors
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.implicit import implicit_root, with_derivative


class Implicit(Stopping):
    """When the linear solve behind each derivative of an analysis ends."""


def attach_derivatives(problem: Problem, estimate: Estimate, method: Method, stopping: Stopping) -> Estimate:
    """Make an estimate that has no derivatives depend on its problem."""
    if problem.bounds is not None and not has_barrier(problem):
        return attach_within_bounds(
            problem, estimate, lambda held, found: attach_derivatives(held, found, method, stopping)
        )
    if isinstance(method, PSAS) and penalty_of(problem).is_quadratic:
        increment, dual = _from_observations(problem, estimate, method, stopping)
    else:
        increment, dual = _from_state(problem, estimate, stopping, use_root=not isinstance(method, PSAS))
    background_cost = with_derivative(estimate.background_cost, vectors.dot(increment, dual) / 2)
    return replace(estimate, increment=increment, background_cost=background_cost)


def _from_observations(problem: Problem, estimate: Estimate, method: PSAS, stopping: Stopping) -> tuple[PyTree, PyTree]:
    """The increment u and v = B⁻¹u from S b = d.

    The method's own preconditioner serves again, and precise observations lose no digits.
    """
    space = ObservationSpace(problem)
    solve = method._linear_solver(ObservationSpace(stop_gradient(problem)), stopping)
    b = implicit_root(lambda b: space.matvec(b) - space.innovation, estimate._coefficients, solve, _holds(estimate))
    return with_derivative(estimate.increment, space.spread(b)), space.adjoint(b)


def _from_state(problem: Problem, estimate: Estimate, stopping: Stopping, *, use_root: bool) -> tuple[PyTree, PyTree]:
    """The increment u and v = B⁻¹u from ∇(Jo + Jc)(u) + v = 0 and u − B v = 0, with the true Hessian A."""
    frozen, gradient = stop_gradient(problem), jax.grad(penalty_of(problem))
    pull, hessian = jax.linearize(jax.grad(penalty_of(frozen)), estimate.increment)
    inverse = _inverse_hessian(frozen, hessian, stopping, use_root=use_root)
    if problem.covariance is None:
        return implicit_root(gradient, estimate.increment, inverse, _holds(estimate)), vectors.zeros_like(pull)
    product = problem.covariance.as_product()

    def equation(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        u, v = pair
        return vectors.add(gradient(u), v), vectors.add(u, product(v), -1)

    def solve(rhs: tuple[PyTree, PyTree]) -> Solution:
        force, shift = rhs
        solution = inverse(vectors.add(force, hessian(shift), -1))
        du = vectors.add(shift, solution.value)
        return replace(solution, value=(du, vectors.add(force, hessian(du), -1)))

    return implicit_root(equation, (estimate.increment, vectors.scale(-1, pull)), solve, _holds(estimate))


def _holds(estimate: Estimate) -> Array:
    return estimate.status == Status.CONVERGED


def _inverse_hessian(
    problem: Problem, hessian: Function, stopping: Stopping, *, use_root: bool
) -> Callable[[PyTree], Solution]:
    """Applies (B⁻¹ + A)⁻¹."""
    covariance, layout = problem.covariance, layout_of(problem)
    limits = {"rtol": stopping.tolerance(layout.dtype), "max_iterations": stopping.max_iterations}
    if covariance is None or (use_root and covariance.has_sqrt):
        root, _ = scaled_root(problem)
        adjoint = transpose(root, jax.ShapeDtypeStruct((problem.control_size,), layout.dtype))
        size = None if covariance is None else vectors.norm

        def through_root(rhs: PyTree) -> Solution:
            solution = conjugate_gradient(control_hessian(problem, root, hessian), adjoint(rhs), size=size, **limits)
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
            size=lambda x: safe_sqrt(vectors.dot(*x)),
            **limits,
        )
        return replace(solution, value=solution.value[1])

    return through_product
