"""What a misfit costs.

A loss acts on each whitened residual r = R^(−½) (y − H(x)), which is in observation standard deviations.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import as_float, is_traced
from dassim_jax.errors import InputError

__all__ = ["Gaussian", "Huber", "Loss"]


class Loss(eqx.Module):
    """A penalty ρ(r) with ρ(0) = 0, and close to r²/2 for small r."""

    @abc.abstractmethod
    def __call__(self, residual: Array) -> Array:
        """ρ(r) for each residual."""

    @abc.abstractmethod
    def weight(self, residual: Array) -> Array:
        """ρ′(r) / r: the share of its Gaussian weight that each observation keeps."""


class Gaussian(Loss):
    """r²/2."""

    def __call__(self, residual: Array) -> Array:
        return residual**2 / 2

    def weight(self, residual: Array) -> Array:
        return jnp.ones_like(residual)


class Huber(Loss):
    """r²/2 up to `threshold` and a straight line beyond, so that an outlier's pull is bounded."""

    threshold: Array

    def __init__(self, threshold: ArrayLike = 1.345):
        self.threshold = as_float(threshold, "Huber's threshold")
        if not is_traced(self.threshold) and (self.threshold.ndim or not 0 < float(self.threshold) < jnp.inf):
            raise InputError(f"Huber's threshold is {threshold}. Give one positive number of standard deviations.")

    def __call__(self, residual: Array) -> Array:
        threshold, size = self.threshold.astype(residual.dtype), jnp.abs(residual)
        return jnp.where(size <= threshold, residual**2 / 2, threshold * (size - threshold / 2))

    def weight(self, residual: Array) -> Array:
        threshold = self.threshold.astype(residual.dtype)
        return threshold / jnp.maximum(jnp.abs(residual), threshold)
