"""What a misfit costs.

A loss acts on each whitened residual r = R^(−½) (y − H(x)), which is in observation standard deviations.
"""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._extensible import Extensible
from dassim_jax._inputs import as_number

__all__ = ["Gaussian", "GaussianPlusFlat", "Huber", "Loss", "StudentT"]


class Loss(Extensible):
    """A penalty ρ(r) with ρ(0) = 0, and close to r²/2 for small r."""

    is_convex: ClassVar[bool] = True
    """If not, J may have several minima, and methods start from the analysis with Huber's loss."""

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
        self.threshold = as_number(threshold, "Huber's threshold")

    def __call__(self, residual: Array) -> Array:
        threshold, size = self.threshold.astype(residual.dtype), jnp.abs(residual)
        return jnp.where(size <= threshold, residual**2 / 2, threshold * (size - threshold / 2))

    def weight(self, residual: Array) -> Array:
        threshold = self.threshold.astype(residual.dtype)
        return threshold / jnp.maximum(jnp.abs(residual), threshold)


class StudentT(Loss):
    """(ν + 1)/2 log(1 + r²/ν), for errors with heavy tails. An outlier's pull fades as it grows.

    The observations' std is then the distribution's scale, and a perfect fit has the weight (ν + 1)/ν.

    Args:
        degrees_of_freedom: ν. Fewer give heavier tails.
    """

    degrees_of_freedom: Array
    is_convex: ClassVar[bool] = False

    def __init__(self, degrees_of_freedom: ArrayLike = 4.0):
        self.degrees_of_freedom = as_number(degrees_of_freedom, "degrees_of_freedom")

    def __call__(self, residual: Array) -> Array:
        nu = self.degrees_of_freedom.astype(residual.dtype)
        return (nu + 1) / 2 * jnp.log1p(residual**2 / nu)

    def weight(self, residual: Array) -> Array:
        nu = self.degrees_of_freedom.astype(residual.dtype)
        return (nu + 1) / (nu + residual**2)


class GaussianPlusFlat(Loss):
    """Variational quality control: −log((γ + exp(−r²/2)) / (γ + 1)), with γ = A √(2π) / ((1 − A) 2d).

    An observation's weight is the probability that it has no gross error.

    Args:
        probability: A, the prior probability of a gross error.
        half_width: d. A gross error is uniform within this many standard deviations.
    """

    probability: Array
    half_width: Array
    is_convex: ClassVar[bool] = False

    def __init__(self, *, probability: ArrayLike = 0.01, half_width: ArrayLike = 5.0):
        self.probability = as_number(probability, "The probability of a gross error", below=1)
        self.half_width = as_number(half_width, "half_width")

    def __call__(self, residual: Array) -> Array:
        gamma, square = self._gamma(residual), residual**2 / 2
        # The first form keeps the digits of a small cost, and the second those of a small γ.
        near = -jnp.log1p(jnp.expm1(-jnp.where(square < 1, square, 0)) / (gamma + 1))
        return jnp.where(square < 1, near, jnp.log1p(gamma) - jnp.log(gamma + jnp.exp(-square)))

    def weight(self, residual: Array) -> Array:
        return jax.nn.sigmoid(-(residual**2) / 2 - jnp.log(self._gamma(residual)))

    def _gamma(self, like: Array) -> Array:
        odds = self.probability / (1 - self.probability)
        return (odds * math.sqrt(2 * math.pi) / (2 * self.half_width)).astype(like.dtype)
