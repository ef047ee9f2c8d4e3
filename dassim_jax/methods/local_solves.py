"""The increment of local OI, for a problem that is linearized at another increment."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import row, sum_last
from dassim_jax._blocks import map_blocks
from dassim_jax._layout import ravel
from dassim_jax.covariances.pairwise import entry_sites
from dassim_jax.errors import InputError
from dassim_jax.methods.geometry import NEEDS_POSITIONS, Geometry, strongest
from dassim_jax.methods.observation_space import background_covariance, observation_space
from dassim_jax.methods.stencils import joint_stencil, stencil_block
from dassim_jax.neighbors.sets import NeighborSets
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers.elimination import solve_each


def from_sites(problem: Problem, plan: NeighborSets, penalty: Penalty, increment: PyTree) -> PyTree:
    """Solve for each set's coefficients, and then spread those to its unknowns."""
    covariance, layout, stencil = background_covariance(problem), problem._layout, joint_stencil(problem)
    assert stencil is not None
    gain = jnp.sqrt(penalty.weights(increment) + jnp.finfo(layout.dtype).tiny)
    # A last observation of no weight fills the empty places, whose index is −1.
    scale = jnp.append(gain * penalty.join([misfit.whitener.scale for misfit in penalty.misfits]), 0)  # type: ignore
    innovation = jnp.append(gain * penalty.residual(layout.zeros()), 0)
    (_, size, count), width, nodes = plan.sets.shape, plan.groups.shape[1], stencil.indices.shape[1]
    groups = jnp.asarray(plan.groups)

    def block(pair: Array) -> Array:
        rows, columns = groups[pair]
        return stencil_block(covariance, row(stencil, rows), row(stencil, columns)) * scale[rows, None] * scale[columns]

    store = map_blocks(jax.vmap(block), plan.pairs, (nodes * width) ** 2)
    store = (jnp.concatenate([store, store.mT]) if plan.blocks.shape[1] > 1 else store).ravel()

    def some_sets(batches: tuple[Array, Array, Array]) -> Array:
        chosen, identity = batches[0].reshape(-1, count).T, jnp.eye(count, dtype=layout.dtype)[..., None]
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

        return (scale[chosen] * solve_each(entries, innovation[chosen])).T.reshape(-1, size, count)

    # The blocks of both loops are small enough to stay in the processor's cache.
    members = jax.vmap(lambda drawn_on, sets: groups[drawn_on[sets // width], sets % width])(plan.drawn_on, plan.sets)
    coefficients = map_blocks(some_sets, (members, plan.blocks, plan.sets), 8 * size * count**2).reshape(-1, count)
    members, corners = members.reshape(-1, count), [entry_sites(covariance, x) for x in stencil.indices.T]

    def some_targets(targets: tuple[Array, Array]) -> Array:
        entries, owner = targets
        own, chosen = entry_sites(covariance, entries[:, None]), members[owner]
        terms = [stencil.weights[chosen, i] * covariance._between(own, row(x, chosen)) for i, x in enumerate(corners)]
        return sum_last(functools.reduce(jnp.add, terms) * coefficients[owner])

    return layout.unravel(map_blocks(some_targets, (jnp.arange(layout.size), plan.owner), 4 * nodes * count))


def from_products(
    problem: Problem, neighbors: int, radius: Array | None, penalty: Penalty, increment: PyTree
) -> PyTree:
    """For any B, H and R: a dense S, and for each unknown the observations that alone would explain most of it."""
    space, geometry = observation_space(problem, increment, penalty), None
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
