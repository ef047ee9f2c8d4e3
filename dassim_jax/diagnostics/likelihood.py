"""The likelihood of the innovations: exact, or from each observation's nearest earlier neighbors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._compiling import compiled
from dassim_jax._platform import platform
from dassim_jax.covariances.factors import marginal
from dassim_jax.diagnostics.arguments import linearization
from dassim_jax.innovations.departures import Innovations, require_sound
from dassim_jax.innovations.neighbor_sets import conditioning_sets
from dassim_jax.problem import Problem
from dassim_jax.solvers.factorizations import resolved_cholesky, solve_factored, solve_lower

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

_DERIVATIVE_SIZE = 22
"""How many times a usual block's memory the derivative takes, by XLA's count. On an accelerator that has to fit."""


def log_likelihood(problem: Problem, *, neighbors: int | None = None) -> Array:
    """log N(d; 0, HBHᵀ + R) over the used observations, with H linearized at the background. It is differentiable.

    Args:
        problem: The problem. Losses and constraints are ignored.
        neighbors: Use Vecchia's approximation, whose cost is linear: the product of each observation's density
            given this many nearby earlier ones. The default is exact up to 4,096 observations, and takes 20
            beyond if their positions are known.
    """
    lifted, _, weights = linearization(problem, None)
    value = log_density(lifted, None, weights, conditioning_sets(problem, neighbors))
    require_sound(value)
    return value


@compiled
def log_density(
    problem: Problem, increment: PyTree | None, weights: Array, sets: Array | np.ndarray | None, centered: bool = False
) -> Array:
    """The log density of the innovations at these weights, or of zero if `centered`."""
    innovations = Innovations(problem, increment)
    kept, extra = innovations.extra_noise(weights)
    d = jnp.where(kept & (not centered), innovations.values, 0)
    if sets is None:
        total = marginal(innovations.total() + jnp.diag(extra), kept)
        return _joint(total, d) - _LOG_ROOT_TWO_PI * jnp.sum(kept)

    def term(indices: Array) -> Array:
        counted = kept[indices] & (indices >= 0)
        total = marginal(innovations.total_among(indices) + jnp.diag(extra[indices]), counted)
        return jnp.where(counted[-1], _last_given_rest(total, jnp.where(counted, d[indices], 0)) - _LOG_ROOT_TWO_PI, 0)

    width = sets.shape[1] ** 2
    if platform().is_accelerator:
        width *= _DERIVATIVE_SIZE
    return jnp.sum(map_blocks(jax.vmap(term), sets, width))


# Both densities have their own derivative rule, which is several times cheaper than that of the factorization.


@jax.custom_jvp
def _joint(total: Array, d: Array) -> Array:
    """−½ dᵀT⁻¹d − ½ log det T."""
    root = resolved_cholesky(total)
    return -jnp.sum(solve_lower(root, d) ** 2 / 2 + jnp.log(jnp.diag(root)))


@_joint.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (total, d), (d_total, d_d) = primals, tangents
    root = resolved_cholesky(total)
    inverse = solve_factored(root, jnp.eye(len(d), dtype=d.dtype))
    b = matmul(inverse, d)
    value = -jnp.sum(b * d / 2 + jnp.log(jnp.diag(root)))
    return value, jnp.sum((b[:, None] * b - inverse) * d_total) / 2 - jnp.sum(b * d_d)


@jax.custom_jvp
def _last_given_rest(total: Array, d: Array) -> Array:
    """The same for the last entry, given the others."""
    return last_given_others(total, d).log_density


@_last_given_rest.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    last = last_given_others(*primals)
    d_total, d_d = tangents
    pull = last.residual / last.variance
    slope = (pull * last.coefficients + (pull**2 - 1 / last.variance) / 2 * last.weights)[:, None] * last.weights
    return last.log_density, jnp.sum(slope * d_total) - pull * jnp.sum(last.weights * d_d)


class Conditional(NamedTuple):
    """The last of some Gaussian innovations d, given the others."""

    residual: Array
    """What it departs from their prediction."""
    variance: Array
    """Of that residual."""
    weights: Array
    """Of each innovation in the residual. Its own is 1."""
    coefficients: Array
    """The inverse of the others' covariance times their innovations, and then 0."""

    @property
    def log_density(self) -> Array:
        """Of the residual, but for the constant."""
        return -(self.residual**2 / self.variance + jnp.log(self.variance)) / 2


@jax.jit
def last_given_others(total: Array, d: Array) -> Conditional:
    """From the (k, k) covariance and the k innovations. Any further axes, after those, hold a batch.

    It is Gauss-Jordan elimination of all entries but the last. LAPACK would be no faster on such small matrices.
    """
    numbers = np.arange(len(d)).reshape(-1, *[1] * d.ndim)

    def step(i: Array, table: Array) -> Array:
        row = table[i] / table[i, i]
        return jnp.where(jnp.asarray(numbers) == i, row, table - table[:, i, None] * row)

    table = jax.lax.fori_loop(0, len(d) - 1, step, jnp.concatenate([total, d[:, None]], axis=1))
    weights = jnp.concatenate([-table[:-1, -2], jnp.ones_like(d[:1])])
    coefficients = jnp.concatenate([table[:-1, -1], jnp.zeros_like(d[:1])])
    return Conditional(table[-1, -1], table[-1, -2], weights, coefficients)
