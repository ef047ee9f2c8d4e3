"""Cheaper products with S, which do most of CG's steps on a large grid. The plain one checks what they find."""

from typing import Any

import jax
import jax.numpy as jnp

from dassim_jax._arrays import for_any
from dassim_jax._derivatives import Function, transpose
from dassim_jax._sharding import device_count
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.shortcut import Shortcut
from dassim_jax.grids.stencil import Stencil
from dassim_jax.innovations import limits
from dassim_jax.innovations.near_signal import NearSignal
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.innovations.preconditioner import can_precondition
from dassim_jax.solvers.cg import Rough

_LEAST_ERROR = 5e-5
"""Splines and single precision both err by up to about this share of the variance."""


def products(space: ObservationSpace) -> tuple[Function, Rough | None]:
    """The fastest exact product with S, and a rough one: from a coarse grid where B has that, in single precision."""
    problem, covariance, layout = space.problem, space.covariance, space.layout
    scales = [misfit.whitener.scale for misfit in space.penalty.misfits if misfit.whitener.scale is not None]
    is_large = layout.size >= max(limits.SHORTCUT_FROM, 4 * space.size) and device_count() == 1
    if covariance._is_pairwise:
        is_large = space.size > limits.STORED_LIMIT and space.signal._is_sparse
    if not is_large or len(scales) < len(problem.observations) or space.stencil is None:
        return space.matvec, None
    stencil = space.stencil.tangent
    scale = space.sqrt_weights * space.penalty.join(scales)

    def system(product: Function, dtype: Any) -> Function:
        return lambda b: b + scale * product((scale * b).astype(dtype))

    if covariance._is_pairwise:
        assert space.signal.form is not None
        near = NearSignal.of(space.signal.form, stencil)
        if near is None:
            return space.matvec, None
        overflows = for_any(~near.fits)
        return lambda b: jax.lax.cond(overflows, space.matvec, system(near.times, layout.dtype), b), None
    # Without a preconditioner, a restart costs CG more than it saves.
    if not can_precondition(problem):
        found = covariance._interpolated(stencil)
        return (system(found.product, layout.dtype) if found and found.error is None else space.matvec), None
    single = Stencil(stencil.indices, stencil.weights.astype("float32"))
    lowered = covariance._bind(layout.with_dtype(single.weights.dtype))
    if (found := lowered._interpolated(single)) is None and layout.dtype == single.weights.dtype:
        return space.matvec, None
    product, error = found or Shortcut(_through_state(lowered, single))
    if error is None and layout.dtype == single.weights.dtype:
        return system(product, layout.dtype), None
    form = pointwise_form(covariance, approximate=True)
    assert form is not None
    features = form.features(space.stencil.places)
    variance = space.stencil.slope**2 * form.between(features, features)
    signal = jnp.sum(scale**2 * variance) / jnp.maximum(jnp.sum(scale != 0, dtype=scale.dtype), 1)
    error = _LEAST_ERROR if error is None else jnp.maximum(error, _LEAST_ERROR)
    return space.matvec, Rough(system(product, "float32"), error * (1 + signal))


def _through_state(covariance: Covariance, stencil: Stencil) -> Function:
    product, layout = covariance._flat_product(), covariance._layout
    adjoint = transpose(stencil.apply, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    return lambda vector: stencil.apply(product(adjoint(vector)))
