"""A control variable that is free of units, even with no background term."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import ravel
from dassim_jax._tracing import Function
from dassim_jax.problem import Problem

_PROBES = 64


def scaled_root(problem: Problem) -> tuple[Function, Array | int]:
    """The map from a method's control vector to the increment, and the factors that make it the problem's.

    L gives each unknown its scale. Without it the Hessian's diagonal does, or one variable would fill the gradient.
    """
    if problem.covariance is not None:
        return problem._sqrt(), 1
    layout = problem._layout
    residual, pullback = jax.vjp(problem._penalty().residual, layout.zeros())

    def add_probe(norm: Array, key: Array) -> tuple[Array, None]:
        return jnp.hypot(norm, ravel(pullback(jax.random.rademacher(key, residual.shape, layout.dtype)))), None

    keys = jax.random.split(jax.random.key(0), _PROBES)
    norm = jax.lax.scan(add_probe, jnp.zeros(layout.size, layout.dtype), keys)[0]
    largest = jnp.max(norm)
    scale = _PROBES**0.5 / jnp.where(norm > 0, norm, jnp.where(largest > 0, largest, 1))
    return lambda control: layout.unravel(scale * control), scale
