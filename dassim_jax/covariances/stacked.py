"""Errors at several times that are independent of each other."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._blocks import map_rows
from dassim_jax._derivatives import Function
from dassim_jax._layout import Layout, ravel
from dassim_jax.covariances.covariance import Covariance, VarianceKind
from dassim_jax.covariances.factors import Whitener


class Stacked(Covariance):
    """Block-diagonal along a first axis. As R, its state is one array with a row for each time.

    Args:
        block: A covariance that is bound to one time's shape.
        count: The number of times.
        varies: Whether the block's own arrays have that first axis, too.
    """

    block: Covariance
    count: int = eqx.field(static=True)
    varies: bool = eqx.field(static=True)

    def as_product(self) -> Function:
        product = self._each(lambda block: block._flat_product())
        return lambda state: self._from_rows(product(jax.vmap(ravel)(state)))

    def as_sqrt(self) -> Function:
        root = self._each(lambda block: block.as_sqrt())
        return lambda control: self._from_rows(root(control.reshape(self.count, self.block.control_size)))

    def variance(self) -> PyTree:
        return self._from_rows(self._each(lambda block: lambda _: block.variance())(jnp.arange(self.count)))

    def _whitener(self, mask: Array) -> Whitener:
        shape = self.count, self.block._layout.size

        def tables(block: Covariance, mask: Array) -> tuple[Array, Array | None, Array | None]:
            own = block._whitener(mask)
            matrix = jax.vmap(own.apply)(jnp.eye(len(mask), dtype=own.log_det.dtype)) if own.scale is None else None
            return own.log_det, own.scale, matrix

        log_dets, scales, matrices = self._each(lambda block: lambda x: tables(block, x), factors=True)(
            mask.reshape(shape)
        )

        def apply(vector: Array) -> Array:
            rows = jnp.where(mask, vector, 0).reshape(shape)
            return (jnp.sum(matrices * rows[..., None], axis=1) if scales is None else scales * rows).ravel()

        return Whitener(apply, jnp.sum(log_dets), None if scales is None else scales.ravel())

    def is_valid(self) -> Array:
        if not self.varies:
            return jnp.all(self.block.is_valid())
        return jnp.all(map_rows(lambda block: block.is_valid(), self.block, may_call_lapack=True))

    @property
    def has_sqrt(self) -> bool:
        return self.block.has_sqrt

    @property
    def control_size(self) -> int:
        return self.count * self.block.control_size

    @property
    def _variance_kind(self) -> VarianceKind:
        return self.block._variance_kind

    def _each(self, make: Callable[[Covariance], Function], *, factors: bool = False) -> Function:
        """The block's function, over a first axis of times. One that `factors` matrices goes in turn on a CPU."""

        def over_times(function: Function) -> Function:
            if factors:
                return lambda rows: map_rows(function, rows, may_call_lapack=True)
            return jax.vmap(function)

        if not self.varies:
            return over_times(make(self.block))
        return lambda rows: over_times(lambda pair: make(pair[0])(pair[1]))((self.block, rows))

    def _from_rows(self, rows: PyTree) -> PyTree:
        rows = jax.vmap(ravel)(rows).astype(self._layout.dtype)
        if self._layout.is_array:
            return self._layout.unravel(rows.ravel())
        return jax.vmap(self.block._layout.unravel)(rows)

    def _own_layout(self) -> Layout:
        own = self.block._layout
        return Layout(own.treedef, tuple((self.count, *shape) for shape in own.shapes), own.dtype)

    def _bind(self, layout: Layout) -> Self:
        return replace(self, _bound=layout)
