"""Least squares that takes its observations one at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import matmul
from dassim_jax.errors import InputError
from dassim_jax.estimators.likelihood import Fit, solved, whitened
from dassim_jax.solvers.factorizations import invert_definite, qr


def sequential_least_squares(
    matrix: ArrayLike, values: ArrayLike, *, weights: ArrayLike = 1.0, start: Fit | None = None
) -> Fit:
    """The `least_squares` fit after each observation in turn, along a first axis. Each step's work is fixed.

    It needs no first guess: until enough have come, `determined` is false and the estimate NaN. The errors must be
    independent. `start` is an earlier fit to go on from, or a background as `Fit(xb, B, True)`.
    """
    if jnp.ndim(jnp.asarray(weights)) > 1:
        raise InputError("One at a time, the errors must be independent. Give one weight for each value.")
    rows, targets = whitened(matrix, values, weights)
    size = rows.shape[1]
    known = jnp.zeros((size, size + 1), rows.dtype)
    if start is not None:
        if jnp.shape(start.estimate) != (size,) or jnp.shape(start.covariance) != (size, size):
            raise InputError(f"The start must be one fit of {size} unknowns. Of a sequence of them, take the last.")
        known = jnp.column_stack(
            whitened(jnp.eye(size), start.estimate, invert_definite(jnp.asarray(start.covariance)))
        )
    return _absorb(known.astype(rows.dtype), jnp.column_stack([rows, targets]))


@jax.jit
def _absorb(known: Array, rows: Array) -> Fit:
    """All that came before is held as n equivalent observations, and plane rotations fold each new one into those."""
    known = matmul(qr(jax.lax.stop_gradient(known[:, :-1]))[0].T, known)

    def rotate(new: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        j, old = numbered
        is_empty = (old[j] == 0) & (new[j] == 0)
        pivot = jnp.where(is_empty, 1, old[j])
        length = jnp.hypot(pivot, new[j])
        cos, sin = pivot / length, new[j] / length
        return cos * new - sin * old, cos * old + sin * new

    def step(known: Array, new: Array) -> tuple[Array, Fit]:
        known = jax.lax.scan(rotate, new, (jnp.arange(len(known)), known))[1]
        return known, solved(known[:, :-1], known[:, -1])

    return jax.lax.scan(step, known, rows)[1]
