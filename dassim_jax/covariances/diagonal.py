"""Independent errors."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import every, replace
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float_tree, require_not_negative
from dassim_jax._layout import Layout, ravel
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.factors import Whitener, diagonal_whitener
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.grids.stencil import Stencil


class Diagonal(Covariance, Pointwise, Storable):
    """Independent errors.

    Args:
        std: Their standard deviation: one number, an array that broadcasts to the state, or a pytree
            with one of those for each variable.
    """

    std: PyTree

    def __init__(self, std: PyTree):
        self.std = as_float_tree(std, "std")
        require_not_negative(self.std, "std")

    def as_product(self) -> Function:
        return lambda state: jax.tree.map(lambda std, x: std * (std * x), self._stds, state)

    def as_sqrt(self) -> Function:
        return lambda control: jax.tree.map(jnp.multiply, self._stds, self._layout.unravel(control))

    def variance(self) -> PyTree:
        return jax.tree.map(jnp.square, self._stds)

    def to_dense(self) -> Array:
        self._require_dense_fits()
        return jnp.diag(ravel(self.variance()))

    def _whitener(self, mask: Array) -> Whitener:
        return diagonal_whitener(ravel(self._stds), mask)

    def is_valid(self) -> Array:
        return every(std >= 0 for std in jax.tree.leaves(self.std))

    @property
    def _stds(self) -> PyTree:
        return self._layout.cast(self._layout.broadcast(self.std, "std"))

    def _own_layout(self) -> Layout | None:
        layout = Layout.of(self.std)
        return layout if all(layout.shapes) else None

    def _bind(self, layout: Layout) -> Self:
        jax.eval_shape(lambda std: layout.broadcast(std, "std"), self.std)
        return replace(self, _bound=layout)

    def features(self, stencil: Stencil) -> PyTree:
        indices, weights = stencil
        return indices, weights * ravel(self._stds)[indices]

    def between(self, a: PyTree, b: PyTree) -> Array:
        same = a[0][..., :, None] == b[0][..., None, :]
        return jnp.sum(same * a[1][..., :, None] * b[1][..., None, :], axis=(-2, -1))
