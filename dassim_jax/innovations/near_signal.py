"""HBHᵀ of a B that goes pair by pair, kept in the tiles between observations that are near each other.

An entry takes one evaluation of the kernel for each pair of the two observations' nodes, which is 16 on a plane. Kept
tiles spare CG those in every iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dassim_jax._arrays import for_any, row
from dassim_jax._blocks import map_blocks
from dassim_jax._platform import platform
from dassim_jax.covariances.pointwise import Pointwise, entry_features
from dassim_jax.grids.stencil import Stencil
from dassim_jax.innovations.signal import stencil_block
from dassim_jax.neighbors.boxes import boxes_around, in_blocks
from dassim_jax.neighbors.near_pairs import is_worth_sorting
from dassim_jax.neighbors.near_tiles import BLOCKS_IN_TILE, list_tiles

_ROOM = 2048
"""The entries kept for each observation, on average. A Gaussian with two to a squared length fills about half."""


class NearSignal(NamedTuple):
    """The near tiles of HBHᵀ. How many there are depends on the positions, so they may not fit in their room."""

    fits: Bool[Array, ""]
    """If not, the rest means nothing."""
    rows: Int[Array, "tiles rows"]
    """Each tile's observations, filled with their count."""
    columns: Int[Array, "tiles columns"]
    entries: Float[Array, "tiles rows columns"]

    @classmethod
    def of(cls, form: Pointwise, stencil: Stencil) -> "NearSignal | None":
        """None where B has no reach, or keeping the tiles would save nothing or take too much memory."""
        count, nodes = stencil.indices.shape
        if nodes == 1 or count * _ROOM > platform().kept_entries or not is_worth_sorting(stencil.indices.size**2):
            return None
        places = form._within_reach(entry_features(form, stencil.indices.ravel(), stencil.weights.dtype))
        if places is None:
            return None

        def blocks_and_boxes(size: int) -> tuple[Array, list[Array]]:
            blocks = in_blocks(places[0][::nodes], size)
            their_nodes = jax.lax.collapse(blocks[..., None] * nodes + jnp.arange(nodes), 1)
            return blocks, [boxes_around(points, their_nodes) for points in places]

        height, width = platform().block_of_pairs
        row_blocks, row_boxes = blocks_and_boxes(height)
        column_blocks, column_boxes = blocks_and_boxes(width)
        tiles, fits = list_tiles(row_boxes, column_boxes, len(row_blocks) * -(-_ROOM // (width * BLOCKS_IN_TILE)))
        rows = row_blocks[tiles.rows]
        columns = jax.lax.collapse(column_blocks.at[tiles.columns].get(mode="fill", fill_value=count), 1)

        def one_tile(rows: Array, columns: Array) -> Array:
            return stencil_block(form, row(stencil, rows), row(stencil, columns))

        def some_tiles(chosen: tuple[Array, Array]) -> Array:
            rows, columns = chosen
            blank = jnp.zeros((*rows.shape, columns.shape[1]), stencil.weights.dtype)
            is_needed = for_any(fits & jnp.any(columns < count))
            return jax.lax.cond(is_needed, jax.vmap(one_tile), lambda *_: blank, rows, columns)

        return cls(fits, rows, columns, map_blocks(some_tiles, (rows, columns), nodes**2 * height * columns.shape[1]))

    def times(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """HBHᵀ times a vector over the observations."""
        weights = vector.at[self.columns].get(mode="fill", fill_value=0)
        return jnp.zeros_like(vector).at[self.rows].add(jnp.sum(self.entries * weights[:, None], axis=2), mode="drop")
