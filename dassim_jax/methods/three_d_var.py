"""3D-Var: minimization of the full cost over the control variable."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import optax
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax.errors import InputError
from dassim_jax.methods.bounded import minimize_control
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers import Solution, lbfgs, newton, nonlinear_cg, steepest_descent, vectors
from dassim_jax.solvers.minimizers import with_optax

_MINIMIZERS = {"lbfgs": lbfgs, "nonlinear-cg": nonlinear_cg, "newton": newton, "steepest-descent": steepest_descent}


class ThreeDVar(Method):
    """L-BFGS, or another minimizer, on the full cost J(w).

    It needs B's square root and the gradient of H, and nothing else. Choose it where Gauss-Newton models
    the cost badly: strongly nonlinear operators with large misfits. Avoid it in float32 where a few observations
    are thousands of times more precise than the rest: their share of the gradient hides the others' from its test.

    Args:
        minimizer: "lbfgs", "nonlinear-cg", "newton", "steepest-descent", or an Optax optimizer. Newton's method
            needs H's second derivative, and its iterations count its steps, each of which is a linear solve.
        memory: How many past steps L-BFGS keeps. Each takes two control vectors.
    """

    minimizer: str | optax.GradientTransformation = eqx.field(static=True, default="lbfgs", kw_only=True)
    memory: int = eqx.field(static=True, default=10, kw_only=True)
    takes_bounds: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.minimizer, optax.GradientTransformation) and self.minimizer not in list(_MINIMIZERS):
            raise InputError(
                f"The minimizer is {self.minimizer!r}. Choose one of {', '.join(_MINIMIZERS)}, or an Optax "
                "optimizer such as optax.adam(0.1)."
            )

    def solve(self, problem: Problem) -> Estimate:
        root, scale = scaled_root(problem)

        def minimize(penalty: Penalty, start: Array, rtol: float, after: Solution | None) -> Solution:
            return self._function()(
                problem._cost_function(penalty, root),
                start,
                rtol=rtol,
                max_iterations=self.max_iterations,
                size=None if problem.covariance is None else vectors.norm,
                noise=penalty.noise(),
                after=after,
            )

        solution = minimize_control(problem, minimize, root, self.tolerance(problem._layout.dtype))
        return Estimate.from_control(problem, replace(solution, value=scale * solution.value))

    def _function(self) -> Callable[..., Solution]:
        if not isinstance(self.minimizer, str):
            return functools.partial(with_optax, self.minimizer)
        return (
            functools.partial(lbfgs, memory=self.memory) if self.minimizer == "lbfgs" else _MINIMIZERS[self.minimizer]
        )
