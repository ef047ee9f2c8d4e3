"""Covariances that are made of others: what they share, and the sums and multiples that arithmetic builds."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import every, replace, safe_sqrt
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float, require_not_negative
from dassim_jax._layout import Layout
from dassim_jax.covariances.covariance import Covariance, Shortcut, VarianceKind, require_covariance
from dassim_jax.covariances.factors import Whitener
from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil
from dassim_jax.solvers import vectors


class Composite(Covariance):
    """Its control vector is those of the covariances among its fields, one after the other."""

    def is_valid(self) -> Array:
        return every(part.is_valid() for part in self._parts)

    def coarsened(self, factor: float) -> Self:
        return self._map_parts(lambda part: part.coarsened(factor))

    @property
    def has_sqrt(self) -> bool:
        return all(part.has_sqrt for part in self._parts)

    @property
    def control_size(self) -> int:
        return sum(part.control_size for part in self._parts)

    @property
    def _parts(self) -> list[Covariance]:
        return list(filter(self._is_part, jax.tree.leaves(self, is_leaf=self._is_part)))

    def _is_part(self, node: object) -> bool:
        return node is not self and isinstance(node, Covariance)

    def _map_parts(self, function: Callable[[Covariance], Covariance]) -> Self:
        return jax.tree.map(lambda x: function(x) if self._is_part(x) else x, self, is_leaf=self._is_part)

    def _leaves(self) -> Iterator[Covariance]:
        return (leaf for part in self._parts for leaf in part._leaves())

    def _divide(self, control: Array) -> list[Array]:
        return jnp.split(control, list(itertools.accumulate(part.control_size for part in self._parts))[:-1])

    def _roots(self) -> Callable[[Array], list[PyTree]]:
        """Apply each part's L to its own stretch of the control vector."""
        roots = [part.as_sqrt() for part in self._parts]
        return lambda control: [root(piece) for root, piece in zip(roots, self._divide(control), strict=True)]

    def _refine(self, fine: Covariance, control: Array) -> Array:
        assert isinstance(fine, Composite)
        parts = zip(self._parts, fine._parts, self._divide(control), strict=True)
        return jnp.concatenate([part._refine(other, piece) for part, other, piece in parts])


class Combination(Composite):
    """Each entry is a sum of the parts' entries, so whatever can be had of all the parts can be had of the whole."""

    def _with_sites(self) -> Self:
        return self._map_parts(lambda part: part._with_sites())

    @property
    def _variance_kind(self) -> VarianceKind:
        return max(part._variance_kind for part in self._parts)

    @property
    def _has_exact_sites(self) -> bool:
        return all(part._has_exact_sites for part in self._parts)

    @property
    def _is_pairwise(self) -> bool:
        return self._has_exact_sites and any(part._is_pairwise for part in self._parts)


class Sum(Combination):
    """The covariance of a sum of independent errors, also written `a + b`."""

    parts: tuple[Covariance, ...]

    def __init__(self, *parts: Covariance):
        self.parts = tuple(require_covariance(part, "Each term of a sum") for part in parts)

    def as_product(self) -> Function:
        products = [part.as_product() for part in self._parts]
        return lambda state: _total(product(state) for product in products)

    def as_sqrt(self) -> Function:
        roots = self._roots()
        return lambda control: _total(roots(control))

    def variance(self) -> PyTree:
        return _total(part.variance() for part in self._parts)

    def to_dense(self) -> Array:
        return _total(part.to_dense() for part in self._parts)

    @property
    def _is_stored(self) -> bool:
        return all(part._is_stored for part in self.parts)

    @property
    def _parts(self) -> list[Covariance]:
        layout = self._bound or self._own_layout()
        return [part._bind(layout) if layout else part for part in self.parts]

    def _own_layout(self) -> Layout | None:
        layouts = [layout for part in self.parts if (layout := part._bound or part._own_layout())]
        return max(layouts, key=lambda layout: sum(map(len, layout.shapes)), default=None)

    def _bind(self, layout: Layout) -> Self:
        return replace(self, parts=tuple(part._bind(layout) for part in self.parts), _bound=layout)

    def _sites(self, indices: Array, weights: Array) -> PyTree | None:
        sites = [part._sites(indices, weights) for part in self._parts]
        return None if any(site is None for site in sites) else sites

    def _between(self, a: PyTree, b: PyTree) -> Array:
        return _total(part._between(x, y) for part, x, y in zip(self._parts, a, b, strict=True))

    def _places(self, sites: PyTree, physical: bool = False) -> Array | None:
        found = (part._places(own, physical) for part, own in zip(self._parts, sites, strict=True))
        return next((places for places in found if places is not None), None)

    def _within_reach(self, sites: PyTree) -> list[Array] | None:
        found = [part._within_reach(own) for part, own in zip(self._parts, sites, strict=True)]
        return [places for own in found for places in own or []] if all(found) else None

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        return Shortcut.total([part._interpolated(stencil) for part in self._parts])


class Scaled(Combination):
    """A covariance times a number, also written `factor * covariance`. The factor multiplies variances."""

    covariance: Covariance
    factor: Array

    def __init__(self, covariance: Covariance, factor: ArrayLike):
        self.covariance = require_covariance(covariance, "What is scaled")
        self.factor = as_float(factor, "A covariance's factor")
        if self.factor.ndim:
            raise InputError("A covariance's factor must be one number. For a map of them, use `std` or Mapped.")
        require_not_negative(self.factor, "A covariance's factor")

    def as_product(self) -> Function:
        product = self.covariance.as_product()
        return lambda state: vectors.scale(self._factor, product(state))

    def as_sqrt(self) -> Function:
        root = self.covariance.as_sqrt()
        return lambda control: vectors.scale(safe_sqrt(self._factor), root(control))

    def variance(self) -> PyTree:
        return vectors.scale(self._factor, self.covariance.variance())

    def to_dense(self) -> Array:
        return self._factor * self.covariance.to_dense()

    def _whitener(self, mask: Array) -> Whitener:
        inner, gain = self.covariance._whitener(mask), self._factor**-0.5
        log_det = inner.log_det + jnp.sum(mask) * jnp.log(self._factor)
        return Whitener(lambda x: gain * inner.apply(x), log_det, None if inner.scale is None else gain * inner.scale)

    def is_valid(self) -> Array:
        return self.covariance.is_valid() & (self.factor >= 0)

    @property
    def _is_stored(self) -> bool:
        return self.covariance._is_stored

    @property
    def _factor(self) -> Array:
        return self.factor.astype(self._layout.dtype)

    def _own_layout(self) -> Layout | None:
        return self.covariance._bound or self.covariance._own_layout()

    def _bind(self, layout: Layout) -> Self:
        return replace(self, covariance=self.covariance._bind(layout), _bound=layout)

    def _sites(self, indices: Array, weights: Array) -> PyTree | None:
        return self.covariance._sites(indices, weights)

    def _between(self, a: PyTree, b: PyTree) -> Array:
        return self._factor * self.covariance._between(a, b)

    def _places(self, sites: PyTree, physical: bool = False) -> Array | None:
        return self.covariance._places(sites, physical)

    def _within_reach(self, sites: PyTree) -> list[Array] | None:
        return self.covariance._within_reach(sites)

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        return self.covariance._interpolated(stencil._replace(weights=safe_sqrt(self._factor) * stencil.weights))


def _total(terms: Iterable[PyTree]) -> PyTree:
    return functools.reduce(vectors.add, terms)
