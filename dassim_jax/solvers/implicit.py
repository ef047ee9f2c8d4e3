"""Derivatives of a solution from the equation that it satisfies, not from the iterations that found it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._layout import Layout, ravel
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

    def flat_solve(rhs: Array) -> Solution:
        solution = solve(unravel(rhs))
        return replace(solution, value=ravel(solution.value))

    def tangent_solve(jacobian: Callable, rhs: Array) -> Array:
        return linear_solve(jacobian, flat_solve, rhs, holds)

    return unravel(jax.lax.custom_root(lambda x: ravel(equation(unravel(x))), flat, lambda _, x: x, tangent_solve))


def linear_solve(
    operator: Callable[[Array], Array], solve: Callable[[Array], Solution], rhs: Array, holds: Array | bool = True
) -> Array:
    """A symmetric operator's inverse as a linear map that JAX can transpose. It gives NaN if `solve` fails."""

    def checked(_: Callable, rhs: Array) -> Array:
        solution = solve(rhs)
        return jnp.where(holds & solution.converged, solution.value, jnp.where(jnp.any(rhs != 0), jnp.nan, 0))

    return jax.lax.custom_linear_solve(operator, rhs, checked, symmetric=True)


@jax.custom_jvp
def with_derivative(value: PyTree, formula: PyTree) -> PyTree:
    """Return `value`, with the derivatives of `formula`, which equals it and is then never evaluated."""
    return value


@with_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return with_derivative(*primals), tangents[1]
