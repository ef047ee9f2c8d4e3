"""A product with a matrix between points that leaves out the blocks of pairs which are too far apart to matter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dassim_jax._arrays import matmul, row
from dassim_jax._platform import platform
from dassim_jax._sharding import device_count
from dassim_jax.neighbors.boxes import boxes_around, in_blocks
from dassim_jax.neighbors.near_sums import sum_near
from dassim_jax.neighbors.near_tiles import Boxes

_FEW_VECTORS = 2
"""For up to this many vectors, a CPU evaluates a kernel faster within a sum than for a product of matrices."""


def is_worth_sorting(pairs: int) -> bool:
    """Whether to sort points into blocks, and not to visit this many pairs. A sort would gather sharded points."""
    return pairs >= platform().many_pairs and device_count() == 1


class NearPairs(NamedTuple):
    """The rows and the columns of a matrix, each in blocks of points that lie together."""

    rows: Int[Array, "row_blocks rows"]
    columns: Int[Array, "column_blocks columns"]
    row_boxes: Boxes
    column_boxes: Boxes

    @classmethod
    def between(cls, rows: Sequence[Float[Array, "n d"]], columns: Sequence[Float[Array, "m d"]]) -> "NearPairs":
        """From the points in one or more sets of coordinates. A pair matters if it is within reach in any of those."""
        height, width = platform().block_of_pairs
        row_blocks = in_blocks(rows[0], height)
        column_blocks = in_blocks(columns[0], width)
        row_boxes = [boxes_around(points, row_blocks) for points in rows]
        column_boxes = [boxes_around(points, column_blocks) for points in columns]
        return cls(row_blocks, column_blocks, row_boxes, column_boxes)

    def product(
        self,
        block: Callable[[PyTree, PyTree], Array],
        rows: PyTree,
        columns: PyTree,
        vector: Array,
        reach: ArrayLike = 1.0,
    ) -> Array:
        """`block(rows, columns) @ vector`, in a time that follows the number of near pairs. So do its derivatives.

        Args:
            block: The matrix between some rows and some columns.
            rows: What `block` needs to know of each row, along a first axis.
            columns: The same for each column.
            vector: A value for each column, or several along a second axis.
            reach: The distance beyond which the matrix is zero.
        """
        count = len(jax.tree.leaves(rows)[0])
        # What fills the last block has no weight, and neither has one more block, which fills the tiles.
        filled = jnp.pad(self.columns, [(0, 1), (0, 0)], constant_values=len(vector))
        weights = vector.at[filled].get(mode="fill", fill_value=0)
        own = row(rows, jnp.minimum(self.rows, count - 1))
        others = row(columns, jnp.minimum(filled, len(vector) - 1))

        def of_tile(own: PyTree, weighted: tuple[PyTree, Array]) -> Array:
            others, weights = weighted
            if weights.size > _FEW_VECTORS * len(weights):
                return matmul(block(own, others), weights)
            return jnp.sum(block(own, others) * weights.T[..., None, :], axis=-1).T

        reach = jnp.abs(jax.lax.stop_gradient(reach))
        row_boxes, column_boxes = jax.tree.map(lambda boxes: boxes / reach, (self.row_boxes, self.column_boxes))
        sums = sum_near(of_tile, own, (others, weights), row_boxes, column_boxes)
        return jnp.zeros((count, *sums.shape[2:]), sums.dtype).at[self.rows].add(sums, mode="drop")
