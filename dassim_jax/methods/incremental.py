"""Incremental 3D-Var: outer loops that linearize, and inner loops that solve for the control variable."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function
from dassim_jax.errors import InputError
from dassim_jax.methods.accuracy import relative_error
from dassim_jax.methods.bounded import minimize_control
from dassim_jax.methods.curvature import control_hessian, gauss_newton_curvature
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.saddles import can_have_saddles, off_saddle
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, cost_function, layout_of, penalty_of, sqrt_of
from dassim_jax.solvers import Solution, vectors
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.gauss_newton import gauss_newton


def _as_factors(coarsening: float | Sequence[float]) -> tuple[float, ...]:
    factors = np.atleast_1d(np.asarray(coarsening, float))
    if factors.ndim > 1 or not len(factors) or not np.all(np.diff(factors, prepend=1e6, append=1) <= 0):
        raise InputError(f"coarsening is {coarsening}. Give a factor of 1 or more, or falling ones such as (4, 2, 1).")
    return tuple(factors.tolist())


class Incremental(Method):
    """Gauss-Newton on J(w), with CG on (I + LᵀHᵀR⁻¹HL) δw = −∇J inside.

    It needs B's square root. Choose it for nonlinear operators, and where observations outnumber unknowns.

    Args:
        max_outer: The limit on outer loops. A linear Gaussian problem takes one.
        coarsening: For low-resolution increments, the factor by which the inner loop's resolution is lower; see
            `Covariance.coarsened`. A falling sequence such as (3, 2, 1) takes T127 through T42 and T63: one outer
            loop for each, and the last until it converges. Innovations are always measured at full resolution.
            If the last factor is above 1, the analysis is the best one at that resolution.
    """

    max_outer: int = eqx.field(static=True, default=1000, kw_only=True)
    coarsening: tuple[float, ...] = eqx.field(static=True, default=1, kw_only=True, converter=_as_factors)
    _takes_bounds: ClassVar[bool] = True
    _pools_repeats: ClassVar[bool] = True
    _squares_stds: ClassVar[bool] = False

    def restricted(self, problem: Problem) -> Problem:
        if self.coarsening[0] > 1 and _coarsened(problem, self.coarsening[0]).control_size == problem.control_size:
            raise InputError(
                "This problem's B has no form at a lower resolution. Leave `coarsening` out, or build B from "
                "covariances.Spherical or covariances.Stationary."
            )
        return _coarsened(problem, self.coarsening[-1])

    def solve(self, problem: Problem) -> Estimate:
        root, scale = scaled_root(problem)

        def minimize(penalty: Penalty, start: Array, rtol: float, after: Solution | None) -> Solution:
            if after is None and len(self.coarsening) > 1:
                after = self._coarse_loops(problem, penalty)
                start = after.value
                if can_have_saddles(penalty):
                    start = off_saddle(problem, root, penalty, start)
            if after is None and penalty.is_quadratic:
                return self._solve_linear(problem, penalty, root, rtol)
            return self._outer_loops(problem, penalty, root, start, rtol, self.max_outer, after)

        rtol = self.tolerance(layout_of(problem).dtype)
        solution = minimize_control(problem, minimize, root, rtol)
        estimate = Estimate.from_control(problem, replace(solution, value=scale * solution.value))
        if penalty_of(problem).is_quadratic and problem.bounds is None and problem.covariance is not None:
            return estimate  # Conjugate gradients have confirmed their own answer.
        return replace(estimate, _error=relative_error(problem, root, solution, rtol, self.max_iterations))

    def _coarse_loops(self, problem: Problem, penalty: Penalty) -> Solution:
        """One outer loop at each resolution but the last. The control vector carries over, and Jb with it."""
        stages = [_coarsened(problem, factor / self.coarsening[-1]) for factor in self.coarsening]
        control, solution = jnp.zeros(stages[0].control_size, penalty.dtype), None
        for stage, finer in itertools.pairwise(stages):
            assert stage.covariance is not None
            assert finer.covariance is not None
            solution = self._outer_loops(
                stage, penalty, sqrt_of(stage), control, self.tolerance(penalty.dtype), 1, solution
            )
            control = stage.covariance._refine(finer.covariance, solution.value)
        assert solution is not None
        return replace(solution, value=control)

    def _solve_linear(self, problem: Problem, penalty: Penalty, root: Function, rtol: float) -> Solution:
        cost, start = cost_function(problem, penalty, root), jnp.zeros(problem.control_size, penalty.dtype)
        first, gradient = jax.value_and_grad(cost)(start)
        return conjugate_gradient(
            control_hessian(problem, root, gauss_newton_curvature(penalty, layout_of(problem).zeros())),
            -gradient,
            rtol=rtol,
            max_iterations=self.max_iterations,
            size=None if problem.covariance is None else vectors.norm,
            cost=lambda w, r: first + vectors.dot(w, gradient - r) / 2,
            # Subtracting in observation space keeps a precise observation's rounding away from the rest.
            verify=lambda w: (-jax.grad(cost)(w), None),
        )

    def _outer_loops(
        self,
        problem: Problem,
        penalty: Penalty,
        root: Function,
        start: Array,
        rtol: float,
        count: int,
        after: Solution | None,
    ) -> Solution:
        def inner_loop(control: Array, gradient: Array, rtol: Array, budget: Array) -> Solution:
            hessian = control_hessian(problem, root, gauss_newton_curvature(penalty, root(control)))
            return conjugate_gradient(hessian, -gradient, rtol=rtol, max_iterations=self.max_iterations, budget=budget)

        return gauss_newton(
            cost_function(problem, penalty, root),
            inner_loop,
            start,
            rtol=rtol,
            max_iterations=self.max_iterations,
            max_outer=count,
            size=None if problem.covariance is None else vectors.norm,
            noise=penalty.noise(),
            after=after,
        )


def _coarsened(problem: Problem, factor: float) -> Problem:
    if factor == 1 or problem.covariance is None:
        return problem
    return replace(problem, covariance=problem.covariance.coarsened(factor))
