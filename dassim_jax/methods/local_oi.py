"""Local optimal interpolation: each unknown from the observations that are nearest to it."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import is_traced, replace
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax._inputs import as_number, require_count
from dassim_jax.innovations.observation_space import background_covariance
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.methods.driver import run
from dassim_jax.methods.geometry import Geometry
from dassim_jax.methods.local_solves import from_products, from_sites
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.oi import OI
from dassim_jax.methods.stages import relinearized
from dassim_jax.neighbors.sets import LoneSets, NeighborSets, SharedSets, neighbor_sets
from dassim_jax.problem import Problem, layout_of, observation_count, penalty_of
from dassim_jax.solvers import Status
from dassim_jax.solvers.solution import first_status

_SMALL = 2**22
"""Up to this much work, speed matters less than compiling once for any positions."""


class LocalOI(Method):
    """xa = xb + BHᵀ(HBHᵀ + R)⁻¹d at each unknown, with only its nearest observations.

    It is exact if those are all of them, and else has small seams where the choice changes. It is multivariate if B
    is. With interpolated observations of a B built from kernels, its time is linear in the unknowns. Any other B, H
    or R takes one product with B for each observation and an m × m matrix, and "nearest" then means most
    correlated. A nonlinear H or a robust loss is iterated on, for up to `max_iterations` rounds.

    Args:
        neighbors: The most observations that one unknown uses.
        radius: The radius of influence, in the units of the positions: metres on the sphere. Where B has several
            lengths, such as a vertical one, each counts as much as the longest.
    """

    neighbors: int = eqx.field(static=True)
    radius: Array | None
    _sets: NeighborSets | None = eqx.field(repr=False)
    implicit: ClassVar[bool] = False
    _pools_repeats: ClassVar[bool] = True
    _takes_cpu_options: ClassVar[bool] = True
    _has_radius: ClassVar[bool] = True

    def __init__(
        self,
        *,
        neighbors: int = 20,
        radius: ArrayLike | None = None,
        rtol: float | None = None,
        max_iterations: int = 200,
    ):
        self.neighbors = require_count(neighbors, "neighbors")
        self.radius = None if radius is None else as_number(radius, "The radius")
        self.rtol, self.max_iterations, self._sets = rtol, max_iterations, None

    def prepared(self, problem: Problem) -> "LocalOI":
        """With known positions, the neighbors come from a tree, and each distinct set of them is solved once."""
        size, total = layout_of(problem).size, observation_count(problem)
        if self._is_global(problem) or size * max(total, self.neighbors**2) <= _SMALL:
            return self
        found, radius = _located(stop_gradient(problem), self.radius is not None), stop_gradient(self.radius)
        if found is None or is_traced((found, radius)) or not np.any(found[1]):
            return self
        (targets, sources), used = jax.tree.map(np.asarray, found)
        if not (np.isfinite(targets).all() and np.isfinite(sources).all()):
            return self
        count, limit = min(self.neighbors, len(used)), np.inf if radius is None else float(radius)
        return replace(self, _sets=neighbor_sets(targets, sources, used, count, limit))

    def solve(self, problem: Problem) -> Estimate:
        background_covariance(problem)
        if self._is_global(problem):
            return Estimate.from_analysis(run(problem, OI(rtol=self.rtol)))
        penalty = penalty_of(problem)
        zero = layout_of(problem).zeros()
        located = _located(problem, self.radius is not None)
        if located is None:
            update = functools.partial(from_products, problem, self.neighbors, self.radius)
        else:
            update = functools.partial(from_sites, problem, self._sets or self._search(problem, *located))
        if penalty.is_quadratic:
            estimate = Estimate.from_increment(problem, update(penalty, zero))
            broken = (estimate.status != Status.CONVERGED) & jnp.isfinite(estimate.history.cost[0])
            return replace(
                estimate, status=first_status((broken, Status.NOT_POSITIVE_DEFINITE), otherwise=estimate.status)
            )
        return relinearized(problem, update, self.tolerance(penalty.dtype), self.max_iterations)

    def _is_global(self, problem: Problem) -> bool:
        total = observation_count(problem)
        return not total or (self.radius is None and self.neighbors >= total)

    def _search(self, problem: Problem, geometry: Geometry, used: Array) -> NeighborSets:
        size, total = layout_of(problem).size, len(used)
        found, own = geometry.nearest(used, min(self.neighbors, total), self.radius), jnp.arange(size)
        is_few = total**2 <= found.size * found.shape[1]
        return SharedSets.in_one_group(found, own, total) if is_few else LoneSets(found, own)


@compiled
def _located(problem: Problem, has_radius: bool) -> tuple[Geometry, Array] | None:
    """The positions and which observations are used, if B can be evaluated between them and R is diagonal."""
    stencil, misfits = joint_stencil(problem), penalty_of(problem).misfits
    if stencil is None or problem.covariance is None or any(misfit.whitener.scale is None for misfit in misfits):
        return None
    geometry = Geometry.within(problem.covariance, stencil, in_any_unit=True)
    if geometry is not None and has_radius:
        geometry = Geometry.of(problem)
    return None if geometry is None else (geometry, jnp.concatenate([misfit.used for misfit in misfits]))
