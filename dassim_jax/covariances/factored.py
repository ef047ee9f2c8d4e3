"""A covariance given by its square root."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._derivatives import Function
from dassim_jax.covariances.covariance import Covariance


class Factored(Covariance):
    """Σ rᵢrᵢᵀ over the rows of a matrix. No rounding can make that asymmetric or indefinite."""

    _rows: Float[Array, "count n"]

    def as_sqrt(self) -> Function:
        return lambda control: self._layout.unravel(matmul(control, self._rows.astype(control.dtype)))

    def variance(self) -> PyTree:
        return self._layout.cast(self._layout.unravel(jnp.sum(self._rows**2, axis=0)))

    def to_dense(self) -> Array:
        matrix = matmul(self._rows.T, self._rows).astype(self._layout.dtype)
        return (matrix + matrix.T) / 2

    @property
    def control_size(self) -> int:
        return len(self._rows)
