"""One covariance for each variable."""

import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function
from dassim_jax._layout import Layout
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Combination, Covariance, require_covariance
from dassim_jax.covariances.factors import Whitener
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.covariances.pointwise_forms import BlocksForm
from dassim_jax.covariances.shortcut import Shortcut
from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil, split_stencil


class Blocks(Combination, Storable):
    """A block-diagonal covariance: errors of different variables are independent.

    Args:
        blocks: A pytree like the state with a covariance for each variable, such as `{"t": ..., "q": ...}`.
            For a state that is one vector, a list of blocks that have their own sizes divides it in order.
    """

    blocks: PyTree

    def __init__(self, blocks: PyTree):
        self.blocks = blocks
        for part in self._parts:
            require_covariance(part, "Each block")

    def as_product(self) -> Function:
        products = [part.as_product() for part in self._parts]
        return lambda state: self._join([f(x) for f, x in zip(products, self._split(state), strict=True)])

    def as_sqrt(self) -> Function:
        roots = self._roots()
        return lambda control: self._join(roots(control))

    def variance(self) -> PyTree:
        return self._join([part.variance() for part in self._parts])

    def _whitener(self, mask: Array) -> Whitener:
        cuts = self._starts[1:]
        parts = [part._whitener(piece) for part, piece in zip(self._parts, jnp.split(mask, cuts), strict=True)]
        scales = [part.scale for part in parts if part.scale is not None]
        return Whitener(
            lambda x: jnp.concatenate([w.apply(y) for w, y in zip(parts, jnp.split(x, cuts), strict=True)]),
            jnp.sum(jnp.stack([part.log_det for part in parts])),
            jnp.concatenate(scales) if len(scales) == len(parts) else None,
        )

    @property
    def _parts(self) -> list[Covariance]:
        return jax.tree.leaves(self.blocks, is_leaf=_is_covariance)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.blocks, is_leaf=_is_covariance)

    @property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(part._layout.size for part in self._parts)][:-1]

    def _split(self, state: PyTree) -> list[PyTree]:
        if not self._layout.is_array:
            return self._structure.flatten_up_to(state)
        pieces = jnp.split(state.ravel(), self._starts[1:])
        return [part._layout.unravel(piece) for part, piece in zip(self._parts, pieces, strict=True)]

    def _join(self, pieces: list[PyTree]) -> PyTree:
        if not self._layout.is_array:
            return self._structure.unflatten(pieces)
        return self._layout.unravel(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(pieces)]))

    def _own_layout(self) -> Layout | None:
        layouts = [layout for part in self._parts if (layout := part._known_layout)]
        if len(layouts) < len(self._parts):
            return None
        return Layout.of(self._structure.unflatten(layout.abstract for layout in layouts))

    def _bind(self, layout: Layout) -> Self:
        own = self._own_layout()
        if layout.is_array and isinstance(self.blocks, list | tuple) and own and own.size == layout.size:
            layouts = [part._layout.with_dtype(layout.dtype) for part in self._parts]
        else:
            try:
                layouts = map(Layout.of, self._structure.flatten_up_to(layout.abstract))
            except (TypeError, ValueError) as error:
                names = self._structure.unflatten(type(part).__name__ for part in self._parts)
                raise InputError(
                    f"The blocks are {names}, but are used for shape {layout}. Give one block for each variable."
                ) from error
        parts = [part._bind(own) for part, own in zip(self._parts, layouts, strict=True)]
        return replace(self, blocks=self._structure.unflatten(parts), _bound=layout)

    @property
    def _edges(self) -> tuple[int, ...]:
        """Where each block starts in the flattened state, and where the last one ends."""
        return (*self._starts, self._layout.size)

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        stencils = split_stencil(stencil, self._edges)
        return Shortcut.total([part._interpolated(own) for part, own in zip(self._parts, stencils, strict=True)])

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        forms = self._forms_of_parts(approximate)
        return None if forms is None else BlocksForm(forms, self._edges)


def _is_covariance(node: Any) -> bool:
    return isinstance(node, Covariance)
