"""Picking one variable out of a state."""

from collections.abc import Hashable, Mapping
from typing import Any

from jaxtyping import Array, PyTree

from dassim_jax._inputs import as_float
from dassim_jax.errors import InputError


def field_on(shape: tuple[int, ...], state: PyTree, variable: Hashable | None) -> Array:
    """A state's variable, whose last axes are those of a grid with this shape."""
    field = pick(state, variable)
    field = as_float(field, "The field") if isinstance(field, float) else field
    if not hasattr(field, "shape"):
        raise InputError(f"An operator needs one array, but got a {type(field).__name__}. Name one with variable=...")
    if field.shape[field.ndim - len(shape) :] != shape:
        raise InputError(
            f"The field has shape {field.shape}, but the grid has {shape}. "
            "Build the grid with the field's shape, in the same order of axes."
        )
    return as_float(field, "The field")


def pick(state: PyTree, key: Any) -> Any:
    """The variable of a state with this key, index or attribute, or with None the whole state."""
    if key is None:
        return state
    try:
        return getattr(state, key) if isinstance(key, str) and not isinstance(state, Mapping) else state[key]
    except (AttributeError, LookupError) as error:
        raise InputError(f"The state has no variable {key!r}. Give the operator one that it has.") from error
