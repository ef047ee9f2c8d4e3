"""A sparse inverse Cholesky factor, known as FSAI or as Vecchia's approximation."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dassim_jax._blocks import map_blocks
from dassim_jax.solvers import vectors

_SHARE, _STEPS = 0.03, 9
"""In crowds, the share of the nugget that is factored, and the steps that make up for the rest. An odd number of
them keeps the result positive definite, whatever the spectrum."""

_BLOCK_SHARE = 32
"""Elimination passes over a block again and again, so it gets this many times fewer entries than is usual. On a CPU
they then stay in the core's own cache."""

Entries = Callable[[Array], Array]


class InSingle(NamedTuple):
    """A matrix's entries in single precision, and whether that is enough to factor it."""

    entries: Entries
    is_enough: Array


class SparseInverse(eqx.Module):
    """GᵀG ≈ A⁻¹ for a covariance matrix A = C + I.

    Row i of G is the error of predicting entry i from its neighbors, divided by that error's standard
    deviation. GᵀG is positive definite whenever every neighbor comes earlier in some common order.

    Where entries crowd, a few noisy neighbors predict poorly. Then Q = GᵀG inverts C + δI, and Chebyshev's
    iteration applies A⁻¹ = Q (I + (1 − δ) Q)⁻¹.

    Args:
        entries: Given indices of shape (k, rows), returns C among each column of them: (k, k, rows).
        neighbors: Each row's earlier neighbors, the nearest first. A row's own index marks an empty place.
        single: If it is given, G is held in single precision, and is also built in that where it is enough.
    """

    columns: Int[Array, "m k"]
    weights: Float[Array, "m k"]
    is_crowded: Array
    top: Array
    """In crowds, about the largest eigenvalue of Q."""

    def __init__(self, entries: Entries, neighbors: Int[Array, "m j"], single: InSingle | None = None):
        columns = jnp.column_stack([neighbors, jnp.arange(len(neighbors), dtype=neighbors.dtype)])
        self.columns = columns
        self.is_crowded = _is_crowded(entries, columns)
        nugget = jnp.where(self.is_crowded, _SHARE, 1)
        if single is None:
            self.weights = _weights(entries, columns, nugget)
        else:
            self.weights = jax.lax.cond(
                single.is_enough,
                lambda: _weights(single.entries, columns, nugget),
                lambda: _weights(entries, columns, nugget).astype("float32"),
            )
        self.top = _largest_eigenvalue(columns, self.weights, 20 * self.is_crowded)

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


def _weights(entries: Entries, columns: Array, nugget: Array) -> Array:
    """The rows of G for the matrix C + nugget · I."""
    k = columns.shape[1]

    def rows(columns: Array) -> Array:
        columns = columns.T
        return _last_row(entries(columns), nugget, is_present=columns != columns[-1]).T

    return map_blocks(rows, columns, _BLOCK_SHARE * k * k)


def _is_crowded(entries: Entries, columns: Array) -> Array:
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

    start = (2 * (jnp.arange(len(columns)) & 1) - 1).astype(weights.dtype)
    return 1.1 * vectors.norm(jax.lax.fori_loop(0, steps, step, start))


def _last_row(matrices: Float[Array, "k k rows"], nugget: Array, is_present: Array) -> Float[Array, "k rows"]:
    """The last row of the inverse Cholesky factor of each matrix plus nugget · I. It is zero for absent entries.

    Eliminating across the batch is several times faster than one LAPACK call for each small matrix. The steps are
    loops, since spelled out they take longer to compile than all the rest of an analysis.
    """
    k = len(matrices)
    position = np.arange(k)[:, None]
    least_share = 10 * k * float(jnp.finfo(matrices.dtype).eps)

    def least_pivot(j: Array | int) -> Array:
        """A pivot that rounding has eaten belongs to an entry that the earlier ones already determine."""
        return least_share * (matrices[j, j] + nugget)

    def eliminate(j: Array, table: Array) -> Array:
        pivot = table[j, j] + nugget
        row = table[j] / jnp.where(is_present[j] & (pivot > least_pivot(j)), pivot, jnp.inf)
        below = jnp.where(position > j, table[:, j], 0)
        return jnp.where((position == j)[:, None], row, table - below[:, None] * row)

    upper = jax.lax.fori_loop(0, k - 1, eliminate, matrices)

    def substitute(done: Array, row: Array) -> Array:
        j = k - 1 - done
        return row - jnp.where(position < j, upper[:, j], 0) * row[j]

    last = jax.lax.rsqrt(jnp.maximum(upper[-1, -1] + nugget, least_pivot(-1)))
    return jax.lax.fori_loop(0, k - 1, substitute, jnp.where(position == k - 1, last, 0))
