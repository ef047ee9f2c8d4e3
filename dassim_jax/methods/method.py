"""What a method is, and what it hands back."""

import abc
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import all_finite
from dassim_jax.errors import InputError
from dassim_jax.problem import Problem
from dassim_jax.solvers import History, Solution, Status
from dassim_jax.solvers.solution import first_status


class Estimate(eqx.Module):
    """A method's answer. `analyze` adds the checks, the costs and the derivatives."""

    increment: PyTree
    background_cost: Array
    status: Array
    iterations: Array
    history: History
    coefficients: Array | None = None
    """From a method in observation space: b with increment = B Hᵀ R^(−½)ᵀ b."""

    @classmethod
    def from_control(cls, problem: Problem, solution: Solution) -> "Estimate":
        """From a solver's result, whose value is a control vector."""
        control = jnp.where(all_finite(solution.value), solution.value, 0)
        increment = problem._sqrt()(control)
        status = first_status((~all_finite(increment), Status.NOT_POSITIVE_DEFINITE), otherwise=solution.status)
        return cls(increment, problem._background_cost(control), status, solution.iterations, solution.history)


class Stopping(eqx.Module):
    """When an iteration ends.

    Args:
        rtol: The factor by which the true gradient or residual has to fall. The default is 1e-6 in float64
            and 1e-4 in float32, or as far as rounding in a nonlinear H allows.
        max_iterations: The limit on iterations. With outer loops, it counts the inner ones of all of them.
    """

    rtol: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=1000, kw_only=True)

    def __check_init__(self) -> None:
        if self.rtol is not None and not (isinstance(self.rtol, numbers.Real) and 0 <= self.rtol < 1):
            raise InputError(f"rtol is {self.rtol!r}. Give a plain number from 0 to below 1, such as 1e-6.")
        if not isinstance(self.max_iterations, numbers.Integral) or self.max_iterations < 1:
            raise InputError(f"max_iterations is {self.max_iterations!r}. Give a whole number of at least 1.")

    def tolerance(self, dtype: Any) -> float:
        """`rtol`, or its default for this precision."""
        return float(self.rtol) if self.rtol is not None else 1e-6 if jnp.finfo(dtype).bits > 32 else 1e-4


class Method(Stopping):
    """A way to minimize a problem's cost. To add one, subclass this and define `solve`."""

    implicit: ClassVar[bool] = True
    """Whether derivatives come from the condition at the minimum. A method that stops short of it on purpose sets
    this to False: `solve` itself is then differentiated, also with respect to the method's own arrays."""

    def restricted(self, problem: Problem) -> Problem:
        """The problem that `solve` is given, and whose minimum is differentiated."""
        return problem

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Estimate:
        """Find the minimum. This runs compiled."""
