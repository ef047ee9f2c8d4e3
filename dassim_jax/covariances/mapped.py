"""A linear map after a covariance's square root."""

from typing import Any, Self

import jax

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function, transpose
from dassim_jax._layout import Layout
from dassim_jax._tracing import as_pytree
from dassim_jax.covariances.covariance import Composite, Covariance, require_covariance
from dassim_jax.errors import InputError


class Mapped(Composite):
    """M B Mᵀ, the covariance of M x: a balance, an interpolation from a coarser grid, a change of variables.

    Args:
        covariance: B. If it has no shape of its own, it takes the state's.
        function: M, any linear JAX function or module. Its adjoint comes from autodiff.
    """

    covariance: Covariance
    function: Function

    def __init__(self, covariance: Covariance, function: Function):
        self.covariance = require_covariance(covariance, "What is mapped")
        if not callable(function):
            raise InputError("Mapped needs a function. For a matrix M, give `lambda x: M @ x`.")
        self.function = as_pytree(function)

    def as_product(self) -> Function:
        product, adjoint = (
            self.covariance.as_product(),
            transpose(self._apply, self.covariance._layout.abstract),
        )
        return lambda state: self._apply(product(adjoint(state)))

    def as_sqrt(self) -> Function:
        root = self.covariance.as_sqrt()
        return lambda control: self._apply(root(control))

    def coarsened(self, factor: float) -> Self:
        return replace(self, covariance=self.covariance.coarsened(factor))

    @property
    def _parts(self) -> list[Covariance]:
        """A covariance that the map happens to hold is no part."""
        return [self.covariance]

    def _apply(self, state: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return self.covariance._layout.cast(self.function(state))

    def _own_layout(self) -> Layout | None:
        inner = self.covariance._known_layout
        return inner and Layout.of(jax.eval_shape(lambda x: self._apply(x), inner.abstract))

    def _bind(self, layout: Layout) -> Self:
        inner = self.covariance._known_layout or layout
        bound = replace(self, covariance=self.covariance._bind(inner.with_dtype(layout.dtype)))
        try:
            jax.eval_shape(lambda x: transpose(bound._apply, x)(bound._apply(x)), bound.covariance._layout.abstract)
        except (AssertionError, NotImplementedError) as error:
            raise InputError(
                "The map of a Mapped covariance must be linear. Give a nonlinear one as Problem(transform=...)."
            ) from error
        return super(Mapped, bound)._bind(layout)
