"""The covariance of an ensemble, with or without localization."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import every, is_traced, replace, row, safe_sqrt
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float, as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.kernel_covariance import KernelCovariance
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.covariances.pointwise_forms import EnsembleForm
from dassim_jax.covariances.shared import Shared
from dassim_jax.errors import InputError, warn
from dassim_jax.solvers import vectors


class Ensemble(Covariance, Storable):
    """Σ aₖaₖᵀ / (N − 1) over the anomalies aₖ of N members, times a localization entry by entry.

    A hybrid B is a weighted sum: `0.5 * static + 0.5 * Ensemble(members, localization=...)`.

    Args:
        members: A list of states, or one pytree with the members along the first axis of every leaf.
        localization: A correlation, such as `Stationary(grid, GaspariCohn(half_width))`. It describes the whole
            state, or one field, and then serves every level and variable. What has no place on that field's grid,
            such as a parameter, is localized against the field's mean.
        weights: Each member's probability. The default is equal ones.
    """

    mean: PyTree
    anomalies: PyTree
    localization: Covariance | None
    weights: Array | None

    def __init__(self, members: Any, *, localization: Covariance | None = None, weights: ArrayLike | None = None):
        members = as_float_tree(members, "The members")
        if isinstance(members, list):
            if len({Layout.of(member).with_dtype(float) for member in members}) != 1:
                raise InputError("The members differ in shape, or there are none. Give two or more of one state.")
            members = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(members)}
        if len(counts) != 1 or min(counts) < (2,):
            raise InputError(
                f"The members have shape {Layout.of(members)}. Give two or more, along the first axis of every leaf."
            )
        self.weights = None
        if weights is not None:
            given = as_float(weights, "The weights")
            if {given.shape} != counts:
                raise InputError(f"The weights have shape {given.shape}. Give one for each member: {min(counts)}.")
            self.weights = given / jnp.sum(given)
        self.mean, self.anomalies = centered(members, self.weights)
        self.localization = None if localization is None else as_localization(localization, Layout.of(self.mean))

    @property
    def members(self) -> PyTree:
        """The mean plus the anomalies, along a first axis."""
        return jax.tree.map(jnp.add, self.mean, self.anomalies)

    @property
    def size(self) -> int:
        """N."""
        return len(jax.tree.leaves(self.anomalies)[0])

    def as_product(self) -> Function:
        patterns = self._patterns
        if self.localization is None:
            return lambda state: _combined(_overlaps(patterns, state), patterns)
        localize = jax.vmap(self.localization.as_product())
        return lambda state: _summed(patterns, localize(jax.tree.map(jnp.multiply, patterns, state)))

    def as_sqrt(self) -> Function:
        patterns = self._patterns
        if self.localization is None:
            return lambda control: _combined(control, patterns)
        fields = jax.vmap(self.localization.as_sqrt())
        return lambda control: _summed(patterns, fields(control.reshape(self.size, -1)))

    def variance(self) -> PyTree:
        variance = _summed(self._patterns, self._patterns)
        if self.localization is None:
            return variance
        return jax.tree.map(jnp.multiply, variance, self.localization.variance())

    def is_valid(self) -> Array:
        return every(
            [self.weights is None or self.weights >= 0, self.localization is None or self.localization.is_valid()]
        )

    @property
    def has_sqrt(self) -> bool:
        return self.localization is None or self.localization.has_sqrt

    @property
    def control_size(self) -> int:
        return self.size * (1 if self.localization is None else self.localization.control_size)

    @property
    def _patterns(self) -> PyTree:
        """The anomalies, scaled so that their products sum to the covariance."""
        anomalies = self._layout.cast(self.anomalies)
        if self.weights is None:
            return jax.tree.map(lambda x: x / (self.size - 1) ** 0.5, anomalies)
        weights = self.weights.astype(self._layout.dtype)
        shares = weights / jnp.maximum(1 - jnp.sum(weights**2), jnp.finfo(weights.dtype).eps)
        return jax.vmap(vectors.scale)(safe_sqrt(shares), anomalies)

    @property
    def _rows(self) -> Array:
        """The same as (N, n)."""
        return jax.vmap(ravel)(self._patterns)

    def _arguments(self) -> dict[str, Any]:
        """The anomalies themselves and not the members, since training may leave them with a mean."""
        localization = self.localization.field if isinstance(self.localization, Shared) else self.localization
        return super()._arguments() | {"localization": localization}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Ensemble":
        mean, anomalies = as_float_tree((arguments["mean"], arguments["anomalies"]), "The members")
        stacked = jax.tree.map(jnp.add, mean, anomalies)
        members = [row(stacked, i) for i in range(len(jax.tree.leaves(stacked)[0]))]
        checked = cls(members, localization=arguments["localization"], weights=arguments["weights"])
        weights = None if arguments["weights"] is None else as_float(arguments["weights"], "The weights")
        return replace(checked, mean=mean, anomalies=anomalies, weights=weights)

    def _own_layout(self) -> Layout:
        return Layout.of(self.mean)

    def _bind(self, layout: Layout) -> Self:
        bound = super()._bind(layout)
        mean, anomalies, weights = layout.cast((self.mean, self.anomalies, self.weights))
        localization = self.localization and self.localization._bind(layout)
        return replace(bound, mean=mean, anomalies=anomalies, weights=weights, localization=localization)

    def _made_for(self) -> Iterator[MadeFor]:
        if self.localization is not None:
            yield from (about._replace(units=()) for about in self.localization._made_for())

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        if self.localization is None:
            return EnsembleForm(self._rows.T, None)
        localization = self.localization._pointwise(approximate=False)
        return None if localization is None else EnsembleForm(self._rows.T, localization)

    @property
    def _is_pairwise(self) -> bool:
        return self.localization is not None and self.localization._is_pairwise

    @property
    def _work(self) -> int:
        return super()._work if self.localization is None else self.size * self.localization._work


def _overlaps(patterns: PyTree, state: PyTree) -> Array:
    parts = jax.tree.map(lambda x, y: jnp.tensordot(x, y, y.ndim, precision="highest"), patterns, state)
    return jax.tree.reduce(jnp.add, parts)


def _combined(weights: Array, patterns: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1, precision="highest"), patterns)


def _summed(a: PyTree, b: PyTree) -> PyTree:
    """The products, summed over the members."""
    return jax.tree.map(lambda x, y: jnp.sum(x * y, axis=0), a, b)


def centered(members: PyTree, weights: Array | None = None) -> tuple[PyTree, PyTree]:
    """The mean along the first axis, and the anomalies."""
    mean = jax.tree.map(lambda x: jnp.average(x, 0, None if weights is None else weights.astype(x.dtype)), members)
    return mean, jax.tree.map(jnp.subtract, members, mean)


def warn_unless_correlation(localization: Any) -> None:
    std = localization.std if isinstance(localization, KernelCovariance) else 1
    if not is_traced(std) and np.any(np.asarray(std) != 1):
        warn("The localization has a std other than 1, which rescales the ensemble's spread. Leave its std out.")


def as_localization(localization: Any, layout: Layout) -> Covariance:
    if not isinstance(localization, Covariance):
        raise InputError(
            f"The localization must be a Covariance, not {type(localization).__name__}. Give a correlation such as "
            "covariances.Stationary(grid, kernels.GaspariCohn(half_width)), or a matrix in covariances.Dense."
        )
    try:
        return localization._bind(layout)
    except InputError:
        return Shared(localization)._bind(layout)
