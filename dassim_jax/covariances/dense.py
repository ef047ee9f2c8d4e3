"""A covariance given by its matrix."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from dassim_jax._arrays import matmul, replace
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float
from dassim_jax._layout import Layout, ravel
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.factors import is_semidefinite, square_root
from dassim_jax.errors import InputError


class Dense(Covariance, Storable):
    """An (n, n) matrix over the flattened state, whose leaves follow `jax.tree.leaves`.

    As B it may be singular, as a sample covariance is. As R it must be positive definite.
    """

    matrix: Float[Array, "n n"]

    def __init__(self, matrix: ArrayLike):
        matrix = as_float(matrix, "A covariance matrix")
        self.matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        if self.matrix.ndim != 2 or len(set(self.matrix.shape)) != 1:
            raise InputError(
                f"A covariance matrix must be square, but has shape {matrix.shape}. "
                "For independent errors, use covariances.Diagonal(std=...)."
            )

    def as_product(self) -> Function:
        matrix = self.to_dense()
        return lambda state: self._layout.unravel(matmul(matrix, ravel(state)))

    def as_sqrt(self) -> Function:
        root = square_root(self.to_dense())
        return lambda control: self._layout.unravel(matmul(root, control))

    def variance(self) -> PyTree:
        return self._layout.unravel(jnp.diag(self.to_dense()))

    def to_dense(self) -> Array:
        return self.matrix.astype(self._layout.dtype)

    def is_valid(self) -> Array:
        return is_semidefinite(self.matrix, self._layout.dtype)

    @property
    def _is_stored(self) -> bool:
        return True

    def _own_layout(self) -> Layout:
        return Layout.array(self.matrix.shape[-1:], self.matrix.dtype)

    def _bind(self, layout: Layout) -> Self:
        if layout.size != self.matrix.shape[-1]:
            raise InputError(
                f"The covariance matrix has shape {self.matrix.shape}, but is used for {layout.size} entries. "
                f"Give it shape ({layout.size}, {layout.size})."
            )
        return replace(self, _bound=layout)
