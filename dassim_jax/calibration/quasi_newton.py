"""BFGS on the host, for a likelihood whose information is not known."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dassim_jax.calibration.search import LOST_IN_ROUNDING, Found, Point, tamed

_LONGEST_STEP = 5.0
"""In a logarithm: a factor of 150. From a start far too small, as gross errors make it, the slope is so steep that one
step could leap to where rounding is all that is left of the likelihood."""


def by_quasi_newton(
    evaluate: Callable[[np.ndarray], Point | None],
    start: Point,
    is_logarithm: np.ndarray,
    *,
    tolerance: float,
    max_iterations: int,
    inverse_hessian: np.ndarray | None,
) -> Found:
    """BFGS, until three steps together gain less than `tolerance`. The arguments are as for `by_scoring`."""
    import scipy.optimize  # Most fits need only scoring steps, and this import takes a tenth of a second.

    if inverse_hessian is not None and start.gradient @ inverse_hessian @ start.gradient / 2 < tolerance:
        return Found(start.position, start.value, inverse_hessian, True)
    wall = abs(start.value) - start.value + 1e3, np.zeros_like(start.gradient)  # The line search backs off from it.
    costs = [-start.value]
    reached = [start.position]

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        if np.max(is_logarithm * np.abs(x - reached[-1])) > _LONGEST_STEP:
            return wall
        point = start if np.array_equal(x, start.position) else evaluate(x)
        if point is None:
            return wall
        return -point.value, -point.gradient

    def has_leveled() -> bool:
        return len(costs) > 3 and costs[-4] - costs[-1] < tolerance

    def watch(intermediate_result: Any) -> None:
        costs.append(intermediate_result.fun)
        reached.append(np.array(intermediate_result.x))
        if has_leveled():
            raise StopIteration

    options = {"maxiter": max_iterations, "gtol": tolerance / 10, "c2": 0.95, "hess_inv0": inverse_hessian}
    found = scipy.optimize.minimize(cost, start.position, jac=True, method="BFGS", callback=watch, options=options)
    inverse = (found.hess_inv + found.hess_inv.T) / 2
    promised_gain = found.jac @ inverse @ found.jac / 2
    is_at_top = found.nit < max_iterations and promised_gain < max(tolerance, LOST_IN_ROUNDING)
    converged = bool(found.success or has_leveled() or is_at_top)
    return Found(found.x, -float(found.fun), tamed(inverse), converged)
