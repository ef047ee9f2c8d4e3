"""The operators that `Probe.observe` makes: one variable, or a conversion of several."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._inputs import as_float
from dassim_jax._layout import Layout
from dassim_jax._tracing import as_pytree
from dassim_jax.errors import InputError
from dassim_jax.grids.local import LocalOperator, RowWise, place_in_state
from dassim_jax.grids.stencil import Stencil
from dassim_jax.operators.places import Places
from dassim_jax.operators.reading import Reading


class Converted(RowWise):
    """A function of the variables that a probe reads; see `Probe.observe`."""

    probe: Places
    conversion: Callable[..., Array]
    given: dict[str, Any]
    """Parameters that are values, or operators."""
    variables: tuple[tuple[str, str, bool], ...] = eqx.field(static=True)
    """The other parameters, each with its variable, and whether the state must have that."""

    def __init__(self, probe: Places, conversion: Any, arguments: Mapping[str, Any]):
        if not callable(conversion):
            raise InputError(f"Give observe a variable's name alone, or a function with arguments, not {conversion!r}.")
        parameters = inspect.signature(conversion).parameters
        if unknown := set(arguments) - set(parameters):
            raise InputError(f"The conversion has no parameter {min(unknown)!r}. It has {', '.join(parameters)}.")
        self.probe, self.conversion = probe, as_pytree(conversion)
        self.given = {
            key: as_pytree(value) if callable(value) else as_float(value, key)
            for key, value in arguments.items()
            if not isinstance(value, str)
        }
        self.variables = tuple(
            (key, arguments.get(key, key), key in arguments or parameter.default is parameter.empty)
            for key, parameter in parameters.items()
            if key not in self.given and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        )

    def __call__(self, state: PyTree) -> Array:
        reading = Reading(self.probe, state)
        dtype = jax.dtypes.canonicalize_dtype(jax.tree.leaves(state)[0].dtype)
        values = {key: value(state) if callable(value) else value.astype(dtype) for key, value in self.given.items()}
        for key, name, required in self.variables:
            if reading.has(name):
                values[key] = reading[name]
            elif required:
                raise InputError(
                    f"The conversion needs {key!r}, and the state has no variable {name!r}. Give observe "
                    f"{key}='a variable that it has', or {key}=values."
                )
        return reading.where_inside(self.conversion(**values))


class Sampled(LocalOperator):
    """One variable at a probe's points. Where the levels are fixed, methods can see its stencil."""

    probe: Places
    variable: str = eqx.field(static=True)

    def _earlier_neighbors(self) -> Array:
        return self.probe._neighbors

    def _stencil_in(self, layout: Layout) -> Stencil | None:
        probe = self.probe
        if probe._cells is None or self.variable == "p":  # The pressure may come from the levels, not the state.
            return None
        start, shape = place_in_state(layout, self.variable)
        if shape == probe._shape:
            indices, weights = probe._cells
        elif probe._vertical is not None:
            indices, weights = Reading(probe, {}).stencil()
        else:
            return None
        return Stencil(start + indices, jnp.where(probe._inside[:, None], weights, 0))

    def __call__(self, state: PyTree) -> Array:
        reading = Reading(self.probe, state)
        return reading.where_inside(reading[self.variable])
