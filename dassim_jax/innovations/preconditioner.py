"""A sparse approximation of the inverse of HBHᵀ + R, from B between each observation and a few near ones."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import row
from dassim_jax._tracing import is_own
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.pointwise import cross_block
from dassim_jax.grids.local import neighbors_of
from dassim_jax.innovations import limits
from dassim_jax.innovations.stencils import linearized_stencil
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem
from dassim_jax.solvers.sparse_inverse import InSingle, SparseInverse

_SINGLE_SIGNAL = 1e3
"""Beyond this ratio of B's variance to R's, single precision would lose what tells neighbors apart."""


def can_precondition(problem: Problem) -> bool:
    """Whether every observation has neighbors, and a place at which B can be evaluated."""
    if linearized_stencil(problem) is None or pointwise_form(problem.covariance, approximate=True) is None:
        return False
    return all(neighbors_of(group.operator).shape[1] for group in problem.observations)


def sparse_inverse(
    problem: Problem, group: Observations, scale: Array, increment: PyTree | None = None
) -> SparseInverse | None:
    """Approximates (D HBHᵀ D + I)⁻¹ for one type of observation, with D = diag(scale), where that is possible.

    The problem's transform is linearized at the increment, or at the background.
    """
    covariance = problem.covariance
    stencil = linearized_stencil(problem, increment, [group])
    form = None if stencil is None else pointwise_form(covariance, approximate=True)
    if covariance is None or stencil is None or form is None:
        return None
    features = form.features(stencil.places)
    scale = scale * stencil.slope
    neighbors = neighbors_of(group.operator)

    def block(placed: PyTree, columns: Array) -> Array:
        near, factors = row((placed, scale), columns)
        return cross_block(form, near, near) * factors[:, None] * factors

    def entries(columns: Array) -> Array:
        return block(features, columns).astype(scale.dtype)

    def single_entries(columns: Array) -> Array:
        found = block(jax.tree.map(_placed_in_single, features, is_leaf=_has_position), columns)
        return jnp.where(jnp.isnan(found), 0, found).astype("float32")

    if len(scale) < limits.SINGLE_PRECISION_FROM or covariance._is_pairwise:
        return SparseInverse(entries, neighbors)
    if scale.dtype == "float32":
        return SparseInverse(single_entries, neighbors)
    is_mild = jnp.all(~(scale**2 * form.between(features, features) > _SINGLE_SIGNAL))
    return SparseInverse(entries, neighbors, InSingle(single_entries, is_mild))


def _has_position(features: Any) -> bool:
    """Whether these are the features of a built-in kernel, which are named tuples that start with the position."""
    return isinstance(features, tuple) and is_own(features) and hasattr(features, "position")


def _placed_in_single(features: Any) -> Any:
    """A kernel is evaluated in the positions' precision. The stds keep theirs, so they may be in any units."""
    if not _has_position(features):
        return features
    return features._replace(position=jax.tree.map(lambda x: x.astype("float32"), features.position))
