"""A control variable that is free of units, even with no background term."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._derivatives import Function
from dassim_jax._layout import Layout, ravel
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of, penalty_of, sqrt_of

_PROBES = 64


def scaled_root(problem: Problem) -> tuple[Function, Array | int]:
    """The map from a method's control vector to the increment, and the factors that make it the problem's.

    L gives each unknown its scale. Without it the Hessian's diagonal does, or one variable would fill the gradient.
    """
    if problem.covariance is not None:
        return sqrt_of(problem), 1
    precision = observed_precision(penalty_of(problem))
    largest = jnp.max(precision)
    scale = 1 / jnp.where(precision > 0, precision, jnp.where(largest > 0, largest, 1))
    return lambda control: layout_of(problem).unravel(scale * control), scale


def observed_precision(penalty: Penalty) -> Array:
    """An estimate of √diag(HᵀR⁻¹H) at the background, from random probes."""
    layout = Layout.of(penalty.background)
    residual, pullback = jax.vjp(penalty.residual, layout.zeros())

    def add_probe(norm: Array, key: Array) -> tuple[Array, None]:
        return jnp.hypot(norm, ravel(pullback(jax.random.rademacher(key, residual.shape, layout.dtype)))), None

    keys = jax.random.split(jax.random.key(0), _PROBES)
    return jax.lax.scan(add_probe, jnp.zeros(layout.size, layout.dtype), keys)[0] / _PROBES**0.5
