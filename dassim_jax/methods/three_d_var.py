"""3D-Var: quasi-Newton minimization over the control variable."""

import equinox as eqx
import jax.numpy as jnp

from dassim_jax.methods.method import Estimate, Method
from dassim_jax.problem import Problem
from dassim_jax.solvers import lbfgs, vectors


class ThreeDVar(Method):
    """L-BFGS on the full cost J(w).

    It needs B's square root and the gradient of H, and nothing else. Choose it where Gauss-Newton models
    the cost badly: strongly nonlinear operators with large misfits.

    Args:
        memory: How many past steps L-BFGS keeps. Each takes two control vectors.
    """

    memory: int = eqx.field(static=True, default=10, kw_only=True)

    def solve(self, problem: Problem) -> Estimate:
        penalty = problem._penalty()
        solution = lbfgs(
            problem._cost_function(penalty, problem._sqrt()),
            jnp.zeros(problem.control_size, penalty.dtype),
            rtol=self.tolerance(penalty.dtype),
            max_iterations=self.max_iterations,
            memory=self.memory,
            size=None if problem.covariance is None else vectors.norm,
            noise=penalty.noise(),
        )
        return Estimate.from_control(problem, solution)
