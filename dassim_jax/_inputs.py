"""What users give, converted to arrays, and refused where it cannot serve."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._memory import MemoryLimit, host_limit
from dassim_jax._platform import default_device, stated_memory
from dassim_jax.errors import InputError


def as_float(value: Any, name: str) -> Array:
    """Convert to a JAX array of at least single precision. Known values stay known inside a trace."""
    if is_traced(value) or isinstance(value, jax.Array):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    else:
        try:
            array = value.astype(float).filled(np.nan) if np.ma.is_masked(value) else np.asarray(value)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array. Give its rows one length.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(
            f"{name} must hold real numbers, but holds {type(value).__name__} ({array.dtype}). "
            "Convert it to floats, or take the arrays out of a module with equinox.partition."
        )
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    # An explicit type is never weak, so an optimizer's update leaves it alone and nothing recompiles.
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, "float32") if is_float else float)
    if isinstance(array, Tracer):
        return jnp.asarray(array, dtype)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype)


def as_indices(value: Any, dtype: Any = "int32") -> Array:
    """Convert indices, or with `bool` a mask, to a JAX array. Known values stay known inside a trace."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.asarray(value, dtype))


def as_float_tree(tree: PyTree, name: str) -> PyTree:
    """Convert each leaf with `as_float`. A list of plain numbers counts as one array."""

    def is_number_list(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, numbers.Number) or is_number_list(x) for x in node)

    return jax.tree.map(lambda leaf: as_float(leaf, name), tree, is_leaf=is_number_list)


def require_not_negative(tree: PyTree, name: str) -> None:
    """Refuse known negative values."""
    for leaf in jax.tree.leaves(tree):
        if not is_traced(leaf) and (negative := np.asarray(leaf)[np.asarray(leaf) < 0]).size:
            raise InputError(f"{name} cannot be negative, but holds {negative[0]:g}. Give values of 0 or more.")


def require_count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def require_key(key: Any, what: str) -> PRNGKeyArray:
    """JAX's old raw keys serve too."""
    if getattr(key, "shape", None) == (2,) and key.dtype == jnp.uint32:
        return jax.random.wrap_key_data(key)
    if getattr(key, "shape", None) != () or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        given = "" if key is None else f", and not {key if isinstance(key, int) else type(key).__name__}"
        raise InputError(f"{what} draws random numbers, so it needs one key{given}. Give key=jax.random.key(0).")
    return key


def as_number(value: Any, name: str, *, below: float = math.inf, zero: bool = False) -> Array:
    """One positive number, or with `zero` one that is not negative. It may be traced."""
    array = as_float(value, name)
    if array.ndim or not (is_traced(array) or 0 < float(array) < below or (zero and float(array) == 0)):
        limit = f" below {below}" if below < math.inf else ""
        raise InputError(f"{name} is {value}. Give one positive number{limit}{', or 0' * zero}.")
    return array


def as_share(value: Any, name: str) -> Array:
    """One number from 0 to 1. It may be traced."""
    array = as_float(value, name)
    if array.ndim or not (is_traced(array) or 0 <= float(array) <= 1):
        raise InputError(f"{name} is {value}. Give one number from 0 to 1.")
    return array


def require_memory(entries: int, dtype: Any, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that cannot fit on the default device."""
    _device_limit().require(entries * np.dtype(dtype).itemsize, what, remedy)


def _device_limit() -> MemoryLimit:
    """The memory of the default device. A CPU states none, and has the host's."""
    size = stated_memory(default_device())
    if size is None:
        return host_limit()
    return MemoryLimit(size, "the device has")
