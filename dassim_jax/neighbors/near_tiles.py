"""A loop over the tiles of a matrix between two sets of points, which passes over those whose points are far apart.

A tile is one block of rows and a few blocks of columns that are near it. Their number depends on the positions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dassim_jax._platform import platform
from dassim_jax.neighbors.boxes import squared_gaps

T = TypeVar("T")

BLOCKS_IN_TILE = 16
"""The blocks of columns in a tile. On average, half of the last tile of each block of rows is filling."""

_WORD = 32
"""Whether two blocks are near is kept as one bit of a word of this many. A run is that many blocks of columns."""

_SLACK = 1.001
"""Boxes count as near up to this squared distance, so that rounding loses no pair that is at the limit."""

Boxes = Sequence[Float[Array, "2 d blocks"]]
"""The same blocks in one or more sets of coordinates. Blocks are near if they come within 1 in any of those."""


class Tiles(NamedTuple):
    """The tiles of one pass."""

    rows: Int[Array, " tiles"]
    """Each one's block of rows."""
    columns: Int[Array, "tiles blocks"]
    """Its blocks of columns. The number after the last block fills the places that are left."""


def fold_tiles(
    step: Callable[[T, Tiles], T], start: T, rows: Boxes, columns: Boxes, *, at_once: int, table_shape: tuple[int, int]
) -> T:
    """Carry a value through `step` for all the near tiles, `at_once` in each pass.

    Boxes are compared in tables of at most `table_shape`. If the columns do not fit in one, each group of rows first
    picks the runs of columns that are near it as a whole, so that not every box is compared with every other.
    """
    row_count = rows[0].shape[-1]
    column_count = columns[0].shape[-1]
    groups = -(-row_count // table_shape[0])
    height = -(-row_count // groups)
    runs_in_table = max(table_shape[1] // _WORD, 1)
    runs = jnp.arange(-(-column_count // _WORD) * _WORD, dtype=jnp.int32).reshape(-1, _WORD)
    run_boxes = [_around(boxes[..., runs]) for boxes in columns]
    at_once = min(at_once, height * -(-min(column_count, runs_in_table * _WORD) // BLOCKS_IN_TILE))

    def through_table(own: Array, others: Array, value: T) -> T:
        is_near = _are_near([boxes[..., own] for boxes in rows], [boxes[..., others] for boxes in columns])
        table = _Table.of(is_near & (own < row_count)[:, None] & (others < column_count))
        row_numbers = jnp.minimum(own, row_count - 1)
        column_numbers = jnp.append(others, column_count)

        def one_pass(number: Array, value: T) -> T:
            tiles = table.tiles(number * at_once + jnp.arange(at_once, dtype=jnp.int32), len(others))
            return step(value, Tiles(row_numbers[tiles.rows], column_numbers[tiles.columns]))

        return jax.lax.fori_loop(jnp.int32(0), -(-table.tile_ends[-1] // at_once), one_pass, value)

    def through_group(group: Array | int, value: T) -> T:
        own = jnp.int32(group) * height + jnp.arange(height, dtype=jnp.int32)
        if len(runs) <= runs_in_table:
            return through_table(own, runs.ravel(), value)
        (is_near,) = _are_near([_around(boxes[..., own[None]]) for boxes in rows], run_boxes)
        (near,) = jnp.nonzero(is_near, size=len(runs) + runs_in_table, fill_value=len(runs))

        def some_runs(number: Array, value: T) -> T:
            chosen = jax.lax.dynamic_slice_in_dim(near.astype(jnp.int32), number * runs_in_table, runs_in_table)
            return through_table(own, jnp.ravel(chosen[:, None] * _WORD + runs[0]), value)

        return jax.lax.fori_loop(0, -(-jnp.sum(is_near) // runs_in_table), some_runs, value)

    if groups == 1:
        return through_group(0, start)
    return jax.lax.fori_loop(0, groups, through_group, start)


def list_tiles(rows: Boxes, columns: Boxes, room: int) -> tuple[Tiles, Bool[Array, ""]]:
    """The near tiles, followed by ones of filling up to this number, and whether that is room for all."""
    filling = columns[0].shape[-1]

    def append(listed: tuple[Tiles, Array], tiles: Tiles) -> tuple[Tiles, Array]:
        earlier, count = listed
        places = count + jnp.arange(len(tiles.rows))
        extended = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), earlier, tiles)
        # Tiles of filling come last in a pass, and the next pass writes over them.
        return extended, count + jnp.sum(tiles.columns[:, 0] < filling, dtype=jnp.int32)

    blank = Tiles(jnp.zeros(room, jnp.int32), jnp.full((room, BLOCKS_IN_TILE), filling, jnp.int32))
    table_shape = platform().box_table(filling)
    at_once = min(room, 8 * table_shape[0])  # A block of rows seldom has more tiles, so a table takes one pass.
    tiles, count = fold_tiles(append, (blank, jnp.int32(0)), rows, columns, at_once=at_once, table_shape=table_shape)
    return tiles, count <= room


def _around(boxes: Float[Array, "2 d a b"]) -> Float[Array, "2 d a"]:
    """The box around each row of boxes."""
    return jnp.stack([jnp.min(boxes[0], axis=-1), jnp.max(boxes[1], axis=-1)])


def _are_near(rows: Boxes, columns: Boxes) -> Bool[Array, "rows columns"]:
    near = [squared_gaps(some, others) <= _SLACK for some, others in zip(rows, columns, strict=True)]
    return functools.reduce(jnp.logical_or, near)


class _Table(NamedTuple):
    """Which blocks of columns are near each block of rows, with running counts by which a tile finds its own."""

    words: Int[Array, "rows words"]
    word_ends: Int[Array, "rows words"]
    """The near blocks up to the end of each word."""
    tile_ends: Int[Array, " rows"]
    """The tiles up to the end of each row."""

    @classmethod
    def of(cls, is_near: Bool[Array, "rows columns"]) -> "_Table":
        bits = is_near.reshape(len(is_near), -1, _WORD)
        words = jnp.sum(bits.astype(jnp.uint32) << jnp.arange(_WORD, dtype=jnp.uint32), axis=2, dtype=jnp.uint32)
        word_ends = jnp.cumsum(_count_bits(words), axis=1)
        return cls(words, word_ends, jnp.cumsum(-(-word_ends[:, -1] // BLOCKS_IN_TILE)))

    def tiles(self, numbers: Int[Array, " tiles"], filling: int) -> Tiles:
        """The tiles of these numbers. One beyond the last holds only filling."""
        rows, tile_in_row = _locate(self.tile_ends[:-1], numbers)
        ranks = tile_in_row[:, None] * BLOCKS_IN_TILE + jnp.arange(BLOCKS_IN_TILE, dtype=jnp.int32)
        word_ends = self.word_ends[rows, None]
        word, rank_in_word = _locate(word_ends[..., :-1], ranks)
        # Shifting a word left drops its high bits, and leaves those up to each place to be counted.
        shifts = jnp.arange(_WORD - 1, 0, -1, dtype=jnp.uint32)
        bit, _ = _locate(_count_bits(self.words[rows[:, None], word, None] << shifts), rank_in_word)
        return Tiles(rows, jnp.where(ranks < word_ends[..., -1], word * _WORD + bit, filling))


def _count_bits(words: Array) -> Array:
    return jax.lax.population_count(words).astype(jnp.int32)


def _locate(ends: Array, numbers: Array) -> tuple[Array, Array]:
    """The stretch that each number lies in, and its place there, given where all but the last stretch end."""
    is_past = ends <= numbers[..., None]
    start = jnp.max(jnp.where(is_past, ends, 0), axis=-1, initial=0)
    return jnp.sum(is_past, axis=-1, dtype=jnp.int32), numbers - start
