"""Which observations are taken together, where all of them would be too many. This is planned on the host."""

import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import is_traced
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.pointwise import state_features
from dassim_jax.errors import InputError
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import NEEDS_PLACES, has_blocks, known_present, known_used
from dassim_jax.innovations.stencils import linearized_stencil
from dassim_jax.neighbors.earlier import common_order, earlier_neighbors
from dassim_jax.neighbors.pairs import PairedSets, paired
from dassim_jax.neighbors.tiles import Tiles, plan_tiles, with_anchors
from dassim_jax.problem import Problem, layout_of, lift_problem, observation_count


def coordinates_of(problem: Problem, *, of_state: bool = False) -> np.ndarray | None:
    """Where the observations are, or the state's entries, in coordinates in which correlated places are near.

    It is None if blocks of HBHᵀ + R cannot be evaluated, or if the positions are traced.
    """
    return _as_known(_coordinates(stop_gradient(lift_problem(problem)), of_state))


def _as_known(found: Array | None) -> np.ndarray | None:
    if found is None or is_traced(found):
        return None
    return np.asarray(found, float)


@compiled
def _coordinates(problem: Problem, of_state: bool) -> Array | None:
    form = pointwise_form(problem.covariance)
    stencil = linearized_stencil(problem)
    if form is None or stencil is None or not has_blocks(problem):
        return None
    if of_state:
        return form.coordinates(state_features(form, layout_of(problem)))
    return form.coordinates(form.features(stencil.places))


@compiled
def _metric_coordinates(problem: Problem) -> Array | None:
    form = pointwise_form(problem.covariance)
    assert form is not None
    return form._metric_coordinates(state_features(form, layout_of(problem)))


def neighbor_count(problem: Problem, neighbors: int | None) -> int | None:
    """The earlier neighbors in Vecchia's approximation, from what a user gave. None stands for the exact likelihood."""
    if neighbors is not None and (not isinstance(neighbors, int) or neighbors < 1):
        raise InputError(f"neighbors is {neighbors!r}. Give a whole number such as {limits.LIKELIHOOD_NEIGHBORS}.")
    if neighbors is None and observation_count(problem) <= limits.EXACT_LIMIT:
        return None
    if coordinates_of(problem) is not None:
        return neighbors or limits.LIKELIHOOD_NEIGHBORS
    if neighbors is not None:
        raise InputError(f"The observations' neighbors cannot be found. {NEEDS_PLACES}")
    return None


def conditioning_sets(problem: Problem, neighbors: int | None = None) -> np.ndarray | None:
    """For Vecchia's approximation, rows of earlier neighbors (or −1) that end in the observation itself.

    The rows run from coarse to fine. None stands for the exact likelihood.
    """
    count = neighbor_count(problem, neighbors)
    points = None if count is None else coordinates_of(problem)
    if count is None or points is None:
        return None
    return _sets_among(points, known_used(problem), count)


def paired_sets(problem: Problem, neighbors: int, *, per_scale: int | None = None) -> PairedSets | None:
    """The `conditioning_sets` with their distinct pairs, or None if the observations have no known places.

    Args:
        problem: The problem.
        neighbors: How many earlier observations each set has.
        per_scale: Keep only this many sets from each doubling of their order, which runs from coarse to fine. Each
            term of the likelihood is a true density, so any choice of them estimates the same parameters.
    """
    points = coordinates_of(problem)
    if points is None:
        return None
    used = known_used(problem)
    sets = _sets_among(points, used, neighbors)
    if per_scale is not None:
        order = np.arange(len(sets))
        start_of_scale = 2 ** np.log2(np.maximum(order, 1)).astype(int)
        sets = sets[order - start_of_scale < per_scale]
    return paired(np.where(used[sets[:, -1:]], sets, -1), points)


def _sets_among(points: np.ndarray, used: np.ndarray, neighbors: int) -> np.ndarray:
    own = np.arange(len(used), dtype=np.int32)
    found = earlier_neighbors(points, used, neighbors)
    sets = np.column_stack([np.where(found == own[:, None], -1, found), own])
    return sets[np.append(common_order(used), own[~used])]


def tiles_of_observations(problem: Problem) -> Tiles | None:
    """The tiles in which to predict each observation from the others, or None where one dense matrix has to do."""
    if observation_count(problem) <= limits.EXACT_LIMIT:
        return None
    points = coordinates_of(problem)
    if points is None:
        return None
    rows = _rows_or_all(known_present(problem))
    count = limits.LEFT_OUT_NEIGHBORS
    return _of_rows(
        plan_tiles(np.zeros((0, points.shape[1])), points[rows], size=0, room=count // 3, count=count), rows
    )


def single_tile(problem: Problem) -> Tiles:
    """The whole state with all the observations, which makes a tiled analysis exact."""
    targets = np.arange(layout_of(problem).size)[None]
    sources = np.arange(observation_count(problem))[None]
    return Tiles(targets, np.ones((1, 1)), sources, sources >= 0, targets[:, :0])


def tiles_of_state(problem: Problem, neighbors: int | None = None, *, may_anchor: bool = True) -> Tiles | None:
    """Tiles of the state's entries with this many used observations around each, or None if those have no places.

    Where the entries far outnumber the observations, the tiles get anchors, unless that is forbidden.
    """
    neighbors = neighbors or limits.TILE_NEIGHBORS
    sources = coordinates_of(problem)
    targets = None if sources is None else coordinates_of(problem, of_state=True)
    if sources is None or targets is None:
        return None
    rows = _rows_or_all(known_used(problem))
    per_source = len(targets) / len(rows)
    if may_anchor and per_source >= limits.ANCHORED_FROM and min(neighbors, len(rows)) >= 4 * limits.NEAR_NEIGHBORS:
        room = limits.NEAR_NEIGHBORS // 3
        tiles = plan_tiles(targets, sources[rows], size=limits.ANCHORED_SIZE, room=room, count=neighbors)
        with_heights = _as_known(_metric_coordinates(stop_gradient(lift_problem(problem))))
        positions = targets if with_heights is None else with_heights
        return _of_rows(with_anchors(tiles, positions, limits.ANCHORS + limits.TRIED_ENTRIES), rows)
    size = int(np.clip(per_source * neighbors / 3, 2 * neighbors, 4 * neighbors))
    room = max(neighbors * 9 // 16, 1)
    return _of_rows(plan_tiles(targets, sources[rows], size=size, room=room, count=neighbors), rows)


def _rows_or_all(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask if mask.any() else ~mask).astype(np.int32)


def _of_rows(tiles: Tiles, rows: np.ndarray) -> Tiles:
    """Tiles that were planned for these rows alone, with their sources numbered among all."""
    return tiles._replace(sources=np.where(tiles.sources >= 0, rows[tiles.sources], -1))
