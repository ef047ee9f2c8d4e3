"""The background check alone, which runs inside a trace."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._blocks import map_basis, sum_of_squares
from dassim_jax._inputs import as_number
from dassim_jax._layout import Layout
from dassim_jax.diagnostics.innovations import Innovations
from dassim_jax.problem import Problem
from dassim_jax.quality.checks import BACKGROUND_LIMIT, with_mask
from dassim_jax.solvers import vectors

_PRODUCTS = 64


def background_check(problem: Problem, *, limit: ArrayLike = BACKGROUND_LIMIT) -> Problem:
    """The problem with each observation masked whose innovation is over `limit` times √(HBHᵀ + R), or is infinite.

    Unlike `check`, it works under `jit` and in a cycle, and never asks the neighbors. HBHᵀ comes from B's kernels,
    or from at most 64 products or samples.
    """
    innovations = Innovations(problem)
    spread = jnp.sqrt(_signal_variance(innovations) + innovations.noise)
    is_gross = (jnp.abs(innovations.values) > as_number(limit, "The limit") * spread) | jnp.isinf(innovations.values)
    return with_mask(problem, innovations.used & ~is_gross)


def _signal_variance(innovations: Innovations) -> Array:
    covariance, dtype, count = innovations.covariance, innovations.layout.dtype, len(innovations.values)
    if innovations.stencil is not None and (sites := covariance._sites(*innovations.stencil)) is not None:
        return covariance._between(sites, sites)
    size = covariance.control_size
    if not covariance.has_sqrt or count <= min(size, _PRODUCTS):
        product = covariance.as_product()
        return map_basis(
            lambda unit: vectors.dot(x := innovations.adjoint(unit), product(x)), count, dtype, covariance._work
        )

    def control(i: Array) -> Array:
        if size <= _PRODUCTS:
            return jax.nn.one_hot(i, size, dtype=dtype)
        return jax.random.rademacher(jax.random.key(i), (size,), dtype) / _PRODUCTS**0.5

    root, draws = covariance.as_sqrt(), jnp.arange(min(size, _PRODUCTS))
    return sum_of_squares(lambda i: innovations.tangent(root(control(i))), draws, Layout.array((count,), dtype))
