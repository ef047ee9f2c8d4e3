"""Where a problem's unknowns and observations are, and which of those matter most to each other."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._blocks import map_blocks
from dassim_jax._platform import platform
from dassim_jax._sharding import by_lines
from dassim_jax.covariances import Covariance, Pairwise, Stationary
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.shared import Shared
from dassim_jax.grids import Cartesian, Interpolator, LatLon
from dassim_jax.grids.stencil import Stencil
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.kernels import Gaussian
from dassim_jax.neighbors.boxed_search import nearest_in_boxes
from dassim_jax.neighbors.near_pairs import is_worth_sorting
from dassim_jax.problem import Problem, layout_of
from dassim_jax.solvers import vectors

NEEDS_POSITIONS = (
    "That takes both a B built from kernels, and operators straight from grid.interpolator, probe.observe(name) or "
    "operators.Entries."
)


class Geometry(NamedTuple):
    """Positions in their own units, between which distance is Euclidean: a chord on a sphere or a periodic axis."""

    targets: Array
    """(n, dimensions), for the flattened state."""
    sources: Array
    """(m, dimensions)."""

    @classmethod
    def within(cls, covariance: Covariance, stencil: Stencil, *, in_any_unit: bool = False) -> "Geometry | None":
        """From a pointwise covariance. With `in_any_unit`, which serves to find neighbors, a user's own will do."""
        form = pointwise_form(covariance)
        if form is None:
            return None
        # Blocks sets its variables apart by the extent of what it is given, so it is given all at once.
        count = covariance._layout.size
        entries = jnp.tile(jnp.arange(count, dtype=stencil.indices.dtype)[:, None], stencil.indices.shape[1])
        weights = jnp.zeros(entries.shape, stencil.weights.dtype).at[:, 0].set(1)
        features = form.features(
            Stencil(jnp.vstack([entries, stencil.indices]), jnp.vstack([weights, stencil.weights]))
        )
        both = form._metric_coordinates(features)
        if both is None and in_any_unit:
            both = form.coordinates(features)
        if both is None:
            return None
        return covariance._layout.cast(cls(both[:count], both[count:]))

    @classmethod
    def of(cls, problem: Problem) -> "Geometry | None":
        """From B, or else from the one regular grid that all the operators interpolate."""
        if (stencil := joint_stencil(problem)) is None:
            return None
        if problem.covariance is not None and (found := cls.within(problem.covariance, stencil)) is not None:
            return found
        operators = [group.operator for group in problem.observations]
        grids = [x.grid for x in operators if isinstance(x, Interpolator) and isinstance(x.grid, Cartesian | LatLon)]
        if len(grids) < len(operators) or any(grid != grids[0] for grid in grids):
            return None
        grid = grids[0]
        # Only the positions count. Any length serves that draws no warning.
        unit = Gaussian(0.26 * min(grid.spacing) if isinstance(grid, Cartesian) else 1e4)
        field = Stationary(grid, unit, padding=1) if isinstance(grid, Cartesian) else Pairwise(grid, unit)
        return cls.within(Shared(field)._bind(layout_of(problem)), stencil)

    def nearest(self, used: Array, count: int, radius: ArrayLike | None) -> Array:
        """(n, count) indices of the nearest used sources, with −1 for none. Ties go to the first."""
        known = jax.lax.stop_gradient(self)
        extent = vectors.normalize([jnp.where(jnp.isfinite(x), x, 0) for x in known])[1]
        limit = jnp.inf if radius is None else jnp.square(jax.lax.stop_gradient(radius))

        def score(squares: Array) -> Array:
            # Single precision has a much faster search.
            return jnp.where(squares <= limit, -squares / extent**2, -jnp.inf).astype("float32")

        if len(used) > 2 * platform().candidates(count) and is_worth_sorting(len(self.targets) * len(used)):
            return nearest_in_boxes(known.targets, known.sources, used, count, score)

        def among_all(targets: Array) -> Array:
            scores = score(squared_distances(targets, known.sources))
            return by_lines(_highest, jnp.where(used, scores, -jnp.inf), count)

        return map_blocks(among_all, known.targets, len(used))


def squared_distances(targets: Array, sources: Array) -> Array:
    """(targets, sources), from two lists of positions."""
    return sum((x[:, None] - y) ** 2 for x, y in zip(targets.T, sources.T, strict=True))  # type: ignore


def _highest(scores: Array, count: int, _axis: int) -> Array:
    """The places of the highest along the last axis, and −1 for a score of −∞."""
    found, places = jax.lax.top_k(scores, count)
    return jnp.where(found == -jnp.inf, -1, places)


def strongest(
    column: Callable[[Array], Array], weights: Array, rows: int, count: int, work: int
) -> tuple[Array, Array]:
    """For each row of a matrix, the `count` entries whose size times their column's weight is largest.

    `column(j)` works on `work` numbers, and only a few columns are held at once. Returns (rows, count) indices, with
    −1 for none, and the entries.
    """
    total = len(weights)
    if count >= total:
        entries = map_blocks(jax.vmap(column), jnp.arange(total), work).T
        return jnp.broadcast_to(jnp.arange(total), entries.shape), entries
    size = min(total, max(count, platform().block_entries // work))

    @jax.checkpoint
    def merge(best: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        block = first + jnp.arange(size, dtype=jnp.int32)
        entries = jnp.hstack([best[1], map_blocks(jax.vmap(column), jnp.minimum(block, total - 1), work).T])
        indices = jnp.hstack([best[0], jnp.broadcast_to(jnp.where(block < total, block, -1), (rows, size))])
        scores = jnp.where(indices >= 0, jnp.abs(entries) * weights[indices], -1)
        chosen = by_lines(_highest, jax.lax.stop_gradient(scores), count)
        return (jnp.take_along_axis(indices, chosen, 1), jnp.take_along_axis(entries, chosen, 1)), None

    start = jnp.full((rows, count), -1, jnp.int32), jnp.zeros((rows, count), weights.dtype)
    return jax.lax.scan(merge, start, jnp.arange(0, total, size, dtype=jnp.int32))[0]
