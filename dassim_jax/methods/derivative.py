"""Derivatives of an analysis, from the condition that holds at the minimum.

No derivative passes through a method's iterations or through B's square root. So every method has them,
their memory does not grow with the iterations, and a singular B does no harm.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace, safe_sqrt
from dassim_jax._derivatives import Function, stop_gradient, transpose
from dassim_jax._sharding import on_mesh_of
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.innovations.system import System
from dassim_jax.methods.bounded import attach_within_bounds
from dassim_jax.methods.curvature import control_hessian
from dassim_jax.methods.method import Estimate, Method, Stopping
from dassim_jax.methods.psas import PSAS
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.problem import Problem, has_barrier, layout_of, penalty_of
from dassim_jax.solvers import Solution, Status, vectors
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.implicit import implicit_root, linear_solve, with_derivative


class Implicit(Stopping):
    """When the linear solve behind each derivative of an analysis ends."""


class _Minimum(NamedTuple):
    """The solution b of S b = d, the increment u = B Gᵀ b, and Jb = ½ uᵀGᵀb."""

    coefficients: Array
    increment: PyTree
    background_cost: Array


def attach_derivatives(problem: Problem, estimate: Estimate, method: Method, stopping: Stopping) -> Estimate:
    """Make an estimate that has no derivatives depend on its problem.

    Either way has a rule of its own, so that nothing for the derivatives is traced unless they are asked for.
    """
    if estimate._system is None or estimate._coefficients is None:
        return _in_state_space(problem, estimate, method, stopping)
    found = _Minimum(estimate._coefficients, estimate.increment, estimate.background_cost)
    found = _in_observation_space(problem, found, estimate._system, stopping, _holds(estimate))
    return replace(estimate, increment=found.increment, background_cost=found.background_cost)


@eqx.filter_custom_jvp
def _in_observation_space(
    _problem: Problem, found: _Minimum, _system: System, _stopping: Stopping, _is_converged: Array
) -> _Minimum:
    return found


@_in_observation_space.def_jvp
@jax.default_matmul_precision("highest")
def _(primals: tuple, tangents: tuple) -> tuple[_Minimum, _Minimum]:
    """The change at a fixed b, and then that of b itself. So B is differentiated in one product only.

    The method's own preconditioner serves again, and precise observations lose no digits.
    """
    problem, _, system, stopping, is_converged = primals
    found = _in_observation_space(*primals)
    b = found.coefficients

    def at_fixed_coefficients(problem: Problem) -> tuple[Array, PyTree, PyTree]:
        space = ObservationSpace(problem)
        increment = with_derivative(found.increment, space.spread(b))
        return space.innovation - space.tangent(increment), increment, space.adjoint(b)

    with on_mesh_of(problem):
        values, changes = eqx.filter_jvp(at_fixed_coefficients, (problem,), tangents[:1])
        _, _, dual = values
        d_residual, d_increment, d_dual = eqx.combine(changes, vectors.zeros_like(values))  # None is no change.
        space = ObservationSpace(problem)
        solve = functools.partial(system.solve, **stopping._limits(b.dtype))
        db = linear_solve(space.matvec, solve, d_residual, is_converged)
        d_increment = vectors.add(d_increment, space.spread(db))
        d_dual = vectors.add(d_dual, space.adjoint(db))
        d_cost = (vectors.dot(d_increment, dual) + vectors.dot(found.increment, d_dual)) / 2
    return found, _Minimum(db, d_increment, d_cost)


@eqx.filter_custom_jvp
def _in_state_space(_problem: Problem, estimate: Estimate, _method: Method, _stopping: Stopping) -> Estimate:
    return estimate


@_in_state_space.def_jvp
@jax.default_matmul_precision("highest")
def _(primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    problem, estimate, method, stopping = primals
    at_minimum = functools.partial(_at_minimum, estimate=stop_gradient(estimate), method=method, stopping=stopping)
    with on_mesh_of(problem):
        return eqx.filter_jvp(at_minimum, (problem,), tangents[:1])


def _at_minimum(problem: Problem, estimate: Estimate, method: Method, stopping: Stopping) -> Estimate:
    if problem.bounds is not None and not has_barrier(problem):
        return attach_within_bounds(problem, estimate, lambda held, found: _at_minimum(held, found, method, stopping))
    increment, dual = _from_state(problem, estimate, stopping, use_root=not isinstance(method, PSAS))
    background_cost = with_derivative(estimate.background_cost, vectors.dot(increment, dual) / 2)
    return replace(estimate, increment=increment, background_cost=background_cost)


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
    limits = stopping._limits(layout.dtype)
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
