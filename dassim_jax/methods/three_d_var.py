"""3D-Var: minimization of the full cost over the control variable."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax.methods.accuracy import relative_error
from dassim_jax.methods.bounded import minimize_control
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, cost_function, layout_of
from dassim_jax.solvers import Solution, vectors
from dassim_jax.solvers.interface import Minimizer, as_function


class ThreeDVar(Method):
    """L-BFGS, or another minimizer, on the full cost J(w).

    It needs B's square root and the gradient of H, and nothing else. Choose it where Gauss-Newton models
    the cost badly: strongly nonlinear operators with large misfits. In float32 it may stall where a few
    observations are thousands of times more precise than the background, which `OI` and `PSAS` bear better.

    Args:
        minimizer: "lbfgs", "nonlinear-cg", "newton", "steepest-descent", or an Optax optimizer. Newton's method
            needs H's second derivative, and its iterations count its steps, each of which is a linear solve.
        memory: How many past steps L-BFGS keeps. Each takes two control vectors.
    """

    minimizer: Minimizer = eqx.field(static=True, default="lbfgs", kw_only=True)
    memory: int = eqx.field(static=True, default=10, kw_only=True)
    _takes_bounds: ClassVar[bool] = True
    _pools_repeats: ClassVar[bool] = True
    _squares_stds: ClassVar[bool] = False

    def __check_init__(self) -> None:
        as_function(self.minimizer, self.memory)

    def solve(self, problem: Problem) -> Estimate:
        root, scale = scaled_root(problem)

        def minimize(penalty: Penalty, start: Array, rtol: float, after: Solution | None) -> Solution:
            return as_function(self.minimizer, self.memory)(
                cost_function(problem, penalty, root),
                start,
                rtol=rtol,
                max_iterations=self.max_iterations,
                size=None if problem.covariance is None else vectors.norm,
                noise=penalty.noise(),
                after=after,
            )

        rtol = self.tolerance(layout_of(problem).dtype)
        solution = minimize_control(problem, minimize, root, rtol)
        estimate = Estimate.from_control(problem, replace(solution, value=scale * solution.value))
        return replace(estimate, _error=relative_error(problem, root, solution, rtol, self.max_iterations))
