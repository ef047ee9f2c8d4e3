"""Tangents and adjoints, from autodiff."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

Function = Callable[[Any], Any]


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


def stop_gradient(tree: PyTree) -> PyTree:
    """`lax.stop_gradient` for a pytree whose leaves need not be arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)
