"""3D-Var: quasi-Newton minimization over the control variable."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.methods.stages import in_stages
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers import Solution, lbfgs, vectors


class ThreeDVar(Method):
    """L-BFGS on the full cost J(w).

    It needs B's square root and the gradient of H, and nothing else. Choose it where Gauss-Newton models
    the cost badly: strongly nonlinear operators with large misfits. Avoid it in float32 where a few observations
    are thousands of times more precise than the rest: their share of the gradient hides the others' from its test.

    Args:
        memory: How many past steps L-BFGS keeps. Each takes two control vectors.
    """

    memory: int = eqx.field(static=True, default=10, kw_only=True)

    def solve(self, problem: Problem) -> Estimate:
        (root, scale), dtype = scaled_root(problem), problem._layout.dtype

        def minimize(penalty: Penalty, start: Array, rtol: float, after: Solution | None) -> Solution:
            return lbfgs(
                problem._cost_function(penalty, root),
                start,
                rtol=rtol,
                max_iterations=self.max_iterations,
                memory=self.memory,
                size=None if problem.covariance is None else vectors.norm,
                noise=penalty.noise(),
                after=after,
            )

        solution = in_stages(problem, minimize, jnp.zeros(problem.control_size, dtype), self.tolerance(dtype))
        return Estimate.from_control(problem, replace(solution, value=scale * solution.value))
