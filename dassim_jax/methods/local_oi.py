"""Local optimal interpolation: each unknown from the observations that are nearest to it."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import as_number, is_traced, map_blocks, ravel, replace, require_count, row
from dassim_jax._compiling import compiled
from dassim_jax._tracing import stop_gradient
from dassim_jax.covariances.pairwise import entry_sites
from dassim_jax.errors import InputError
from dassim_jax.grids.neighbor_sets import NeighborSets, neighbor_sets
from dassim_jax.methods.geometry import NEEDS_POSITIONS, Geometry, strongest
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.observation_space import background_covariance, observation_space
from dassim_jax.methods.stages import in_stages
from dassim_jax.methods.stencils import joint_stencil, stencil_block
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers import Solution, Status
from dassim_jax.solvers.elimination import solve_each
from dassim_jax.solvers.fixed_point import fixed_point
from dassim_jax.solvers.solution import first_status


class LocalOI(Method):
    """xa = xb + BHᵀ(HBHᵀ + R)⁻¹d at each unknown, with only its nearest observations.

    It is exact if those are all of them, and else has small seams where the choice changes. It is multivariate if B
    is. With interpolated observations of a B built from kernels, its time is linear in the unknowns. Any other B, H
    or R takes one product with B for each observation, and "nearest" then means most correlated. A nonlinear H or a
    robust loss is iterated on, for up to `max_iterations` rounds.

    Args:
        neighbors: The most observations that one unknown uses.
        radius: The radius of influence, in the units of the positions: metres on the sphere. One vertical length
            counts as much as one horizontal length.
    """

    neighbors: int = eqx.field(static=True)
    radius: Array | None
    _sets: NeighborSets | None = eqx.field(repr=False)
    implicit: ClassVar[bool] = False

    def __init__(
        self,
        neighbors: int = 20,
        *,
        radius: ArrayLike | None = None,
        rtol: float | None = None,
        max_iterations: int = 200,
    ):
        self.neighbors = require_count(neighbors, "neighbors")
        self.radius = None if radius is None else as_number(radius, "The radius")
        self.rtol, self.max_iterations, self._sets = rtol, max_iterations, None

    def prepared(self, problem: Problem) -> "LocalOI":
        """With known positions, the neighbors come from a tree, and each distinct set of them is solved once."""
        if self._is_global(problem):
            return self
        found, radius = _located(stop_gradient(problem)), stop_gradient(self.radius)
        if found is None or is_traced((found, radius)) or not np.any(found[1]):
            return self
        (targets, sources), used = jax.tree.map(np.asarray, found)
        if not (np.isfinite(targets).all() and np.isfinite(sources).all()):
            return self
        count, limit = min(self.neighbors, len(used)), np.inf if radius is None else float(radius)
        return replace(self, _sets=neighbor_sets(targets, sources, used, count, limit))

    def solve(self, problem: Problem) -> Estimate:
        background_covariance(problem)
        penalty, zero, located = problem._penalty(), problem._layout.zeros(), _located(problem)
        if not sum(group.size for group in problem.observations):
            return Estimate.from_increment(problem, zero)
        if located is None:
            update = functools.partial(self._from_products, problem)
        else:
            update = functools.partial(_from_sites, problem, self._sets or self._search(problem, *located))
        if penalty.is_quadratic:
            estimate = Estimate.from_increment(problem, update(penalty, zero))
            broken = (estimate.status != Status.CONVERGED) & jnp.isfinite(estimate.history.cost[0])
            return replace(
                estimate, status=first_status((broken, Status.NOT_POSITIVE_DEFINITE), otherwise=estimate.status)
            )

        def iterate(penalty: Penalty, start: PyTree, rtol: float, _: Solution | None) -> Solution:
            step, first = functools.partial(update, penalty), penalty.residual(zero)
            limits = {"rtol": rtol, "max_iterations": self.max_iterations}
            return fixed_point(step, lambda u: first - penalty.residual(u), start, **limits)

        solution = in_stages(problem, iterate, zero, self.tolerance(penalty.dtype))
        estimate = Estimate.from_increment(problem, solution.value, solution.status)
        history = replace(
            solution.history,
            cost=solution.history.cost.at[1:].set(estimate.history.cost[1]).at[0].set(estimate.history.cost[0]),
        )
        return replace(estimate, iterations=solution.iterations, history=history)

    def _is_global(self, problem: Problem) -> bool:
        return self.radius is None and self.neighbors >= sum(group.size for group in problem.observations)

    def _search(self, problem: Problem, geometry: Geometry, used: Array) -> NeighborSets:
        size, total = problem._layout.size, len(used)
        if self._is_global(problem):
            return NeighborSets.in_one_group(jnp.arange(total)[None], jnp.zeros(size, jnp.int32), total)
        found, own = geometry.nearest(used, min(self.neighbors, total), self.radius), jnp.arange(size)
        if total**2 <= found.size * found.shape[1]:
            return NeighborSets.in_one_group(found, own, total)
        sets = jnp.broadcast_to(jnp.arange(found.shape[1]), found.shape)[:, None]
        return NeighborSets(found, jnp.column_stack([own, own]), own[:, None], own[:, None, None], sets, own)

    def _from_products(self, problem: Problem, penalty: Penalty, increment: PyTree) -> PyTree:
        space, geometry = observation_space(problem, increment, penalty), None
        if self.radius is not None and (geometry := Geometry.of(problem)) is None:
            raise InputError(f"A radius needs positions. {NEEDS_POSITIONS} Or limit only the `neighbors`.")
        matrix, layout = space.dense(), space.layout

        def column(j: Array) -> Array:
            entries = ravel(space.spread(jax.nn.one_hot(j, space.size, dtype=layout.dtype)))
            if geometry is None or self.radius is None:
                return entries
            return jnp.where(jnp.sum((geometry.targets - geometry.sources[j]) ** 2, 1) <= self.radius**2, entries, 0)

        count = min(self.neighbors, space.size)
        chosen, cross = strongest(column, jnp.diag(matrix) ** -0.5, layout.size, count, space.covariance._work)
        if self._is_global(problem):
            return space.spread(solve_each(matrix[..., None], space.innovation[:, None])[:, 0])

        def some_rows(rows: tuple[Array, Array]) -> Array:
            chosen, cross = rows[0].T, rows[1].T
            kept = (chosen >= 0) & (self.radius is None or cross != 0)
            identity = jnp.eye(count, dtype=layout.dtype)[..., None]
            blocks = jnp.where(kept[:, None] & kept, matrix[chosen[:, None], chosen], identity)
            return jnp.sum(cross * solve_each(blocks, jnp.where(kept, space.innovation[chosen], 0)), axis=0)

        return layout.unravel(map_blocks(some_rows, (chosen, cross), 8 * count**2))


@compiled
def _located(problem: Problem) -> tuple[Geometry, Array] | None:
    """The positions and which observations are used, if B can be evaluated between them and R is diagonal."""
    stencil, misfits = joint_stencil(problem), problem._penalty().misfits
    if stencil is None or problem.covariance is None or any(misfit.whitener.scale is None for misfit in misfits):
        return None
    geometry = Geometry.within(problem.covariance, stencil)
    return None if geometry is None else (geometry, jnp.concatenate([misfit.used for misfit in misfits]))


def _from_sites(problem: Problem, plan: NeighborSets, penalty: Penalty, increment: PyTree) -> PyTree:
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

    def matrices(blocks: Array, sets: Array) -> Array:
        group, place = jnp.divmod(sets.T, width)
        return store[(blocks[group[:, None], group] * width + place[:, None]) * width + place]

    def some_sets(batches: tuple[Array, Array, Array]) -> Array:
        chosen, identity = batches[0].reshape(-1, count).T, jnp.eye(count, dtype=layout.dtype)[..., None]
        signal = jax.vmap(matrices, out_axes=2)(*batches[1:]).reshape(count, count, -1)
        return (scale[chosen] * solve_each(signal + identity, innovation[chosen])).T.reshape(-1, size, count)

    members = jax.vmap(lambda drawn_on, sets: groups[drawn_on[sets // width], sets % width])(plan.drawn_on, plan.sets)
    coefficients = map_blocks(some_sets, (members, plan.blocks, plan.sets), 16 * size * count**2).reshape(-1, count)
    members, corners = members.reshape(-1, count), [entry_sites(covariance, x) for x in stencil.indices.T]

    def some_targets(targets: tuple[Array, Array]) -> Array:
        entries, owner = targets
        own, chosen = entry_sites(covariance, entries[:, None]), members[owner]
        terms = [stencil.weights[chosen, i] * covariance._between(own, row(x, chosen)) for i, x in enumerate(corners)]
        return jnp.sum(functools.reduce(jnp.add, terms) * coefficients[owner], axis=1)

    return layout.unravel(map_blocks(some_targets, (jnp.arange(layout.size), plan.owner), nodes * count))
