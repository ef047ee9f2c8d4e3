"""What a method is, and what it hands back."""

import abc
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import all_finite
from dassim_jax._extensible import Extensible
from dassim_jax._inputs import require_count
from dassim_jax.analysis import Analysis
from dassim_jax.bounds import Barrier
from dassim_jax.covariances import Covariance
from dassim_jax.errors import InputError
from dassim_jax.innovations.system import System
from dassim_jax.problem import Problem, background_cost_at, layout_of, penalty_of, sqrt_of
from dassim_jax.solvers import History, Solution, Status, vectors
from dassim_jax.solvers.solution import first_status


class Estimate(eqx.Module):
    """A method's answer. `analyze` adds the checks, the costs and the derivatives."""

    increment: PyTree
    background_cost: Array
    status: Array
    iterations: Array
    history: History
    _coefficients: Array | None = None
    """From a method in observation space: b with increment = B Hᵀ R^(−½)ᵀ b."""
    _barrier: Barrier | None = None
    """From a problem with bounds: their multipliers."""
    covariance: Covariance | None = None
    """From a filter: the analysis error that it carries on."""
    _variance: PyTree | None = None
    """From a method that finds it on the way: the variance of the state's error. No cycle carries it on."""
    _weights: tuple[PyTree, ...] | None = None
    """From a method that reweights by other residuals than the analysis's own: the weights that it used."""
    _error: Array | None = None
    """From a method that estimates it: the distance from the minimum, as a share of the increment."""
    _system: System | None = None
    """From one linear solve in observation space: its products and preconditioner, which the derivatives use again."""

    @classmethod
    def from_control(cls, problem: Problem, solution: Solution) -> "Estimate":
        """From a solver's result, whose value is a control vector."""
        control = jnp.where(all_finite(solution.value), solution.value, 0)
        increment = sqrt_of(problem)(control)
        status = first_status((~all_finite(increment), Status.NOT_POSITIVE_DEFINITE), otherwise=solution.status)
        cost, barrier = background_cost_at(problem, control), None if problem.bounds is None else solution._extra
        return cls(increment, cost, status, solution.iterations, solution.history, _barrier=barrier)

    @classmethod
    def from_analysis(cls, analysis: Analysis) -> "Estimate":
        """From another method's result, with its derivatives."""
        return cls(analysis.increment, analysis.cost.background, analysis.status, analysis.iterations, analysis.history)

    @classmethod
    def from_increment(
        cls,
        problem: Problem,
        increment: PyTree,
        *,
        status: ArrayLike = Status.CONVERGED,
        covariance: Covariance | None = None,
    ) -> "Estimate":
        """From the increment alone. Jb is what it would be if this were the minimum of J.

        The history holds the cost and the misfit's norm, before and after. A filter gives its error as `covariance`.
        """
        penalty, zero = penalty_of(problem), layout_of(problem).zeros()
        before, after = penalty.residual(zero), penalty.residual(increment)
        cost = jnp.maximum(vectors.dot(before - after, penalty.weights(increment) * after) / 2, 0)
        norms = jax.lax.stop_gradient(jnp.stack([vectors.norm(before), vectors.norm(after)]))
        history = History(jnp.stack([penalty(zero), cost + penalty(increment)]), norms)
        status = first_status((~all_finite((increment, norms)), Status.NON_FINITE_COST), otherwise=status)
        return cls(increment, cost, status, jnp.int32(1), history, covariance=covariance)


class Stopping(Extensible):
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
        require_count(self.max_iterations, "max_iterations")

    def tolerance(self, dtype: Any) -> float:
        """`rtol`, or its default for this precision."""
        return float(self.rtol) if self.rtol is not None else 1e-6 if jnp.finfo(dtype).bits > 32 else 1e-4

    def _limits(self, dtype: Any) -> dict[str, Any]:
        """Both, as the arguments of a solver in this precision."""
        return {"rtol": self.tolerance(dtype), "max_iterations": self.max_iterations}


class Method(Stopping):
    """A way to minimize a problem's cost. To add one, subclass this and define `solve`."""

    implicit: ClassVar[bool] = True
    """Whether derivatives come from the condition at the minimum. A method that does not reach it sets this to False:
    `solve` itself is then differentiated, also with respect to the method's own arrays."""

    _stops_short: ClassVar[bool] = False
    """Whether it is meant to end at its iteration limit, so that no warning is due."""

    _takes_bounds: ClassVar[bool] = False
    _has_radius: ClassVar[bool] = False

    _pools_repeats: ClassVar[bool] = False
    """Whether, in single precision, it is given precise observations of one place as their mean."""

    _squares_stds: ClassVar[bool] = True
    """Whether it works with B itself, which underflows long before its square root does."""

    def prepared(self, problem: Problem) -> "Method":
        """This method with whatever it works out on the host, before anything is compiled."""
        return self

    def _started(self, problem: Problem) -> "Method":
        """This prepared method with what it can solve of this very problem outside the compiled analysis."""
        return self

    def restricted(self, problem: Problem) -> Problem:
        """The problem that `solve` is given, and whose minimum is differentiated."""
        return problem

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Estimate:
        """Find the minimum. This runs compiled."""
