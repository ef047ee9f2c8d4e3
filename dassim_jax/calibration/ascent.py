"""Climb the likelihood of the innovations. Each evaluation is compiled, and the search runs on the host."""

from collections.abc import Callable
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
from dassim_jax.problem import Problem

Parameters = dict[str, np.ndarray]


class Summit(NamedTuple):
    parameters: Parameters
    value: float
    """The objective there."""
    spread: np.ndarray | None
    """The estimated inverse Hessian, with which a nearby search starts faster."""
    converged: bool


def evaluate(
    parameters: Parameters, build: Callable[[Any], Problem], used: np.ndarray, sets: np.ndarray | None
) -> tuple[float, Parameters]:
    """The log likelihood and its gradient."""
    value, gradient = _value_and_gradient(parameters, build, used, sets)
    return float(value), jax.device_get(gradient)


@compiled
@eqx.filter_value_and_grad
def _value_and_gradient(
    parameters: Any, build: Callable[[Any], Problem], used: np.ndarray, sets: np.ndarray | None
) -> Array:
    problem = build(parameters)
    return log_density(problem._lifted(), None, jnp.asarray(used, problem._layout.dtype), sets)


def ascend(
    objective: Callable[[Parameters], tuple[float, Parameters]],
    start: Parameters,
    *,
    tolerance: float,
    max_iterations: int,
    spread: np.ndarray | None = None,
) -> Summit:
    """BFGS, until three steps together gain less than `tolerance`, which is in nats and so free of units."""
    if not start:
        return Summit(start, objective(start)[0], None, True)
    cuts = np.cumsum([np.size(value) for value in start.values()])[:-1]

    def flatten(parameters: Parameters) -> np.ndarray:
        return np.concatenate([np.ravel(parameters[name]) for name in start], dtype=float)

    def unflatten(x: np.ndarray) -> Parameters:
        pairs = zip(start.items(), np.split(x, cuts), strict=True)
        return {name: part.reshape(np.shape(like)).astype(like.dtype) for (name, like), part in pairs}

    costs: list[float] = []

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient = objective(unflatten(x))
        slope = flatten(gradient)
        if np.isfinite(value) and np.isfinite(slope).all():
            costs.extend([] if costs else [-value])
            return -value, -slope
        if not costs:
            raise InputError(
                "The likelihood is not finite at the starting statistics. Call dassim.analyze(problem) for the "
                "cause; if that works, start from larger observation errors or use float64."
            )
        return costs[0] + abs(costs[0]) + 1e3, np.zeros_like(x)  # A wall, from which the line search backs off.

    def has_leveled() -> bool:
        return len(costs) > 3 and costs[-4] - costs[-1] < tolerance

    def watch(intermediate_result: Any) -> None:
        costs.append(intermediate_result.fun)
        if has_leveled():
            raise StopIteration

    origin = flatten(start)
    first = cost(origin)
    if spread is not None and first[1] @ spread @ first[1] / 2 < tolerance:
        return Summit(start, -first[0], spread, True)

    options = {"maxiter": max_iterations, "gtol": tolerance / 10, "c2": 0.95, "hess_inv0": spread}
    found = scipy.optimize.minimize(
        lambda x: first if np.array_equal(x, origin) else cost(x),
        origin,
        jac=True,
        method="BFGS",
        callback=watch,
        options=options,
    )
    inverse = (found.hess_inv + found.hess_inv.T) / 2
    promised = found.jac @ inverse @ found.jac / 2
    # Rounding may end a line search at the top.
    converged = found.success or has_leveled() or (found.nit < max_iterations and promised < max(tolerance, 0.5))
    values, vectors = np.linalg.eigh(inverse)
    inverse = vectors * values.clip(1e-10, 4) @ vectors.T
    return Summit(unflatten(found.x), -float(found.fun), (inverse + inverse.T) / 2, bool(converged))
