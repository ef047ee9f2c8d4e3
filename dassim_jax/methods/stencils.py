"""What follows from knowing where the observations are: their stencils, and a preconditioner."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._blocks import map_blocks
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.pairwise import cross_block, entry_sites
from dassim_jax.grids import Interpolator
from dassim_jax.grids.stencil import Stencil
from dassim_jax.grids.variables import pick
from dassim_jax.operators import Entries
from dassim_jax.operators.observed import Sampled
from dassim_jax.problem import Problem
from dassim_jax.solvers import vectors
from dassim_jax.solvers.sparse_inverse import SparseInverse

_MANY = 2**13
"""From this many observations of a grid, the preconditioner is built in single precision, in half the time."""

_SINGLE_SIGNAL = 1e3
"""Beyond this ratio of B's variance to R's, single precision would lose what tells neighbors apart."""


def state_stencil(problem: Problem, operator: Any) -> Stencil | None:
    """An operator's stencil with indices into the whole flattened state, if it is a fixed interpolation."""
    if type(operator) not in (Interpolator, Entries, Sampled) or problem.transform is not None:
        return None
    layout = problem._layout
    if type(operator) is Entries:
        return Stencil(operator.indices[:, None], jnp.ones((len(operator.indices), 1), layout.dtype))
    leaves = layout.treedef.unflatten(range(len(layout.shapes)))
    if type(operator) is Sampled and operator.variable == "p":
        return None
    leaf = pick(leaves, operator.variable)
    if (found := operator._stencil(layout.shapes[leaf])) is None:
        return None
    start = sum(int(np.prod(shape)) for shape in layout.shapes[:leaf])
    return Stencil(found.indices + start, found.weights.astype(layout.dtype))


def joint_stencil(problem: Problem) -> Stencil | None:
    """All the observations' stencils in one, if there are some and all have one."""
    stencils = [stencil for group in problem.observations if (stencil := state_stencil(problem, group.operator))]
    if len(stencils) < len(problem.observations) or not sum(len(stencil.indices) for stencil in stencils):
        return None
    width = max(stencil.indices.shape[1] for stencil in stencils)

    def join(*parts: Array) -> Array:
        return jnp.concatenate([jnp.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

    return jax.tree.map(join, *stencils)


def stencil_block(covariance: Covariance, rows: Stencil, columns: Stencil) -> Array:
    """The covariances between two lists of weighted sums of entries, such as a block of HBHᵀ."""
    nodes = entry_sites(covariance, columns.indices.T.ravel())

    def some_rows(rows: Stencil) -> Array:
        halves = interpolated_rows(covariance, rows.indices.T.ravel(), columns, nodes)
        return _weighted_sum(rows.weights.T[..., None], jnp.split(halves, rows.indices.shape[1]))

    return map_blocks(some_rows, rows, rows.indices.shape[1] * columns.indices.size)


def interpolated_rows(covariance: Covariance, indices: Array, stencil: Stencil, nodes: PyTree) -> Array:
    """These rows of B Hᵀ, given the sites of H's nodes."""
    return interpolate(stencil, cross_block(covariance, entry_sites(covariance, indices), nodes))


def interpolate(stencil: Stencil, at_nodes: Array) -> Array:
    """Apply H along the last axis, which follows `stencil.indices.T.ravel()`."""
    return _weighted_sum(stencil.weights.T, jnp.split(at_nodes, stencil.weights.shape[1], axis=-1))


def _weighted_sum(weights: Array, parts: list[Array]) -> Array:
    """Spelling the sum out lets the compiler fuse it with the kernel."""
    return functools.reduce(jnp.add, [share * part for share, part in zip(weights, parts, strict=True)])


def can_precondition(problem: Problem) -> bool:
    """Whether every observation has neighbors, and a position at which B can be evaluated."""
    stencil, covariance = joint_stencil(problem), problem.covariance
    if stencil is None or covariance is None or covariance._with_sites()._sites(*stencil) is None:
        return False
    return all(getattr(group.operator, "_neighbors").shape[1] for group in problem.observations)  # noqa: B009


def sparse_inverse(problem: Problem, operator: Any, scale: Array) -> SparseInverse | None:
    """Approximates (D HBHᵀ D + I)⁻¹ for one type of observation, with D = diag(scale), where that is possible."""
    stencil, covariance = state_stencil(problem, operator), problem.covariance and problem.covariance._with_sites()
    if stencil is None or covariance is None or not len(scale) or (sites := covariance._sites(*stencil)) is None:
        return None

    def build(is_single: bool) -> SparseInverse:
        placed = jax.tree.map(_placed_in_single, sites, is_leaf=_has_position) if is_single else sites

        def entries(columns: Array) -> Array:
            near, factors = jax.tree.map(lambda leaf: leaf[columns], (placed, scale))
            block = cross_block(covariance, near, near) * factors[:, None] * factors
            return jnp.where(jnp.isnan(block), 0, block).astype("float32") if is_single else block

        return SparseInverse(entries, operator._neighbors)

    if len(scale) < _MANY or covariance._is_pairwise:
        return build(False)
    if scale.dtype == "float32":
        return build(True)
    is_mild = jnp.all(~(scale**2 * covariance._between(sites, sites) > _SINGLE_SIGNAL))
    return jax.lax.cond(is_mild, lambda: build(True), lambda: vectors.cast(build(False), jnp.dtype("float32")))


def _has_position(sites: Any) -> bool:
    return hasattr(sites, "position")


def _placed_in_single(sites: Any) -> Any:
    """A kernel is evaluated in the positions' precision. The stds keep theirs, so they may be in any units."""
    if not _has_position(sites):
        return sites
    return sites._replace(position=jax.tree.map(lambda x: x.astype("float32"), sites.position))
