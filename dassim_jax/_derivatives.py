"""Tangents and adjoints, from autodiff."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

Function = Callable[[Any], Any]

_FEW_PARAMETERS = 3
"""A pass backward, which repeats the one forward, costs about as much as this many slopes."""


def transpose(function: Function, like: PyTree) -> Function:
    """The adjoint of a linear function whose input looks like `like`."""
    adjoint = jax.linear_transpose(function, like)
    return lambda cotangent: adjoint(cotangent)[0]


def linearize(function: Function, point: PyTree) -> tuple[PyTree, Function, Function]:
    """A function's value, tangent and adjoint at a point.

    The tangent is the adjoint transposed, which serves a `custom_vjp` too.
    """
    value, pullback = jax.vjp(function, point)

    def adjoint(cotangent: PyTree) -> PyTree:
        return pullback(cotangent)[0]

    return value, lambda direction: transpose(adjoint, value)(direction), adjoint


@eqx.filter_custom_jvp
def tabulated(function: Callable[..., Array], parameters: PyTree, *constants: Any) -> Array:
    """`function(parameters, *constants)`, for a large table that depends on few numbers, such as a kernel's spectrum.

    Its slope along each number is found forward, by the same operations as the table. So a gradient has no adjoint
    of them to compile. The function must capture no traced array, and the constants get no derivative.
    """
    return function(parameters, *constants)


@tabulated.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array | None]:
    function, parameters, *constants = primals
    table = tabulated(*primals)
    change, unravel = ravel_pytree(tangents[1])

    def slope(direction: PyTree) -> Array | None:
        return eqx.filter_jvp(lambda varied: function(varied, *constants), (parameters,), (direction,))[1]

    if change.size > _FEW_PARAMETERS:
        return table, slope(tangents[1])
    slopes = [slope(unravel(unit)) for unit in jnp.eye(change.size, dtype=change.dtype)]
    steps = change.astype(table.dtype)
    terms = [step * along for step, along in zip(steps, slopes, strict=True) if along is not None]
    return table, functools.reduce(jnp.add, terms) if terms else None


def stop_gradient(tree: PyTree) -> PyTree:
    """`lax.stop_gradient` for a pytree whose leaves need not be arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)
