"""Pytrees of arrays as vectors."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree


def dot(a: PyTree, b: PyTree) -> Array:
    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y), a, b)))


def largest(a: PyTree) -> Array:
    """The largest absolute entry."""
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(a)])


def normalize(a: PyTree) -> tuple[PyTree, Array]:
    """Split into a vector whose largest entry is 1 and a factor, so that no square overflows or vanishes."""
    factor = jax.lax.stop_gradient(largest(a))
    factor = jnp.where(factor == 0, 1, factor)
    return jax.tree.map(lambda x: x / factor, a), factor


def norm(a: PyTree) -> Array:
    unit, factor = normalize(a)
    return factor * jnp.sqrt(dot(unit, unit))


def add(a: PyTree, b: PyTree, factor: ArrayLike = 1) -> PyTree:
    """a + factor · b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def scale(factor: ArrayLike, a: PyTree) -> PyTree:
    return jax.tree.map(lambda x: factor * x, a)


def where(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def cast(a: PyTree, dtype: jnp.dtype) -> PyTree:
    """With every floating-point leaf in this precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, a)


def zeros_like(a: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, a)
