"""Bounds on the state, and the terms of the cost that enforce them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax.errors import InputError
from dassim_jax.solvers.implicit import with_derivative


class Bounds(NamedTuple):
    """Over the flattened state. An open side is infinite."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, bounds: Any, layout: Layout) -> "Bounds":
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError("Give the bounds as (lower, upper), with None for a side that is open.")
        with jax.ensure_compile_time_eval():
            found = cls(_side(bounds[0], -np.inf, layout), _side(bounds[1], np.inf, layout))
        if not is_traced(found) and (bad := int(np.sum(~(np.asarray(found.lower) <= np.asarray(found.upper))))):
            raise InputError(f"At {bad} entries a bound is NaN, or the lower is above the upper. Give (lower, upper).")
        return found

    def clip(self, state: PyTree) -> PyTree:
        """Remove what a tolerance left outside. The state's derivatives stay as they are."""
        return with_derivative(Layout.of(state).unravel(jnp.clip(ravel(state), *self)), state)

    def shifted(self, origin: Array) -> "Bounds":
        """Measured from here, which keeps the digits of a small increment."""
        return Bounds(self.lower - origin, self.upper - origin)


class Barrier(eqx.Module):
    """The augmented Lagrangian's term, as a function of the state's change and of the bounds on that.

    It pushes back on each entry by a force that settles at its Lagrange multiplier, so that the bounds come to hold
    exactly at a finite stiffness. Changes are measured in `scale`, which frees the rest of units.
    """

    scale: Array
    stiffness: Array
    multipliers: Array

    def __call__(self, change: Array, bounds: Bounds) -> Array:
        return jnp.sum(self.force(change, bounds) ** 2) / (2 * self.stiffness)

    def force(self, change: Array, bounds: Bounds) -> Array:
        """The next multipliers: positive at an upper bound, and negative at a lower one."""
        moved = change + self.scale * self.multipliers / self.stiffness
        nearest = jnp.where(moved > bounds.upper, bounds.upper, jnp.where(moved < bounds.lower, bounds.lower, moved))
        return self.stiffness * (moved - nearest) / self.scale


class Pin(Barrier):
    """For derivatives: the entries that a bound pushes on follow it, and the others are free."""

    side: Array
    """The sign of each multiplier."""

    def __call__(self, change: Array, bounds: Bounds) -> Array:
        gap = self.gap(change, bounds)
        return jnp.sum(gap * (self.multipliers + self.stiffness * gap / 2))

    def gap(self, change: Array, bounds: Bounds) -> Array:
        return (
            change - jnp.where(self.side > 0, bounds.upper, jnp.where(self.side < 0, bounds.lower, change))
        ) / self.scale


def _side(given: PyTree, default: float, layout: Layout) -> Array:
    def filled(given: PyTree, like: PyTree) -> PyTree:
        if isinstance(given, Mapping) and isinstance(like, Mapping) and set(given) <= set(like):
            return {key: filled(given.get(key), like[key]) for key in like}
        return default if given is None else given

    values = as_float_tree(filled(given, layout.abstract), "A bound")
    return ravel(layout.broadcast(values, "A bound")).astype(layout.dtype)
