"""Arrays and pytrees of arrays: conversion, shapes, and sizes."""

import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from dassim_jax._sharding import device_count
from dassim_jax.errors import InputError

T = TypeVar("T")

BLOCK_ENTRIES = 2**20
"""How many entries a loop over blocks holds at once."""


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is unknown because a JAX transformation is tracing it."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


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


def as_number(value: Any, name: str, *, below: float = math.inf, zero: bool = False) -> Array:
    """One positive number, or with `zero` one that is not negative. It may be traced."""
    array = as_float(value, name)
    if array.ndim or not (is_traced(array) or 0 < float(array) < below or (zero and float(array) == 0)):
        limit = f" below {below}" if below < math.inf else ""
        raise InputError(f"{name} is {value}. Give one positive number{limit}{', or 0' * zero}.")
    return array


def row(tree: PyTree, index: Any) -> PyTree:
    """One entry along the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def all_finite(tree: PyTree) -> Array:
    """Whether no floating-point leaf holds NaN or infinity."""
    return every(jnp.isfinite(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf))


def every(conditions: Any) -> Array:
    """Whether all entries of all the boolean arrays are true."""
    return jnp.all(jnp.array([jnp.all(condition) for condition in conditions], bool))


def safe_sqrt(x: Array) -> Array:
    """√max(x, 0), with a zero derivative where x ≤ 0 in place of an infinite one."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))


def matmul(a: Array, b: Array) -> Array:
    """The matrix product at full precision, which GPUs do not use by default."""
    return jnp.matmul(a, b, precision="highest")


def sum_last(array: Any) -> Any:
    """The sum along the last axis. A short one is spelled out, so that it fuses with the gather that made it."""
    if not isinstance(array, jax.Array) or not 0 < array.shape[-1] <= 32:
        return array.sum(axis=-1)
    return functools.reduce(jnp.add, jnp.unstack(array, axis=-1))


def map_blocks(function: Callable[[Any], Array], rows: PyTree, width: int) -> Array:
    """Apply `function`, which works on `width` entries for each row, to one block of rows at a time.

    Blocks are computed again for a derivative, so that memory stays bounded there too. With several devices, each
    block takes as many rows from each one's share.
    """
    total = len(jax.tree.leaves(rows)[0])
    shards = math.gcd(total, device_count())
    count = total // shards
    blocks = math.ceil(count * width / BLOCK_ENTRIES)
    if blocks <= 1:
        return function(rows)
    size = math.ceil(count / blocks)
    blocks = math.ceil(count / size)

    def split(leaf: Array) -> Array:
        rest = leaf.shape[1:]
        padding = [(0, 0), (0, blocks * size - count)] + [(0, 0)] * len(rest)
        padded = jnp.pad(leaf.reshape(shards, count, *rest), padding, mode="edge")
        return padded.reshape(shards, blocks, size, *rest).swapaxes(0, 1).reshape(blocks, shards * size, *rest)

    result = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, rows))
    rest = result.shape[2:]
    by_shard = result.reshape(blocks, shards, size, *rest).swapaxes(0, 1).reshape(shards, blocks * size, *rest)
    return by_shard[:, :count].reshape(total, *rest)


def map_basis(function: Callable[[Array], Array], size: int, dtype: Any, width: int) -> Array:
    """Stack `function` of each of the `size` unit vectors. It works on `width` entries for each."""
    of_units = jax.vmap(lambda i: function(jax.nn.one_hot(i, size, dtype=dtype)))
    return by_rows(map_blocks(of_units, jnp.arange(size), max(size, width)))


def by_rows(matrix: Array) -> Array:
    """The same matrix, held row by row up to here.

    A factorization wants it column by column. On a CPU, XLA would pass that order on to an FFT that made it, and fail.
    """
    return jax.lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)


def sum_of_squares(function: Callable[[Array], PyTree], rows: Array, layout: "Layout") -> PyTree:
    """Σ function(row)², entry by entry, holding one result at a time."""

    @jax.checkpoint
    def accumulate(total: PyTree, row: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda t, x: t + x**2, total, function(row)), None

    return jax.lax.scan(accumulate, layout.zeros(), rows)[0]


def replace(module: T, **fields: Any) -> T:
    """Copy a module with some fields changed, static ones included, without running its constructor."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def require_memory(entries: int, dtype: Any, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that cannot fit on the default device."""
    chosen = jax.config.jax_default_device  # type: ignore
    available = ((chosen if isinstance(chosen, jax.Device) else jax.local_devices()[0]).memory_stats() or {}).get(
        "bytes_limit"
    )
    if available is None:
        known = hasattr(os, "sysconf")
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 16e9
    needed = entries * np.dtype(dtype).itemsize
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, and there are {available / 1e9:,.0f}. {remedy}"
        )


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and precision of a pytree of arrays, and its map to one flat vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        dtype = jnp.result_type(*(leaf.dtype for leaf in leaves), "float32")
        return cls(treedef, tuple(leaf.shape for leaf in leaves), dtype)

    @classmethod
    def array(cls, shape: tuple[int, ...], dtype: Any) -> "Layout":
        return cls.of(jax.ShapeDtypeStruct(shape, dtype))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef)

    @property
    def abstract(self) -> PyTree:
        return self.treedef.unflatten(jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes)

    def matches(self, other: "Layout") -> bool:
        """Whether structure and shapes agree, whatever the precision."""
        return (self.treedef, self.shapes) == (other.treedef, other.shapes)

    def with_dtype(self, dtype: Any) -> "Layout":
        return dataclasses.replace(self, dtype=dtype)

    def zeros(self) -> PyTree:
        return self.treedef.unflatten(jnp.zeros(shape, self.dtype) for shape in self.shapes)

    def cast(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), tree)

    def unravel(self, vector: Array) -> PyTree:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.treedef.unflatten(map(jnp.reshape, parts, self.shapes))

    def broadcast(self, prefix: PyTree, name: str) -> PyTree:
        """Spread a scalar, an array, or a pytree of them with one for each variable, over this layout."""

        def spread(value: Array, subtree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(value, leaf.shape), subtree)

        try:
            return jax.tree.map(spread, jnp.asarray(prefix) if self.is_array else prefix, self.abstract)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} has shape {Layout.of(prefix)}, which does not fit {self}. "
                "Give one number, or values of that shape."
            ) from error

    def __str__(self) -> str:
        return str(self.treedef.unflatten(self.shapes))


def ravel(tree: PyTree) -> Array:
    """Join the leaves into one vector, in the order of `jax.tree.leaves`."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
