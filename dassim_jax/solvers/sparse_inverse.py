"""A sparse inverse Cholesky factor, known as FSAI or as Vecchia's approximation."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dassim_jax._arrays import map_blocks, sum_last


class SparseInverse(eqx.Module):
    """GᵀG ≈ A⁻¹ for a covariance matrix A = C + diag(nugget).

    Row i of G is the error of predicting entry i from its neighbors, divided by that error's standard
    deviation. GᵀG is positive definite whenever every neighbor comes earlier in some common order.

    Args:
        entries: Given indices of shape (k, rows), returns C among each column of them: (k, k, rows).
        nugget: The positive diagonal that is added to C.
        neighbors: Each row's earlier neighbors. A row's own index marks an empty place.
    """

    columns: Int[Array, "m k"]
    weights: Float[Array, "m k"]

    def __init__(self, entries: Callable[[Array], Array], nugget: Array, neighbors: Int[Array, "m j"]):
        self.columns = jnp.column_stack([neighbors, jnp.arange(len(neighbors), dtype=neighbors.dtype)])
        k = self.columns.shape[1]

        def rows(columns: Array) -> Array:
            columns = columns.T
            present = (columns != columns[-1]).at[-1].set(True)
            block = jnp.where(present[:, None] & present, entries(columns), 0)
            return _last_row(block + jnp.eye(k, dtype=block.dtype)[..., None] * nugget[columns]).T

        self.weights = map_blocks(rows, self.columns, 8 * k * k)

    def __call__(self, vector: Array) -> Array:
        whitened = sum_last(self.weights * vector[self.columns])[:, None]
        return jnp.zeros_like(vector).at[self.columns].add(self.weights * whitened)


def _last_row(matrices: Float[Array, "k k rows"]) -> Float[Array, "k rows"]:
    """The last row of each matrix's inverse Cholesky factor.

    Eliminating across the batch is several times faster than one LAPACK call for each small matrix.
    """
    k = len(matrices)
    # A pivot that rounding has eaten belongs to an entry that the earlier ones already determine.
    floors = 10 * k * jnp.finfo(matrices.dtype).eps * jnp.stack([matrices[i, i] for i in range(k)])
    multipliers = []
    for i in range(k - 1):
        pivot, column = matrices[0, 0], matrices[1:, 0]
        usable = pivot > floors[i]
        multipliers.append(jnp.where(usable, column / jnp.where(usable, pivot, 1), 0))
        matrices = matrices[1:, 1:] - multipliers[-1][:, None] * column
    row = jnp.maximum(matrices[0], floors[-1]) ** -0.5
    for multiplier in reversed(multipliers):
        row = jnp.concatenate([-jnp.sum(multiplier * row, axis=0, keepdims=True), row])
    return row
