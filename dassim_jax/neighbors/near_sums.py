"""Sums over the near tiles of a matrix, whose derivatives of any order are again such sums.

JAX has no adjoint for a loop whose length depends on the data. But the tangent of a sum over tiles is the sum of the
tiles' tangents, and likewise its adjoint. So the sum is a primitive, whose rules transform the function of one tile.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from dassim_jax._platform import platform
from dassim_jax.neighbors.near_tiles import BLOCKS_IN_TILE, Boxes, Tiles, fold_tiles


def sum_near(
    function: Callable[[PyTree, PyTree], Array], rows: PyTree, columns: PyTree, row_boxes: Boxes, column_boxes: Boxes
) -> Array:
    """For each block of rows, the sum of `function(its rows, some columns)` over the columns that are near it.

    Args:
        function: Returns an array with a first axis for the rows. Derivatives reach what it captures.
        rows: Arrays of shape (blocks, rows in a block, ...).
        columns: Arrays of shape (blocks + 1, columns in a block, ...). The last block fills tiles, and must add zero.
        row_boxes: Around the blocks of rows.
        column_boxes: Around the blocks of columns, without the last.
    """
    row_leaves = jax.tree.leaves(rows)
    column_leaves = jax.tree.leaves(columns)
    tile = jax.make_jaxpr(function)(jax.tree.map(_Role.ROW.in_tile, rows), jax.tree.map(_Role.COLUMN.in_tile, columns))
    captured = [jnp.asarray(constant) for constant in tile.consts]
    jaxpr = tile.jaxpr
    count = len(captured)
    (result,) = tile.out_avals
    pairs = row_leaves[0].shape[1] * column_leaves[0].shape[1] * BLOCKS_IN_TILE
    summand = _Summand(
        function=lambda *operands: eval_jaxpr(jaxpr, operands[:count], *operands[count:]),
        roles=(_Role.WHOLE,) * count + (_Role.ROW,) * len(row_leaves) + (_Role.COLUMN,) * len(column_leaves),
        results=((_Role.ROW, ShapedArray((len(row_leaves[0]), *result.shape), result.dtype)),),  # type: ignore
        at_once=max(platform().tile_entries // pairs, 1),
        table_shape=platform().box_table(len(column_leaves[0])),
    )
    return _near_sum.bind(*captured, *row_leaves, *column_leaves, *row_boxes, *column_boxes, summand=summand)[0]


class _Role(enum.Enum):
    """Which part of an array a tile reads or adds to."""

    WHOLE = enum.auto()
    ROW = enum.auto()
    COLUMN = enum.auto()

    def in_tile(self, array: Any) -> jax.ShapeDtypeStruct:
        """The shape and type of that part."""
        if self is _Role.WHOLE:
            return jax.ShapeDtypeStruct(array.shape, array.dtype)
        blocks = 1 if self is _Role.ROW else BLOCKS_IN_TILE
        return jax.ShapeDtypeStruct((blocks * array.shape[1], *array.shape[2:]), array.dtype)

    def read(self, array: Array, tiles: Tiles) -> Array:
        """Each tile's part along a first axis, or the whole array once."""
        if self is _Role.WHOLE:
            return array
        if self is _Role.ROW:
            return array[tiles.rows]
        return jax.lax.collapse(array[tiles.columns], 1, 3)

    def add(self, total: Array, parts: Array, tiles: Tiles) -> Array:
        """The adjoint of `read`, added to a total."""
        if self is _Role.WHOLE:
            return total + jnp.sum(parts, axis=0)
        if self is _Role.ROW:
            return total.at[tiles.rows].add(parts)
        return total.at[tiles.columns].add(parts.reshape(*tiles.columns.shape, *total.shape[1:]))


