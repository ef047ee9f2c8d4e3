"""The `Pointwise` forms of covariances that are made of others. Each exists only where the parts have theirs."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dassim_jax._arrays import row
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.grids.stencil import Stencil, split_stencil


class SumForm(Pointwise):
    """The sum of the parts. The first part that has coordinates says which places are near."""

    parts: tuple[Pointwise, ...]

    def features(self, stencil: Stencil) -> list[PyTree]:
        return [part.features(stencil) for part in self.parts]

    def between(self, a: PyTree, b: PyTree) -> Array:
        terms = [part.between(x, y) for part, x, y in zip(self.parts, a, b, strict=True)]
        return functools.reduce(jnp.add, terms)

    def coordinates(self, features: PyTree) -> Array | None:
        return _first(part.coordinates(own) for part, own in zip(self.parts, features, strict=True))

    @property
    def _is_exact(self) -> bool:
        return all(part._is_exact for part in self.parts)

    def _metric_coordinates(self, features: PyTree) -> Array | None:
        return _first(part._metric_coordinates(own) for part, own in zip(self.parts, features, strict=True))

    def _within_reach(self, features: PyTree) -> list[Array] | None:
        sets = []
        for part, own in zip(self.parts, features, strict=True):
            found = part._within_reach(own)
            if found is None:
                return None
            sets += found
        return sets


class _Wrapping(Pointwise):
    """A form that has the features and the geometry of another, unless a subclass changes them."""

    inner: Pointwise

    def features(self, stencil: Stencil) -> PyTree:
        return self.inner.features(stencil)

    def between(self, a: PyTree, b: PyTree) -> Array:
        return self.inner.between(a, b)

    def coordinates(self, features: PyTree) -> Array | None:
        return self.inner.coordinates(features)

    @property
    def _is_exact(self) -> bool:
        return self.inner._is_exact

    def _metric_coordinates(self, features: PyTree) -> Array | None:
        return self.inner._metric_coordinates(features)

    def _within_reach(self, features: PyTree) -> list[Array] | None:
        return self.inner._within_reach(features)


class ScaledForm(_Wrapping):
    """Another form times a number."""

    factor: Array

    def between(self, a: PyTree, b: PyTree) -> Array:
        return self.factor * self.inner.between(a, b)


class SharedForm(_Wrapping):
    """One field's form for every level and variable: entry i of the state lies at entry i mod `size` of the field."""

    size: int = eqx.field(static=True)

    def features(self, stencil: Stencil) -> PyTree:
        return self.inner.features(Stencil(stencil.indices % self.size, stencil.weights))


class EnsembleForm(Pointwise):
    """The products of the members' anomalies, summed, times the localization if there is one."""

    patterns: Float[Array, "n members"]
    """The anomalies at each entry, scaled so that their products sum to the covariance."""
    localization: Pointwise | None

    def features(self, stencil: Stencil) -> tuple[Array, PyTree]:
        anomalies = jnp.sum(stencil.weights[..., None] * row(self.patterns, stencil.indices), axis=-2)
        if self.localization is None:
            return anomalies, ()
        return anomalies, self.localization.features(stencil)

    def between(self, a: PyTree, b: PyTree) -> Array:
        product = jnp.sum(a[0] * b[0], axis=-1)
        if self.localization is None:
            return product
        return product * self.localization.between(a[1], b[1])

    def coordinates(self, features: PyTree) -> Array | None:
        if self.localization is None:
            return None
        return self.localization.coordinates(features[1])

    @property
    def _is_exact(self) -> bool:
        return self.localization is None or self.localization._is_exact

    def _metric_coordinates(self, features: PyTree) -> Array | None:
        if self.localization is None:
            return None
        return self.localization._metric_coordinates(features[1])


class _BlockFeatures(NamedTuple):
    """Places in a state that is divided into blocks."""

    own: list[PyTree]
    """Each block's features of all the places."""
    touches: list[Array]
    """For each block, whether a place has any weight in it."""
    owner: Array
    """The number of the block that each place's first entry lies in."""


class BlocksForm(Pointwise):
    """Independent blocks that follow each other in the flattened state."""

    parts: tuple[Pointwise, ...]
    edges: tuple[int, ...] = eqx.field(static=True)
    """Where each block starts, and where the last one ends."""

    def features(self, stencil: Stencil) -> _BlockFeatures:
        stencils = split_stencil(stencil, self.edges)
        own = [part.features(within) for part, within in zip(self.parts, stencils, strict=True)]
        touches = [jnp.any(within.weights != 0, axis=-1) for within in stencils]
        later_starts = jnp.array(self.edges[1:-1], stencil.indices.dtype)
        owner = jnp.sum(stencil.indices[..., :1] >= later_starts, axis=-1)
        return _BlockFeatures(own, touches, owner)

    def between(self, a: _BlockFeatures, b: _BlockFeatures) -> Array:
        terms = [
            jnp.where(a.touches[i] & b.touches[i], part.between(a.own[i], b.own[i]), 0)
            for i, part in enumerate(self.parts)
        ]
        return functools.reduce(jnp.add, terms)

    def coordinates(self, features: _BlockFeatures) -> Array | None:
        found = [part.coordinates(own) for part, own in zip(self.parts, features.own, strict=True)]
        return _set_apart(found, features.owner)

    @property
    def _is_exact(self) -> bool:
        return all(part._is_exact for part in self.parts)

    def _metric_coordinates(self, features: _BlockFeatures) -> Array | None:
        found = []
        for part, own in zip(self.parts, features.own, strict=True):
            metric = part._metric_coordinates(own)
            if metric is None and part.coordinates(own) is not None:
                return None  # This block has places, in units that are not known.
            found.append(metric)
        return _set_apart(found, features.owner)

    def _within_reach(self, features: _BlockFeatures) -> list[Array] | None:
        found = [part._within_reach(own) or [] for part, own in zip(self.parts, features.own, strict=True)]
        if any(len(sets) != 1 for sets in found):
            return None
        return [_in_own_block({i: sets[0] for i, sets in enumerate(found)}, features.owner)]


def _set_apart(by_block: list[Array | None], owner: Array) -> Array | None:
    """Each place's coordinates in its own block, with one more axis that sets the blocks far apart."""
    known = {i: coordinates for i, coordinates in enumerate(by_block) if coordinates is not None}
    if not known:
        return None
    coordinates = _in_own_block(known, owner)
    gap = 4 * jnp.max(jnp.abs(coordinates), initial=0)
    return jnp.column_stack([coordinates, gap * owner])


def _in_own_block(by_block: dict[int, Array], owner: Array) -> Array:
    """Each place's coordinates in the block that it lies in, padded with zeros to the most dimensions."""
    dimensions = max(own.shape[1] for own in by_block.values())
    coordinates = jnp.zeros((len(owner), dimensions), jnp.result_type(*by_block.values()))
    for i, own in by_block.items():
        coordinates = coordinates.at[:, : own.shape[1]].add(jnp.where(owner[:, None] == i, own, 0))
    return coordinates


def _first(candidates: Iterator[Array | None]) -> Array | None:
    return next((candidate for candidate in candidates if candidate is not None), None)
