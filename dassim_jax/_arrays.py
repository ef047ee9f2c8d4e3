"""Small operations on arrays and on pytrees of them."""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PyTree

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is unknown because a JAX transformation is tracing it."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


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


def replace(module: T, **fields: Any) -> T:
    """Copy a module with some fields changed, static ones included, without running its constructor."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


@jax.custom_batching.custom_vmap
def for_any(condition: Array) -> Array:
    """A condition that, under `vmap`, holds for the whole batch if it does for any member.

    A `cond` on it takes one branch, where one on a batch of conditions would run both. Use it for a costly branch
    that is seldom needed, and is right for every member.
    """
    return condition


@for_any.def_vmap
def _(_size: int, _is_batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return for_any(jnp.any(conditions)), False
