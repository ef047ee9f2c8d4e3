"""The shapes of a pytree of arrays, and its map to one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax.errors import InputError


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
