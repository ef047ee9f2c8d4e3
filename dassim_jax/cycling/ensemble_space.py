"""The analysis as combinations of the members, for the whole state or for each place."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dassim_jax._arrays import matmul, row, safe_sqrt
from dassim_jax._blocks import by_rows, map_blocks
from dassim_jax._derivatives import linearize
from dassim_jax._layout import Layout, ravel
from dassim_jax._sharding import whole_lines
from dassim_jax.covariances import Covariance, Ensemble
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.pointwise import entry_features
from dassim_jax.covariances.shared import Shared
from dassim_jax.cycling.members import recombined
from dassim_jax.cycling.transforms import quick_transform_and_fits, transform_and_fits
from dassim_jax.grids.stencil import Stencil
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.methods.geometry import Geometry, strongest
from dassim_jax.problem import Problem, layout_of, penalty_of

Combine = Callable[[Array, Array], Array]

_MANY_PLACES = 4096
"""From here on, the time that the quick transform saves is worth compiling both."""


def combined(
    problem: Problem, signal: Float[Array, "N m"], targets: Float[Array, "c m"], combine: Combine, neighbors: int
) -> PyTree:
    """New members less the background, whose weights on the anomalies are `combine(T, fits)`.

    With Y the whitened `signal` of each anomaly and A = I + YYᵀ / (N − 1), T is A^(−½). Each row of `fits` holds the
    weights A⁻¹Y t / (N − 1) of the increment for the innovation t in that row of `targets`.
    """
    ensemble = problem.covariance
    assert isinstance(ensemble, Ensemble)
    scale, signal, targets = (ensemble.size - 1) ** -0.5, whole_lines(signal, 0), whole_lines(targets, 0)

    def weights(signal: Array, targets: Array, solve: Callable = transform_and_fits) -> Array:
        transform, fits = solve(scale * signal, targets)
        return combine(transform, scale * fits)

    if ensemble.localization is None or not signal.shape[1]:
        return recombined(weights(signal, targets), ensemble.anomalies)
    nearby = _nearby(problem, ensemble.localization, min(neighbors, signal.shape[1]))
    places, count = nearby.chosen.shape
    is_costly = places >= _MANY_PLACES and count >= 2 * ensemble.size
    solve = quick_transform_and_fits if is_costly else transform_and_fits
    # With each observation's numbers side by side, a place gathers whole rows.
    by_observation = by_rows(jnp.vstack([signal, targets]).T)

    def one_place(place: tuple[Array, PyTree, Array]) -> Array:
        chosen, own, anomalies = place
        root = jnp.where(chosen >= 0, safe_sqrt(nearby.taper(own, chosen)), 0)
        local_signal, local_targets = jnp.split(root * by_observation[chosen].T, [ensemble.size])
        return matmul(weights(local_signal, local_targets, solve), anomalies)

    def all_places(anomalies: Array) -> Array:
        width = 4 * ensemble.size * (ensemble.size + count)
        return map_blocks(jax.vmap(one_place), (nearby.chosen, nearby.own, anomalies), width)

    return _by_place(all_places, ensemble.anomalies, places)


def _by_place(function: Callable[[Array], Array], members: PyTree, places: int) -> PyTree:
    """Apply a function to the members as (places, N, fields). Variables that share the places are never joined flat."""
    leaves, structure = jax.tree.flatten(members)
    if any(math.prod(leaf.shape[1:]) % places for leaf in leaves):
        unravel = Layout.of(row(members, 0)).unravel
        return jax.vmap(unravel)(_by_place(function, jax.vmap(ravel)(members), places))
    parts = [whole_lines(jnp.moveaxis(leaf.reshape(len(leaf), -1, places), 2, 0), 1) for leaf in leaves]
    results = jnp.split(function(jnp.concatenate(parts, axis=2)), np.cumsum([x.shape[2] for x in parts])[:-1], axis=2)
    return structure.unflatten(
        jnp.moveaxis(x, 0, 2).reshape(leaf.shape) for x, leaf in zip(results, leaves, strict=True)
    )


class _Nearby(NamedTuple):
    """The observations that each place is analyzed with."""

    chosen: Array
    """(places, count) indices, with −1 for none."""
    own: PyTree
    """What `taper` needs to know of each place, along a first axis."""
    taper: Callable[[PyTree, Array], Array]
    """From one place's rows of `own` and `chosen`: the localization between it and those observations."""


def _nearby(problem: Problem, localization: Covariance, count: int) -> _Nearby:
    """For each place, its nearest observations and the localization between it and them.

    Levels and variables that share a localization share their places.
    """
    penalty, layout = penalty_of(problem), layout_of(problem)
    field = localization.field if isinstance(localization, Shared) and localization.covers_state else localization
    size, used = field._layout.size, jnp.concatenate([misfit.used for misfit in penalty.misfits])
    stencil, is_diagonal = joint_stencil(problem), all(x.whitener.scale is not None for x in penalty.misfits)
    if stencil is not None and is_diagonal:
        stencil = Stencil(stencil.indices % size, stencil.weights)
        form = pointwise_form(field)
        geometry = Geometry.within(field, stencil, in_any_unit=True)
        if form is not None and geometry is not None:
            everything = jnp.broadcast_to(jnp.arange(count), (size, count))
            chosen = everything if count == len(used) else geometry.nearest(used, count, None)
            targets = entry_features(form, jnp.arange(size)[:, None], layout.dtype)
            sources = form.features(stencil)
            return _Nearby(chosen, targets, lambda own, chosen: form.between(own, row(sources, chosen)))
    assert isinstance(problem.covariance, Ensemble)
    adjoint, product = linearize(penalty.residual, layout.zeros())[2], field._flat_product()
    std = safe_sqrt(jnp.sum(problem.covariance._rows**2, axis=0))

    def column(j: Array) -> Array:
        """The mean localization from the entries that an observation depends on. One that has none acts everywhere."""
        shares = jnp.abs(ravel(adjoint(jax.nn.one_hot(j, len(used), dtype=layout.dtype)))) * std
        shares, total = shares.reshape(-1, size).sum(axis=0), jnp.sum(shares)
        return jnp.where(total > 0, product(shares) / jnp.where(total > 0, total, 1), 1)

    chosen, tapers = strongest(column, used.astype(layout.dtype), size, count, field._work + layout.size)
    return _Nearby(chosen, tapers, lambda own, _: own)