@dataclasses.dataclass(frozen=True)
class _Summand:
    """What is summed. The primitive takes one operand for each role, and then the boxes."""

    function: Callable[..., Sequence[Array]]
    """From one tile's part of each operand to its part of each result."""
    roles: tuple[_Role, ...]
    results: tuple[tuple[_Role, ShapedArray], ...]
    at_once: int
    table_shape: tuple[int, int]

    def split(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The operands and the boxes."""
        return list(arguments[: len(self.roles)]), list(arguments[len(self.roles) :])


def _evaluate(*arguments: Array, summand: _Summand) -> list[Array]:
    operands, boxes = summand.split(arguments)
    of_tiles = jax.vmap(summand.function, [None if role is _Role.WHOLE else 0 for role in summand.roles])

    def step(totals: list[Array], tiles: Tiles) -> list[Array]:
        parts = of_tiles(*(role.read(x, tiles) for role, x in zip(summand.roles, operands, strict=True)))
        return [role.add(x, y, tiles) for (role, _), x, y in zip(summand.results, totals, parts, strict=True)]

    zeros = [jnp.zeros(result.shape, result.dtype) for _, result in summand.results]
    sets = len(boxes) // 2
    return fold_tiles(step, zeros, boxes[:sets], boxes[sets:], at_once=summand.at_once, table_shape=summand.table_shape)


def _with_entries(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """The values, with new ones at some places."""
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def _tangent(arguments: Sequence[Array], tangents: Sequence[Any], *, summand: _Summand) -> tuple[Any, Any]:
    operands, boxes = summand.split(arguments)
    count = len(operands)
    moving = [i for i in range(count) if not isinstance(tangents[i], ad.Zero)]

    def of_tile(*parts: Array) -> Sequence[Array]:
        def of_moving(*moved: Array) -> Sequence[Array]:
            return summand.function(*_with_entries(parts[:count], moving, moved))

        return jax.jvp(of_moving, [parts[i] for i in moving], list(parts[count:]))[1]

    roles = summand.roles + tuple(summand.roles[i] for i in moving)
    linearized = dataclasses.replace(summand, function=of_tile, roles=roles)
    changes = _near_sum.bind(*operands, *(tangents[i] for i in moving), *boxes, summand=linearized)
    return _near_sum.bind(*arguments, summand=summand), changes


def _adjoint(cotangents: Sequence[Any], *arguments: Any, summand: _Summand) -> list[Array | None]:
    operands, boxes = summand.split(arguments)
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    results = tuple((summand.roles[i], ShapedArray(operands[i].aval.shape, operands[i].aval.dtype)) for i in linear)
    blanks = [None] * len(operands)

    def of_tile(*parts: Array) -> Sequence[Array]:
        given = _with_entries(blanks, known, parts[: len(known)])

        def of_linear(*unknown: Array) -> list[Array]:
            return list(summand.function(*_with_entries(given, linear, unknown)))

        transposed = jax.linear_transpose(of_linear, *(role.in_tile(result) for role, result in results))
        return list(transposed(list(parts[len(known) :])))

    roles = tuple(summand.roles[i] for i in known) + tuple(role for role, _ in summand.results)
    adjoint = dataclasses.replace(summand, function=of_tile, roles=roles, results=results)
    given = [operands[i] for i in known] + [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    return _with_entries([None] * len(arguments), linear, _near_sum.bind(*given, *boxes, summand=adjoint))


def _batched(arguments: Sequence[Array], axes: Sequence[int | None], *, summand: _Summand) -> tuple[Any, list[int]]:
    """A batch shares its tiles along a last axis, unless its members have boxes of their own. Those take turns."""
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if batched[-1] >= len(summand.roles):

        def one_member(own: list[Array]) -> list[Array]:
            return _near_sum.bind(*_with_entries(arguments, batched, own), summand=summand)

        stacked = [jnp.moveaxis(arguments[i], axes[i], 0) for i in batched]  # type: ignore
        return jax.lax.map(one_member, stacked), [0] * len(summand.results)
    moved = [jnp.moveaxis(arguments[i], axes[i], -1) for i in batched]  # type: ignore
    size = moved[0].shape[-1]
    together = dataclasses.replace(
        summand,
        function=jax.vmap(summand.function, [-1 if i in batched else None for i in range(len(summand.roles))], -1),
        results=tuple((role, ShapedArray((*result.shape, size), result.dtype)) for role, result in summand.results),
        at_once=max(summand.at_once // max(size, 1), 1),
    )
    results = _near_sum.bind(*_with_entries(arguments, batched, moved), summand=together)
    return results, [result.ndim for _, result in summand.results]


_near_sum = Primitive("near_sum")
_near_sum.multiple_results = True
_near_sum.def_impl(_evaluate)
_near_sum.def_abstract_eval(lambda *_, summand: [result for _, result in summand.results])
ad.primitive_jvps[_near_sum] = _tangent
ad.primitive_transposes[_near_sum] = _adjoint
batching.primitive_batchers[_near_sum] = _batched
mlir.register_lowering(_near_sum, mlir.lower_fun(_evaluate, multiple_results=True))
