"""Derivatives of a solution from the equation that it satisfies, not from the iterations that found it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import Layout, ravel
from dassim_jax.solvers.solution import Solution


def implicit_root(
    equation: Callable[[PyTree], PyTree], root: PyTree, solve: Callable[[PyTree], Solution], holds: Array
) -> PyTree:
    """Return `root`, with derivatives of every order with respect to whatever `equation` closes over.

    Unless `holds` is true and `solve` converges, a derivative is NaN, or zero if it is zero in any case.

    Args:
        equation: Zero at the root, with a symmetric Jacobian.
        root: The known solution, which carries no derivative of its own.
        solve: Applies the inverse of that Jacobian.
        holds: Whether `root` really is one.
    """
    # One flat vector, because JAX cannot transpose a linear solve of which only some leaves vary.
    flat, unravel = ravel(root), Layout.of(root).unravel

    def checked(_: Callable, rhs: Array) -> Array:
        solution = solve(unravel(rhs))
        return jnp.where(holds & solution.converged, ravel(solution.value), jnp.where(jnp.any(rhs != 0), jnp.nan, 0))

    def tangent_solve(jacobian: Callable, rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(jacobian, rhs, checked, symmetric=True)

    return unravel(jax.lax.custom_root(lambda x: ravel(equation(unravel(x))), flat, lambda _, x: x, tangent_solve))


@jax.custom_jvp
def with_derivative(value: PyTree, formula: PyTree) -> PyTree:
    """Return `value`, with the derivatives of `formula`, which equals it and is then never evaluated."""
    return value


@with_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return with_derivative(*primals), tangents[1]
