"""A sparse inverse Cholesky factor, known as FSAI or as Vecchia's approximation."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dassim_jax._blocks import map_blocks
from dassim_jax.solvers import vectors

_SHARE, _STEPS = 0.03, 9
"""In crowds, the share of the nugget that is factored, and the steps that make up for the rest. An odd number of
them keeps the result positive definite, whatever the spectrum."""


class SparseInverse(eqx.Module):
    """GᵀG ≈ A⁻¹ for a covariance matrix A = C + I.

    Row i of G is the error of predicting entry i from its neighbors, divided by that error's standard
    deviation. GᵀG is positive definite whenever every neighbor comes earlier in some common order.

    Where entries crowd, a few noisy neighbors predict poorly. Then Q = GᵀG inverts C + δI, and Chebyshev's
    iteration applies A⁻¹ = Q (I + (1 − δ) Q)⁻¹.

    Args:
        entries: Given indices of shape (k, rows), returns C among each column of them: (k, k, rows).
        neighbors: Each row's earlier neighbors, the nearest first. A row's own index marks an empty place.
    """

    columns: Int[Array, "m k"]
    weights: Float[Array, "m k"]
    is_crowded: Array
    top: Array
    """In crowds, about the largest eigenvalue of Q."""

    def __init__(self, entries: Callable[[Array], Array], neighbors: Int[Array, "m j"]):
        self.columns = jnp.column_stack([neighbors, jnp.arange(len(neighbors), dtype=neighbors.dtype)])
        k, self.is_crowded = self.columns.shape[1], _is_crowded(entries, self.columns)

        def rows(columns: Array) -> Array:
            columns = columns.T
            present = (columns != columns[-1]).at[-1].set(True)
            block = jnp.where(present[:, None] & present, entries(columns), 0)
            return _last_row(block + jnp.where(self.is_crowded, _SHARE, 1) * jnp.eye(k, dtype=block.dtype)[..., None]).T

        self.weights = map_blocks(rows, self.columns, 2 * k * k)
        self.top = _largest_eigenvalue(self.columns, self.weights, 20 * self.is_crowded)

    def __call__(self, vector: Array) -> Array:
        half = (1 - _SHARE) * self.top / 2
        center = 1 + half

        def step(_: Array, loop: tuple[Array, ...]) -> tuple[Array, ...]:
            total, residual, direction, rho = loop
            product = _gram(self.columns, self.weights, direction)
            residual, after = residual - direction - (1 - _SHARE) * product, 1 / (2 * center / half - rho)
            return total + product, residual, after * (rho * direction + 2 / half * residual), after

        start = jnp.zeros_like(vector), vector, vector / jnp.where(self.is_crowded, center, 1), half / center
        return jax.lax.fori_loop(0, jnp.where(self.is_crowded, _STEPS, 1), step, start)[0]


def _is_crowded(entries: Callable[[Array], Array], columns: Array) -> Array:
    """Whether a fiftieth of the entries differ from even their farthest neighbor by little but the nugget."""
    ends = columns[:, -2:].T
    block = entries(ends)
    size, between = jnp.sqrt(block[0, 0]) * jnp.sqrt(block[-1, -1]), block[0, -1]
    return jnp.mean((size - between < jnp.minimum(0.02 * size, 0.1)) & (ends[0] != ends[-1])) > 0.02


def _gram(columns: Array, weights: Array, vector: Array) -> Array:
    whitened = jnp.sum(weights * vector[columns], axis=1, keepdims=True)
    return jnp.zeros_like(vector).at[columns].add(weights * whitened)


def _largest_eigenvalue(columns: Array, weights: Array, steps: Array) -> Array:
    """By the power method, with a margin."""

    def step(_: Array, vector: Array) -> Array:
        return _gram(columns, weights, vector / vectors.norm(vector))

    start = jnp.ones(len(columns), weights.dtype).at[::2].set(-1)
    return 1.1 * vectors.norm(jax.lax.fori_loop(0, steps, step, start))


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
