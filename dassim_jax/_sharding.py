"""What JAX's partitioner needs to be told, so that sharded inputs stay sharded. On one device all of it does nothing.

The mesh is found among the arguments of a compiled call. Nothing here chooses how an array is divided.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, PyTree

from dassim_jax.errors import InputError


def on_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager:
    """Make the mesh that any of these arrays lies on the current one."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    mesh = next((own.mesh for own in shardings if own.mesh.size > 1 or any(own.spec)), None)
    if mesh is not None and mesh.explicit_axes:
        raise InputError(
            "These arrays lie on a mesh with explicit axes. Make it with "
            "jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto,) * len(names))."
        )
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def device_count() -> int:
    """How many devices the partitioner spreads the work over."""
    mesh = jax.sharding.get_abstract_mesh()
    return math.prod(mesh.shape[name] for name in mesh.auto_axes)


def alike(tree: PyTree, like: PyTree) -> PyTree:
    """The same values, sharded as `like` is. The compiler removes the choice once it has divided the work."""
    if device_count() == 1:
        return tree
    return jax.tree.map(lambda x, y: jnp.where(jax.lax.stop_gradient(y) > 0, x, x), tree, like)


def copied(array: Array, most: int = 2**22) -> Array:
    """Give each device its own copy, up to this size, of what it would else gather in every iteration."""
    is_copied = device_count() > 1 and array.size <= most
    return jax.lax.with_sharding_constraint(array, PartitionSpec()) if is_copied else array


def by_lines(function: Callable[..., Array], array: Array, size: int | None = None, axis: int = -1) -> Array:
    """`function(array, size, axis)`, such as an FFT, with each device working on whole lines of its own.

    To be differentiated, the function must be linear.
    """
    if device_count() == 1:
        return function(array, size, axis)
    lines = jnp.moveaxis(array, axis, -1)
    operation = _Operation(function, size, lines.shape[-1], lines.dtype)
    return jnp.moveaxis(_by_lines.bind(lines, operation=operation, mesh=jax.sharding.get_abstract_mesh()), -1, axis)


def whole_lines(array: Array, axis: int) -> Array:
    """The same values, sharded along another axis than this one."""
    return by_lines(_unchanged, array, axis=axis)


def mixing(function: Callable[[Array], Array], array: Array, axis: int) -> Array:
    """Apply a function that mixes entries along one axis only, such as a product with a vertical matrix."""
    return whole_lines(function(whole_lines(array, axis)), axis)


def _unchanged(array: Array, _size: None, _axis: int) -> Array:
    return array


@dataclasses.dataclass(frozen=True)
class _Operation:
    function: Callable[..., Array]
    size: int | None
    length: int
    dtype: Any
    is_adjoint: bool = False

    def __call__(self, lines: Array) -> Array:
        if not self.is_adjoint:
            return self.function(lines, self.size, -1)
        like = jax.ShapeDtypeStruct((*lines.shape[:-1], self.length), self.dtype)
        return jax.linear_transpose(lambda x: self.function(x, self.size, -1), like)(lines)[0]


@functools.partial(jax.jit, static_argnames=("operation", "mesh"))
def _divided(lines: Array, *, operation: _Operation, mesh: AbstractMesh) -> Array:
    """The first axis that the devices divide about evenly is shared out, or else the longest."""
    leading, count = lines.shape[:-1], math.prod(mesh.shape[name] for name in mesh.auto_axes)
    if not leading:
        return _divided(lines[None], operation=operation, mesh=mesh)[0]
    axis = next((i for i, n in enumerate(leading) if 4 * (-n % count) <= n), leading.index(max(leading)))
    padded = jnp.pad(lines, [(0, -n % count * (i == axis)) for i, n in enumerate(lines.shape)])
    spec = PartitionSpec(*[None] * axis, mesh.auto_axes)
    divided = jax.shard_map(
        operation, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=set(mesh.auto_axes), check_vma=False
    )
    return jax.lax.slice_in_dim(divided(padded), 0, leading[axis], axis=axis)


def _result_type(lines: Any, *, operation: _Operation, mesh: AbstractMesh) -> Any:
    result = jax.eval_shape(operation, jax.ShapeDtypeStruct(lines.shape, lines.dtype))
    return lines.update(shape=result.shape, dtype=result.dtype, weak_type=False)


def _adjoint(cotangent: Array, _: Any, *, operation: _Operation, mesh: AbstractMesh) -> list[Array]:
    adjoint = dataclasses.replace(operation, is_adjoint=not operation.is_adjoint)
    return [_by_lines.bind(cotangent, operation=adjoint, mesh=mesh)]


def _batched(arrays: tuple[Array], axes: tuple[int], **settings: Any) -> tuple[Array, int]:
    return _by_lines.bind(jnp.moveaxis(arrays[0], axes[0], 0), **settings), 0


def _lowered(context: Any, lines: Any, *, operation: _Operation, mesh: AbstractMesh) -> Any:
    """A `jit` that only captures sharded arrays is compiled for one device, which has no partitioner."""
    is_alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    function = operation if is_alone else functools.partial(_divided, operation=operation, mesh=mesh)
    return mlir.lower_fun(function, multiple_results=False)(context, lines)


# XLA gathers the whole operand of an FFT or a top_k, and `shard_map` alone gathers a sharded batch under `vmap`.
_by_lines = Primitive("by_lines")
_by_lines.def_impl(_divided)
_by_lines.def_abstract_eval(_result_type)
ad.deflinear2(_by_lines, _adjoint)
batching.primitive_batchers[_by_lines] = _batched
mlir.register_lowering(_by_lines, _lowered)
