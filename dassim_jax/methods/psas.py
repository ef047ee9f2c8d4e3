"""The physical-space statistical analysis system: the analysis solved in observation space."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace, safe_sqrt
from dassim_jax._derivatives import Function
from dassim_jax.innovations.observation_space import ObservationSpace, background_covariance
from dassim_jax.innovations.shortcuts import products
from dassim_jax.innovations.system import System
from dassim_jax.losses import Gaussian
from dassim_jax.methods.accuracy import share_of
from dassim_jax.methods.method import Estimate, Method, Stopping
from dassim_jax.methods.saddles import escape
from dassim_jax.methods.stages import in_stages
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of, penalty_of
from dassim_jax.solvers import Solution, vectors
from dassim_jax.solvers.gauss_newton import gauss_newton

_REWEIGHTED_STEPS = 10
"""How many times its last step reweighting may still have to go, where observations pull against each other."""


class _Iterate(NamedTuple):
    """An increment with B⁻¹ times it, which gives Jb without inverting B, and the last coefficients."""

    increment: PyTree
    dual: PyTree
    coefficients: Array


class PSAS(Method):
    """CG on (HBHᵀ + R) b = d, then xa = xb + BHᵀb.

    It needs only products with B. Choose it where unknowns outnumber observations. For interpolated
    observations of a covariance built from kernels, a sparse inverse Cholesky factor preconditions it, and
    it takes a dozen or so iterations at any size. Nonlinear operators and robust losses get Gauss-Newton
    outer loops.

    Args:
        max_outer: The limit on outer loops. A linear Gaussian problem takes one.
    """

    max_outer: int = eqx.field(static=True, default=1000, kw_only=True)
    _pools_repeats: ClassVar[bool] = True

    def solve(self, problem: Problem) -> Estimate:
        penalty = penalty_of(problem)
        if not penalty.is_quadratic:
            return self._relinearize(problem, penalty)
        space = ObservationSpace(problem, None, penalty)
        d = space.innovation

        def verify(b: Array) -> tuple[Array, PyTree]:
            increment = space.spread(b)
            return d - b - space.tangent(increment), increment

        def cost(b: Array, residual: Array) -> Array:
            return vectors.dot(b, d - residual - b) / 2 + vectors.dot(b + residual, b + residual) / 2

        system = self._system(space).lifted(d)
        solution = system.solve(d, verify=verify, cost=cost, **self._limits(d.dtype))
        b, increment = solution.value, solution._extra
        background_cost = vectors.dot(b, space.tangent(increment)) / 2
        estimate = Estimate(increment, background_cost, solution.status, solution.iterations, solution.history, b)
        return replace(estimate, _system=system)

    def _linear_solver(self, space: ObservationSpace, stopping: Stopping) -> Callable[..., Solution]:
        """Solves S b = rhs, and passes further arguments on to CG."""
        return functools.partial(self._system(space).solve, **stopping._limits(space.layout.dtype))

    def _system(self, space: ObservationSpace) -> System:
        matvec, rough = products(space)
        return System(matvec, space.preconditioner(), rough)

    def _relinearize(self, problem: Problem, penalty: Penalty) -> Estimate:
        product, zero = background_covariance(problem).as_product(), layout_of(problem).zeros()
        start = _Iterate(zero, zero, vectors.zeros_like(jax.eval_shape(penalty.residual, zero)))
        minimize = functools.partial(self._outer_loops, problem, product)

        def off_saddle(penalty: Penalty, x: _Iterate) -> _Iterate:
            step = escape(problem, penalty, product, x.increment)
            return vectors.add(x, _Iterate(step.increment, step.dual, start.coefficients))

        solution = in_stages(problem, minimize, start, self.tolerance(penalty.dtype), off_saddle)
        increment, dual, b = solution.value
        background_cost = vectors.dot(increment, dual) / 2
        estimate = Estimate(increment, background_cost, solution.status, solution.iterations, solution.history, b)
        is_robust = any(type(group.loss) is not Gaussian for group in problem.observations)
        steps_ahead = solution._extra * (_REWEIGHTED_STEPS if is_robust else 1)
        error = jnp.minimum(steps_ahead, solution.history.gradient_norm[-1])
        return replace(estimate, _error=share_of(error, safe_sqrt(2 * background_cost)))

    def _outer_loops(
        self,
        problem: Problem,
        product: Function,
        penalty: Penalty,
        start: _Iterate,
        rtol: float,
        after: Solution | None,
    ) -> Solution:
        def cost(x: _Iterate) -> Array:
            """J, written so that its whole gradient falls on the increment, where no two terms cancel in a slope."""
            increment, dual = jax.lax.stop_gradient((x.increment, x.dual))
            return vectors.dot(vectors.add(x.increment, increment, -0.5), dual) + penalty(x.increment)

        def norm(_: _Iterate, gradient: _Iterate) -> Array:
            """‖Lᵀ∇J‖, the norm of the gradient with respect to the control variable."""
            unit, factor = vectors.normalize(gradient.increment)
            return factor * jnp.sqrt(jnp.abs(vectors.dot(unit, product(unit))))

        # An inexact solve in observation space need not lower J, so each goes to the full tolerance.
        def solve_model(x: _Iterate, _gradient: _Iterate, _rtol: Array, budget: Array) -> Solution:
            space = ObservationSpace(problem, x.increment, penalty, product)
            rhs = space.innovation - space.matvec(x.coefficients)
            solution = self._linear_solver(space, self)(rhs, budget=budget)
            b = x.coefficients + solution.value
            return replace(solution, value=vectors.add(_Iterate(space.spread(b), space.adjoint(b), b), x, -1))

        return gauss_newton(
            cost,
            solve_model,
            start,
            rtol=rtol,
            max_iterations=self.max_iterations,
            max_outer=self.max_outer,
            norm=norm,
            size=lambda x: safe_sqrt(vectors.dot(x.increment, x.dual)),
            noise=penalty.noise(),
            after=after,
        )
