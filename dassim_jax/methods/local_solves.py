"""The increment of local OI, for a problem that is linearized at another increment."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import row, sum_last
from dassim_jax._blocks import map_blocks
from dassim_jax._layout import ravel
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.pointwise import entry_features
from dassim_jax.errors import InputError
from dassim_jax.innovations.observation_space import ObservationSpace, background_covariance
from dassim_jax.innovations.signal import stencil_block
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.methods.geometry import NEEDS_POSITIONS, Geometry, strongest
from dassim_jax.neighbors.sets import LoneSets, NeighborSets, SharedSets
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of
from dassim_jax.solvers.elimination import solve_each


class _System(NamedTuple):
    """S b = d over all the observations. A last one of no weight fills the empty places, whose index is −1."""

    block: Callable[[Array, Array], Array]
    """S − I between two lists of observations."""
    nodes: int
    """How many entries of the state one observation draws on."""
    innovation: Array


def from_sites(problem: Problem, plan: NeighborSets, penalty: Penalty, increment: PyTree) -> PyTree:
    """Solve for each set's coefficients, and then spread those to its unknowns."""
    covariance, layout, stencil = background_covariance(problem), layout_of(problem), joint_stencil(problem)
    form = pointwise_form(covariance)
    assert stencil is not None
    assert form is not None
    sqrt_weights = jnp.sqrt(penalty.weights(increment) + jnp.finfo(layout.dtype).tiny)
    scale = jnp.append(sqrt_weights * penalty.join([misfit.whitener.scale for misfit in penalty.misfits]), 0)  # type: ignore

    def block(rows: Array, columns: Array) -> Array:
        return stencil_block(form, row(stencil, rows), row(stencil, columns)) * scale[rows, None] * scale[columns]

    system = _System(block, stencil.indices.shape[1], jnp.append(sqrt_weights * penalty.residual(layout.zeros()), 0))
    members, solved = _solve_lone(system, plan) if isinstance(plan, LoneSets) else _solve_shared(system, plan)
    coefficients = scale[members] * solved
    corners = [entry_features(form, x, layout.dtype) for x in stencil.indices.T]

    def some_targets(targets: tuple[Array, Array]) -> Array:
        entries, owner = targets
        own, chosen = entry_features(form, entries[:, None], layout.dtype), members[owner]
        terms = [stencil.weights[chosen, i] * form.between(own, row(x, chosen)) for i, x in enumerate(corners)]
        return sum_last(functools.reduce(jnp.add, terms) * coefficients[owner]).astype(layout.dtype)

    width = 4 * system.nodes * members.shape[1]
    return layout.unravel(map_blocks(some_targets, (jnp.arange(layout.size), plan.owner), width))


def _solve_lone(system: _System, plan: LoneSets) -> tuple[Array, Array]:
    """Each set's observations and its solution, as (sets, count). No matrix is kept."""
    members, count = jnp.asarray(plan.members), plan.members.shape[1]

    def some_sets(chosen: Array) -> Array:
        blocks = jax.vmap(system.block, out_axes=-1)(chosen, chosen)
        blocks += jnp.eye(count, dtype=blocks.dtype)[..., None]
        return solve_each(lambda *part: blocks[part], system.innovation[chosen.T]).T

    return members, map_blocks(some_sets, members, max(system.nodes**2, 8) * count**2)


def _solve_shared(system: _System, plan: SharedSets) -> tuple[Array, Array]:
    """The same, with each matrix gathered from blocks that are evaluated once."""
    (_, size, count), width, groups = plan.sets.shape, plan.groups.shape[1], jnp.asarray(plan.groups)
    store = map_blocks(jax.vmap(lambda pair: system.block(*groups[pair])), plan.pairs, (system.nodes * width) ** 2)
    store = (jnp.concatenate([store, store.mT]) if plan.blocks.shape[1] > 1 else store).ravel()

    def some_sets(batches: tuple[Array, Array, Array]) -> Array:
        chosen, identity = batches[0].reshape(-1, count).T, jnp.eye(count, dtype=store.dtype)[..., None]
        # With unsigned indices that are worked out beforehand, each entry takes little more than its two loads.
        blocks, sets, span = batches[1].astype("uint32"), batches[2].astype("uint32"), plan.blocks.shape[1]
        batch = jnp.repeat(jnp.arange(len(sets), dtype="uint32"), size)
        group, place = jnp.divmod(sets.reshape(-1, count).T, np.uint32(width))
        starts, first, group, place = jax.lax.optimization_barrier(
            (blocks.ravel() * width**2, (batch * span + group) * span, group, place)
        )

        def entries(rows: slice, columns: slice) -> Array:
            start = starts.at[first[rows, None] + group[columns]].get(mode="promise_in_bounds")
            found = store.at[start + place[rows, None] * width + place[columns]].get(mode="promise_in_bounds")
            return found + identity[rows, columns]

        return solve_each(entries, system.innovation[chosen]).T.reshape(-1, size, count)

    # The blocks of the loop are small enough to stay in the processor's cache.
    members = jax.vmap(lambda drawn_on, sets: groups[drawn_on[sets // width], sets % width])(plan.drawn_on, plan.sets)
    solved = map_blocks(some_sets, (members, plan.blocks, plan.sets), 8 * size * count**2)
    return members.reshape(-1, count), solved.reshape(-1, count)


def from_products(
    problem: Problem, neighbors: int, radius: Array | None, penalty: Penalty, increment: PyTree
) -> PyTree:
    """For any B, H and R: a dense S, and for each unknown the observations that alone would explain most of it."""
    space, geometry = ObservationSpace(problem, increment, penalty), None
    if radius is not None and (geometry := Geometry.of(problem)) is None:
        raise InputError(f"A radius needs positions. {NEEDS_POSITIONS} Or limit only the `neighbors`.")
    matrix, layout = space.dense(), space.layout

    def column(j: Array) -> Array:
        entries = ravel(space.spread(jax.nn.one_hot(j, space.size, dtype=layout.dtype)))
        if geometry is None or radius is None:
            return entries
        return jnp.where(jnp.sum((geometry.targets - geometry.sources[j]) ** 2, 1) <= radius**2, entries, 0)

    count = min(neighbors, space.size)
    chosen, cross = strongest(column, jnp.diag(matrix) ** -0.5, layout.size, count, space.covariance._work)

    def some_rows(rows: tuple[Array, Array]) -> Array:
        chosen, cross = rows[0].T, rows[1].T
        kept = (chosen >= 0) & (radius is None or cross != 0)
        identity = jnp.eye(count, dtype=layout.dtype)[..., None]
        blocks = jnp.where(kept[:, None] & kept, matrix[chosen[:, None], chosen], identity)
        return jnp.sum(
            cross * solve_each(lambda *part: blocks[part], jnp.where(kept, space.innovation[chosen], 0)), axis=0
        )

    return layout.unravel(map_blocks(some_rows, (chosen, cross), 8 * count**2))
