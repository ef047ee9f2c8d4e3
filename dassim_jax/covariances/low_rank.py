"""Errors that are a few fixed patterns with random amplitudes."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dassim_jax._arrays import matmul
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float, require_not_negative
from dassim_jax._layout import Layout
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil


class LowRank(Covariance, Pointwise, Storable):
    """σ² Σ fₖ fₖᵀ: a constant offset, a trend with height, or any other patterns fₖ.

    Args:
        patterns: An array of shape (count, *state's shape), such as `jnp.ones((1, *grid.shape))` for an offset.
        std: The standard deviation of each pattern's amplitude.
    """

    patterns: Float[Array, "count ..."]
    std: Array

    def __init__(self, patterns: ArrayLike, std: ArrayLike = 1.0):
        self.patterns, self.std = as_float(patterns, "patterns"), as_float(std, "std")
        if self.patterns.ndim < 2 or not len(self.patterns) or self.std.ndim:
            raise InputError(
                f"patterns has shape {self.patterns.shape} and std {self.std.shape}. Stack the patterns along "
                "a first axis, even a single one, and give one std."
            )
        require_not_negative(self.std, "std")

    def as_sqrt(self) -> Function:
        return lambda control: self._layout.unravel(matmul(control, self._rows))

    def variance(self) -> Array:
        return self._layout.unravel(jnp.sum(self._rows**2, axis=0))

    def is_valid(self) -> Array:
        return self.std >= 0

    @property
    def control_size(self) -> int:
        return len(self.patterns)

    @property
    def _rows(self) -> Array:
        return (self.std * self.patterns).reshape(len(self.patterns), -1).astype(self._layout.dtype)

    def _own_layout(self) -> Layout:
        return Layout.array(self.patterns.shape[1:], self.patterns.dtype)

    def features(self, stencil: Stencil) -> Array:
        indices, weights = stencil
        patterns = self.patterns.reshape(len(self.patterns), -1).T[indices]
        return (self.std * jnp.sum(weights[..., None] * patterns, axis=-2)).astype(self._layout.dtype)

    def between(self, a: Array, b: Array) -> Array:
        return a[..., 0] * b[..., 0] if len(self.patterns) == 1 else jnp.sum(a * b, axis=-1)
