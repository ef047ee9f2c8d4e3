"""The maximizer of the innovations' likelihood, under `fit` and under the kernel models of `fields`.

Each evaluation is compiled, and the search runs on the host.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from dassim_jax._compiling import compiled
from dassim_jax.diagnostics.likelihood import log_density
from dassim_jax.errors import InputError
from dassim_jax.problem import Problem, layout_of, lift_problem

Parameters = dict[str, np.ndarray]


_LONGEST_STEP = 5.0
"""In a logarithm: a factor of 150. From a start far too small, as gross errors make it, the slope is so steep that one
step could leap to where rounding is all that is left of the likelihood."""


class UnusableStart(InputError):
    """The likelihood cannot be evaluated where a search was to start."""


class Prior(NamedTuple):
    """Independent Gaussians on the parameters, which keep those that the data hardly tell near a first guess."""

    center: Parameters
    std: Mapping[str, float]
    floors: Mapping[str, float]
    """For some parameters, a value below which each observation adds the square of the shortfall to the cost."""


class Objective(NamedTuple):
    """The log likelihood of a problem's innovations, plus the log of a prior, as a function of parameters."""

    build: Callable[[Any], Problem]
    """Makes the problem from the parameters. It is a pytree, so that its arrays are no constants of the program."""
    used: np.ndarray
    """Which observations count."""
    sets: np.ndarray | None
    """As from `conditioning_sets`, or None for the exact likelihood."""
    prior: Prior | None = None

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        """The value and its gradient."""
        likelihood, gradient = _value_and_gradient(parameters, self.build, self.used, self.sets)
        value = float(likelihood)
        gradient = jax.device_get(gradient)
        if self.prior is None:
            return value, gradient
        for name, x in parameters.items():
            away = (x - self.prior.center[name]) / self.prior.std[name]
            below = np.minimum(x - self.prior.floors.get(name, -np.inf), 0)
            value -= float(np.sum(away**2 / 2 + len(self.used) * below**2))
            gradient[name] = gradient[name] - away / self.prior.std[name] - 2 * len(self.used) * below
        return value, gradient


class Optimum(NamedTuple):
    """Where a search ended."""

    parameters: Parameters
    value: float
    """The objective there."""
    inverse_hessian: np.ndarray | None
    """An estimate, with which a nearby search starts faster."""
    converged: bool


@compiled
@eqx.filter_value_and_grad
def _value_and_gradient(
    parameters: Any, build: Callable[[Any], Problem], used: np.ndarray, sets: np.ndarray | None
) -> Array:
    problem = build(parameters)
    return log_density(lift_problem(problem), None, jnp.asarray(used, layout_of(problem).dtype), sets)


def maximize(
    objective: Objective,
    start: Parameters,
    *,
    tolerance: float,
    max_iterations: int,
    inverse_hessian: np.ndarray | None = None,
    logarithms: Collection[str] | None = None,
) -> Optimum:
    """BFGS, until three steps together gain less than `tolerance`, which is in nats and so free of units.

    Args:
        objective: What to maximize.
        start: The first parameters.
        tolerance: The gain at which it stops.
        max_iterations: The limit on steps.
        inverse_hessian: That of an earlier search nearby.
        logarithms: The parameters that are logarithms, whose steps are limited. The default is all.

    Raises:
        UnusableStart: The objective is not finite at the start.
    """
    if not start:
        return Optimum(start, objective(start)[0], None, True)
    cuts = np.cumsum([np.size(value) for value in start.values()])[:-1]

    def flatten(parameters: Parameters) -> np.ndarray:
        return np.concatenate([np.ravel(parameters[name]) for name in start], dtype=float)

    def unflatten(x: np.ndarray) -> Parameters:
        pairs = zip(start.items(), np.split(x, cuts), strict=True)
        return {name: part.reshape(np.shape(like)).astype(like.dtype) for (name, like), part in pairs}

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The cost that BFGS lowers and its slope, if both are finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient = objective(unflatten(x))
        slope = flatten(gradient)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return None
        return -value, -slope

    origin = flatten(start)
    first = evaluate(origin)
    if first is None:
        is_single = any(value.dtype == np.float32 for value in start.values())
        raise UnusableStart(
            "The likelihood is not finite at the starting statistics. Call dassim.analyze(problem) for the cause. If "
            f"that works, start from larger observation errors{', or use float64' if is_single else ''}."
        )
    first_cost, first_slope = first
    if inverse_hessian is not None and first_slope @ inverse_hessian @ first_slope / 2 < tolerance:
        return Optimum(start, -first_cost, inverse_hessian, True)
    wall = first_cost + abs(first_cost) + 1e3, np.zeros_like(origin)  # The line search backs off from it.
    costs = [first_cost]
    reached = [origin]
    is_logarithm = flatten(
        {name: np.full(np.shape(x), logarithms is None or name in logarithms) for name, x in start.items()}
    )

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        if np.array_equal(x, origin):
            return first_cost, first_slope
        if np.max(is_logarithm * np.abs(x - reached[-1])) > _LONGEST_STEP:
            return wall
        return evaluate(x) or wall

    def has_leveled() -> bool:
        return len(costs) > 3 and costs[-4] - costs[-1] < tolerance

    def watch(intermediate_result: Any) -> None:
        costs.append(intermediate_result.fun)
        reached.append(np.array(intermediate_result.x))
        if has_leveled():
            raise StopIteration

    options = {"maxiter": max_iterations, "gtol": tolerance / 10, "c2": 0.95, "hess_inv0": inverse_hessian}
    found = scipy.optimize.minimize(cost, origin, jac=True, method="BFGS", callback=watch, options=options)
    inverse = (found.hess_inv + found.hess_inv.T) / 2
    promised_gain = found.jac @ inverse @ found.jac / 2
    # Rounding may end a line search at the top.
    is_at_top = found.nit < max_iterations and promised_gain < max(tolerance, 0.5)
    converged = bool(found.success or has_leveled() or is_at_top)
    return Optimum(unflatten(found.x), -float(found.fun), _tamed(inverse), converged)


def _tamed(inverse_hessian: np.ndarray) -> np.ndarray:
    """Positive definite, and with no direction so flat that the next search would leap along it."""
    values, directions = np.linalg.eigh(inverse_hessian)
    tamed = directions * values.clip(1e-10, 4) @ directions.T
    return (tamed + tamed.T) / 2
