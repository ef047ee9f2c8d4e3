"""A cheaper product with S, which does most of CG's steps on a large grid. The true one corrects what it misses."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._tracing import Function, transpose
from dassim_jax.covariances import Covariance
from dassim_jax.grids.grid import Stencil
from dassim_jax.methods.observation_space import ObservationSpace
from dassim_jax.methods.stencils import can_precondition, joint_stencil
from dassim_jax.solvers.cg import Rough

_LARGE = 2**18
"""From this many unknowns, the time saved is worth a second product to compile."""

_LEAST_ERROR = 5e-5
"""Splines and single precision both err by up to about this share of the variance."""


def rough_system(space: ObservationSpace) -> Rough | None:
    """S from a coarse grid where B has such a form, or else in single precision."""
    problem, covariance, layout = space.problem, space.covariance, space.layout
    scales = [misfit.whitener.scale for misfit in space.penalty.misfits if misfit.whitener.scale is not None]
    if layout.size < max(_LARGE, 4 * space.size) or covariance._is_pairwise or len(scales) < len(problem.observations):
        return None
    # Without a preconditioner, a restart costs CG more than it saves.
    if (stencil := joint_stencil(problem)) is None or not can_precondition(problem):
        return None
    scale, sites = space.gain * space.penalty.join(scales), covariance._sites(*stencil)
    single = Stencil(stencil.indices, stencil.weights.astype("float32"))
    lowered = covariance._bind(layout.with_dtype(single.weights.dtype))
    found = lowered._interpolated(single)
    if found is None and layout.dtype == single.weights.dtype:
        return None
    product, error = found or (_through_state(lowered, single), 0.0)

    def matvec(b: Array) -> Array:
        return b + scale * product((scale * b).astype("float32"))

    signal = jnp.sum(scale**2 * covariance._between(sites, sites)) / jnp.maximum(jnp.count_nonzero(scale), 1)
    return Rough(matvec, jnp.maximum(error, _LEAST_ERROR) * (1 + signal))


def _through_state(covariance: Covariance, stencil: Stencil) -> Function:
    product, layout = covariance._flat_product(), covariance.layout
    adjoint = transpose(stencil.apply, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    return lambda vector: stencil.apply(product(adjoint(vector)))
