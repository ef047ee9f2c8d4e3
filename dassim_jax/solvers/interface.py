"""The solvers as users call them, and the minimizers by name."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from jaxtyping import Array, PyTree

from dassim_jax.errors import InputError
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.lbfgs import lbfgs
from dassim_jax.solvers.minimizers import newton, nonlinear_cg, steepest_descent, with_optax
from dassim_jax.solvers.solution import Solution

if TYPE_CHECKING:
    import optax

Minimizer: TypeAlias = "str | optax.GradientTransformation"

_BY_NAME = {"lbfgs": lbfgs, "nonlinear-cg": nonlinear_cg, "newton": newton, "steepest-descent": steepest_descent}


def solve(
    operator: Callable[[PyTree], PyTree],
    rhs: PyTree,
    *,
    rtol: float,
    max_iterations: int,
    preconditioner: Callable[[PyTree], PyTree] | None = None,
) -> Solution:
    """Solve A x = rhs for a symmetric positive definite A, by conjugate gradients from x = 0.

    Args:
        operator: Applies A.
        rhs: Any pytree of float arrays.
        rtol: The factor by which the true residual's norm has to fall.
        max_iterations: The limit on products with A.
        preconditioner: Applies a symmetric positive definite approximation of A⁻¹.
    """
    return conjugate_gradient(operator, rhs, rtol=rtol, max_iterations=max_iterations, preconditioner=preconditioner)


def minimize(
    cost: Callable[[PyTree], Array],
    start: PyTree,
    *,
    rtol: float,
    max_iterations: int,
    minimizer: Minimizer = "lbfgs",
    memory: int = 10,
) -> Solution:
    """Minimize a smooth JAX function in a compiled loop.

    Args:
        cost: The scalar function. It may be NaN outside its domain.
        start: Any pytree of float arrays.
        rtol: The factor by which the gradient's norm has to fall.
        max_iterations: The limit on steps.
        minimizer: "lbfgs", "nonlinear-cg", "newton", "steepest-descent", or an Optax optimizer.
        memory: How many past steps L-BFGS keeps.
    """
    return as_function(minimizer, memory)(cost, start, rtol=rtol, max_iterations=max_iterations)


def as_function(minimizer: Minimizer, memory: int) -> Callable[..., Solution]:
    """It takes the other arguments of `lbfgs`."""
    import optax  # Few analyses need it, and it takes a tenth of a second to load.

    if isinstance(minimizer, optax.GradientTransformation):
        return functools.partial(with_optax, minimizer)
    if minimizer not in list(_BY_NAME):
        raise InputError(
            f"The minimizer is {minimizer!r}. Choose one of {', '.join(_BY_NAME)}, or an Optax optimizer such as "
            "optax.adam(0.1)."
        )
    return functools.partial(lbfgs, memory=memory) if minimizer == "lbfgs" else _BY_NAME[minimizer]
