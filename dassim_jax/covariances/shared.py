"""One field's correlation, for every level and variable of a state."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function, transpose
from dassim_jax._layout import Layout
from dassim_jax.covariances.covariance import Combination, Covariance
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.covariances.pointwise_forms import SharedForm
from dassim_jax.errors import InputError


class Shared(Combination):
    """All entries at one place are fully correlated. A leaf with no place, such as a parameter, follows the mean."""

    field: Covariance

    def as_product(self) -> Function:
        product, spread = self.field.as_product(), self._spread()
        gather = transpose(spread, self.field._layout.abstract)
        return lambda state: spread(product(gather(state)))

    def as_sqrt(self) -> Function:
        root, spread = self.field.as_sqrt(), self._spread()
        return lambda control: spread(root(control))

    def variance(self) -> PyTree:
        variance = self.field.variance()
        return jax.tree.map(lambda x: x + (variance if self._fits(x.shape) else 1), self._layout.zeros())

    @property
    def covers_state(self) -> bool:
        """Whether every entry has a place. That of entry i of the flattened state is then i mod the field's size."""
        return all(map(self._fits, self._layout.shapes))

    def _fits(self, shape: tuple[int, ...]) -> bool:
        (own,) = self.field._layout.shapes
        return shape[max(len(shape) - len(own), 0) :] == own

    def _spread(self) -> Function:
        ones = self.field._layout.zeros() + 1
        total = 1 if self.covers_state else jnp.sqrt(jnp.sum(self.field.as_product()(ones)))

        def spread(field: Array) -> PyTree:
            def to_leaf(leaf: jax.ShapeDtypeStruct) -> Array:
                return jnp.broadcast_to(field if self._fits(leaf.shape) else jnp.sum(field) / total, leaf.shape)

            return jax.tree.map(to_leaf, self._layout.abstract)

        return spread

    def _bind(self, layout: Layout) -> Self:
        own = self.field._layout
        if not own.is_array or not any(map(self._fits, layout.shapes)):
            raise InputError(
                f"The localization describes shape {own}, but the state has shape {layout}. Give it the state's "
                "shape, or that of the last axes of its fields."
            )
        return replace(self, field=self.field._bind(own.with_dtype(layout.dtype)), _bound=layout)

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        form = self.field._pointwise(approximate) if self.covers_state else None
        return None if form is None else SharedForm(form, self.field._layout.size)
