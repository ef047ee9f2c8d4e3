"""What follows from knowing where the observations are: their stencils, and a preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax.covariances.pairwise import cross_block
from dassim_jax.grids import Interpolator
from dassim_jax.grids.grid import Stencil
from dassim_jax.operators import Entries
from dassim_jax.problem import Problem
from dassim_jax.solvers.sparse_inverse import SparseInverse


def state_stencil(problem: Problem, operator: Any) -> Stencil | None:
    """An operator's stencil with indices into the whole flattened state, if it is an interpolation."""
    if type(operator) not in (Interpolator, Entries) or problem.transform is not None:
        return None
    layout = problem._layout
    if type(operator) is Entries:
        return Stencil(operator.indices[:, None], jnp.ones((len(operator.indices), 1), layout.dtype))
    leaf = operator.field(layout.treedef.unflatten(range(len(layout.shapes))))
    if layout.shapes[leaf] != operator.grid.shape:
        return None
    start = sum(int(np.prod(shape)) for shape in layout.shapes[:leaf])
    indices, weights = operator.stencil()
    inside = operator.grid.contains(operator.points)[:, None]
    return Stencil(indices + start, jnp.where(inside, weights, 0).astype(layout.dtype))


def joint_stencil(problem: Problem) -> Stencil | None:
    """All the observations' stencils in one, if there are some and all have one."""
    stencils = [stencil for group in problem.observations if (stencil := state_stencil(problem, group.operator))]
    if len(stencils) < len(problem.observations) or not sum(len(stencil.indices) for stencil in stencils):
        return None
    width = max(stencil.indices.shape[1] for stencil in stencils)

    def join(*parts: Array) -> Array:
        return jnp.concatenate([jnp.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

    return jax.tree.map(join, *stencils)


def can_precondition(problem: Problem) -> bool:
    """Whether every observation has neighbors, and a position at which B can be evaluated."""
    stencil, covariance = joint_stencil(problem), problem.covariance
    if stencil is None or covariance is None or covariance._sites(*stencil) is None:
        return False
    return all(getattr(group.operator, "neighbors").shape[1] for group in problem.observations)  # noqa: B009


def sparse_inverse(problem: Problem, operator: Any, scale: Array) -> SparseInverse | None:
    """Approximates (D HBHᵀ D + I)⁻¹ for one type of observation, with D = diag(scale), where that is possible."""
    stencil, covariance = state_stencil(problem, operator), problem.covariance
    if stencil is None or covariance is None or not len(scale) or (sites := covariance._sites(*stencil)) is None:
        return None

    def entries(columns: Array) -> Array:
        near, factors = jax.tree.map(lambda leaf: leaf[columns], (sites, scale))
        return cross_block(covariance, near, near) * factors[:, None] * factors

    return SparseInverse(entries, jnp.ones_like(scale), operator.neighbors)
