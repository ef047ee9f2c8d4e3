"""Measured values, how they follow from the state, and their errors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced, replace
from dassim_jax._inputs import as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax._tracing import as_pytree
from dassim_jax.covariances import Covariance, Diagonal
from dassim_jax.covariances.covariance import require_covariance
from dassim_jax.errors import InputError
from dassim_jax.losses import Gaussian, Loss
from dassim_jax.operators.matrix import Matrix


class Observations(eqx.Module):
    """One type of observation, y = H(x) + error. Several types have independent errors and one Jo each.

    Args:
        values: y, an array of any shape or a pytree of them. NaN means missing.
        operator: H, any JAX function or module from the state to something shaped like `values`, or a matrix.
            Its tangent and adjoint come from autodiff.
        std: The standard deviation of independent errors: one number, or one for each value.
        covariance: R, for correlated errors. Give this or `std`.
        mask: True for the values to use. The others are marginalized out, and their std may be anything finite
            and not negative, or NaN.
        loss: What a misfit costs. The default is `losses.Gaussian()`.
        name: Names this type in messages and in the analysis's cost.
    """

    values: PyTree
    operator: Callable[[PyTree], PyTree]
    covariance: Covariance
    mask: Array | None
    loss: Loss
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        values: PyTree,
        operator: Any,
        *,
        std: PyTree | None = None,
        covariance: Covariance | None = None,
        mask: PyTree | None = None,
        loss: Loss | None = None,
        name: str | None = None,
    ):
        if (std is None) == (covariance is None):
            raise InputError("Observations need their error: give exactly one of `std` and `covariance`.")
        if callable(values):
            raise InputError("Observations take the values first, and then the operator. Swap the two.")
        if not isinstance(loss, Loss | None):
            raise InputError(f"The loss must be one such as losses.Huber(1.345), not {loss!r}.")
        self.values = as_float_tree(values, "The observed values")
        layout = Layout.of(self.values)
        self.operator = as_pytree(operator) if callable(operator) else Matrix(operator)
        errors = Diagonal(std) if covariance is None else require_covariance(covariance, "R")
        self.covariance = errors._bind(layout)
        self.mask = None if mask is None else _flat_mask(mask, layout)
        self.loss = loss or Gaussian()
        self.name = name
        if std is not None and not is_traced((std, values, mask)):
            self._refuse_exact()

    @property
    def size(self) -> int:
        """m, missing values included."""
        return Layout.of(self.values).size

    @property
    def used(self) -> Array:
        """Which of the flattened values are neither missing nor masked."""
        present = ~jnp.isnan(ravel(self.values))
        return present if self.mask is None else present & self.mask

    def predict(self, state: PyTree) -> Array:
        """H(x), flattened like the values."""
        return ravel(self.operator(state)).astype(Layout.of(state).dtype)

    def _in_precision(self, dtype: Any) -> "Observations":
        layout = Layout.of(self.values).with_dtype(dtype)
        return replace(self, values=layout.cast(self.values), covariance=self.covariance._bind(layout))

    def _refuse_exact(self) -> None:
        if all(np.all(np.asarray(std)) for std in jax.tree.leaves(self.covariance)):
            return
        with jax.ensure_compile_time_eval():
            exact = jnp.any((ravel(self.covariance.variance()) == 0) & self.used)
        if exact:
            raise InputError(
                "An observation's std is 0, which makes its cost infinite. "
                "For a nearly exact observation, give a std such as 1e-4 of the background's."
            )


def _flat_mask(mask: PyTree, layout: Layout) -> Array:
    return ravel(layout.broadcast(as_float_tree(mask, "mask"), "mask")) != 0
