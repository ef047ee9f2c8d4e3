"""Vecchia's likelihood with its gradient and its Fisher information, in one pass (Guinness, 2021).

The likelihood is a product over sets: the density of the last observation of each, given the others. With K the
set's block of HBHᵀ + R and d its innovations, that density has the residual r = w·d and the variance s = wᵀKw, where
w is 1 at the last observation and minus the kriging weights at the others. With a = K⁻¹d among the others,

    ds = wᵀ dK w        dr = w·dd − aᵀ dK w

so no derivative passes through a factorization. K and dK are evaluated once for each distinct pair.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from dassim_jax._arrays import for_any, matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._compiling import compiled
from dassim_jax.diagnostics.likelihood import last_given_others
from dassim_jax.innovations.departures import Innovations
from dassim_jax.neighbors.pairs import PairedSets
from dassim_jax.problem import Problem, lift_problem


class Score(NamedTuple):
    """A log likelihood at some parameters, which are flattened in the order of their names."""

    value: Any
    gradient: Any
    information: Any
    """The curvature of its negative that the statistics expect. It is never indefinite."""


class _Batch(NamedTuple):
    """What a batch of sets needs of a problem. Derivatives have the parameters along a further axis."""

    signal: Float[Array, " pairs"]
    """HBHᵀ."""
    noise: Float[Array, "sets k"]
    """The variance of each member's own error."""
    innovations: Float[Array, "sets k"]


@compiled
def score(parameters: Any, build: Callable[[Any], Problem], used: np.ndarray, sets: PairedSets) -> Score:
    """The score of the `used` observations of the problem that `build` makes from the parameters."""
    flat, unflatten = ravel_pytree(parameters)
    dtype = flat.dtype
    is_used = jnp.asarray(used)

    def one_batch(batch: PairedSets) -> Array:
        members = jnp.asarray(batch.members)
        counted = is_used[members] & (members >= 0)

        def evaluate(flat: Array) -> tuple[_Batch, _Batch]:
            innovations = Innovations(lift_problem(build(unflatten(flat))))
            values = _Batch(
                jnp.where(jnp.all(is_used[batch.pairs], axis=0), innovations.signal.pairs(*batch.pairs), 0),
                jnp.where(counted, innovations.noise[members], 1),
                jnp.where(counted, innovations.values[members], 0),
            )
            values = jax.tree.map(lambda x: x.astype(dtype), values)  # The state may have another precision.
            return values, values

        def with_slopes() -> tuple[_Batch, _Batch]:
            return jax.jacfwd(evaluate, has_aux=True)(flat)

        def nothing() -> tuple[_Batch, _Batch]:
            values = _Batch(*(jnp.ones(x.shape, dtype) for x in (batch.pairs[0], members, members)))
            return jax.tree.map(lambda x: jnp.zeros((*x.shape, len(flat)), dtype), values), values

        # Besides saving a batch of padding, the branch keeps XLA from evaluating a pair anew for each of its sets.
        slopes, values = jax.lax.cond(for_any(counted.any()), with_slopes, nothing)
        return _terms(values, slopes, jnp.asarray(batch.slots), counted)

    entries = sets.slots[0].size * (len(flat) + 4)
    terms = map_blocks(jax.vmap(one_batch), sets, entries).reshape(-1, 3 + 2 * len(flat))
    counts, whitened, log_variance = terms[:, :3].T
    d_whitened, d_log_variance = jnp.split(terms[:, 3:], 2, axis=1)
    value = -jnp.sum(whitened**2 + log_variance + counts * math.log(2 * math.pi)) / 2
    gradient = matmul(whitened**2 - 1, d_log_variance) / 2 - matmul(whitened, d_whitened)
    information = matmul(d_log_variance.T, d_log_variance) / 2 + matmul(d_whitened.T, d_whitened)
    return Score(value, gradient, information)


def _terms(values: _Batch, slopes: _Batch, slots: Array, counted: Array) -> Float[Array, "sets columns"]:
    """For each set: 1, r / √s, log s, and then dr / √s and ds / s for each parameter, or zeros if it does not count."""
    # The sets come last in the elimination, so that each of its steps works on whole vectors.
    identity = jnp.eye(counted.shape[1], dtype=values.noise.dtype)[..., None]
    signal = jnp.where(counted.T[:, None] & counted.T, values.signal[slots.T], 0)
    last = last_given_others(signal + identity * values.noise.T, values.innovations.T)
    w = last.weights.T[..., None]
    a = last.coefficients.T[..., None]

    d_total_w = jnp.einsum("si,sijp->sjp", last.weights.T, slopes.signal[slots]) + slopes.noise * w
    d_variance = jnp.sum(w * d_total_w, axis=1)
    d_residual = jnp.sum(w * slopes.innovations - a * d_total_w, axis=1)

    std = jnp.sqrt(last.variance)
    own = [jnp.ones_like(std), last.residual / std, jnp.log(last.variance)]
    terms = jnp.column_stack([*own, d_residual / std[:, None], d_variance / last.variance[:, None]])
    return jnp.where(counted[:, -1:], terms, 0)
