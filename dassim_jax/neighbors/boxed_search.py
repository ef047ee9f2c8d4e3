"""The nearest sources of many targets, by an exact search that can be traced.

Each block of targets visits the blocks of sources from the nearest box outward, and stops once no box is left that
could hold a nearer source than those it has. It finds what a comparison of all pairs finds, also among ties.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dassim_jax._arrays import for_any
from dassim_jax._blocks import map_blocks
from dassim_jax._platform import platform
from dassim_jax.neighbors.boxes import boxes_around, in_blocks, squared_gaps

_TARGETS = 128
"""The targets in a block, which share their candidates."""

_SOURCES = 32
"""The sources in a block."""

_SLACK = 0.999
"""A box counts as this much nearer in squared distance, so that rounding loses no source that is at the limit."""

Score = Callable[[Array], Array]
"""From squared distances to scores in single precision, which fall with distance. −∞ is out of reach."""


class _Found(NamedTuple):
    """The state of the search, for each of some blocks of targets."""

    scores: Float[Array, "blocks targets count"]
    sources: Int[Array, "blocks targets count"]
    unvisited: Float[Array, "blocks boxes"]
    """The highest score that each block of sources could hold, and −∞ once it has been visited."""
    is_open: Bool[Array, " blocks"]


def nearest_in_boxes(
    targets: Float[Array, "n d"], sources: Float[Array, "m d"], used: Bool[Array, " m"], count: int, score: Score
) -> Int[Array, "n count"]:
    """Each target's `count` used sources of the highest score, in no order, with −1 for none. Ties go to the first."""
    target_blocks = in_blocks(targets, _TARGETS)
    source_blocks = in_blocks(sources, _SOURCES, used)
    source_boxes = boxes_around(sources, source_blocks, used)
    members = jnp.where(used.at[source_blocks].get(mode="fill", fill_value=False), source_blocks, -1)
    member_positions = sources.T[:, members]
    boxes_at_once = min(-(-platform().candidates(count) // _SOURCES), len(members))
    width = _TARGETS * (count + boxes_at_once * _SOURCES)

    def visit(found: _Found, positions: Array) -> _Found:
        """Merge the sources of the nearest boxes that are left."""
        bounds, boxes = jax.lax.top_k(found.unvisited, boxes_at_once)
        candidates = jnp.where(bounds[..., None] > -jnp.inf, members[boxes], -1).reshape(len(boxes), 1, -1)
        places = member_positions[:, boxes].reshape(len(member_positions), len(boxes), 1, -1)
        squares = sum((positions[..., axis, None] - own) ** 2 for axis, own in enumerate(places))
        scores = jnp.where(candidates >= 0, score(squares), -jnp.inf)  # type: ignore
        scores, chosen = _highest(
            jnp.concatenate([found.scores, scores], axis=2),
            jnp.concatenate([found.sources, jnp.broadcast_to(candidates, scores.shape)], axis=2),
            count,
        )
        unvisited = jnp.put_along_axis(found.unvisited, boxes, -jnp.inf, axis=1, inplace=False)
        promise = jnp.max(unvisited, axis=1)
        return _Found(scores, chosen, unvisited, (promise > -jnp.inf) & (promise >= jnp.min(scores, axis=(1, 2))))

    def search(blocks: tuple[Array, Array]) -> Array:
        positions, boxes = blocks
        total = len(positions)
        at_once = min(max(platform().tile_entries // (2 * width), 1), total)

        def one_pass(found: _Found) -> _Found:
            # Where fewer blocks are open, closed ones fill the pass. More candidates do not change what they found.
            chosen = jax.lax.top_k(found.is_open.astype(jnp.float32), at_once)[1]
            visited = visit(jax.tree.map(lambda x: x[chosen], found), positions[chosen])
            return jax.tree.map(lambda x, new: x.at[chosen].set(new, unique_indices=True), found, visited)

        start = _Found(
            scores=jnp.full((total, _TARGETS, count), -jnp.inf, jnp.float32),
            sources=jnp.full((total, _TARGETS, count), -1, jnp.int32),
            unvisited=score(_SLACK * squared_gaps(jnp.moveaxis(boxes, 0, -1), source_boxes)),
            is_open=jnp.ones(total, bool),
        )
        found = jax.lax.while_loop(lambda found: for_any(jnp.any(found.is_open)), one_pass, start)
        return jnp.where(found.scores == -jnp.inf, -1, found.sources)

    positions = targets[jnp.where(target_blocks < len(targets), target_blocks, target_blocks[:, :1])]
    boxes = jnp.moveaxis(boxes_around(targets, target_blocks), -1, 0)
    found = map_blocks(search, (positions, boxes), _TARGETS * count + len(members))
    return jnp.zeros((len(targets), count), jnp.int32).at[target_blocks].set(found, mode="drop")


def _highest(scores: Array, sources: Array, count: int) -> tuple[Array, Array]:
    """The `count` highest scores along the last axis, and their sources. Of equal ones, the first sources are kept."""
    shape = (*scores.shape[:-1], count)
    scores = scores.reshape(-1, scores.shape[-1])
    sources = sources.reshape(scores.shape)
    # XLA on a CPU would merge a slice into the search, and then sort all the scores.
    highest, places = jax.lax.optimization_barrier(jax.lax.top_k(scores, count + 1))
    limit = highest[:, count - 1, None]

    def among_ties() -> Array:
        # Floats sort as their bits do, and only floats have a fast search. These bits are those of normal numbers.
        lateness = jax.lax.bitcast_convert_type(sources + 2**24, jnp.float32)
        ranks = jnp.where(scores > limit, 0, jnp.where(scores == limit, -lateness, -jnp.inf))
        return jax.lax.top_k(ranks, count)[1]

    has_ties = jnp.any((highest[:, count:] == limit) & (limit > -jnp.inf))
    kept = jax.lax.cond(for_any(has_ties), among_ties, lambda: places[:, :count])
    return jnp.take_along_axis(scores, kept, 1).reshape(shape), jnp.take_along_axis(sources, kept, 1).reshape(shape)
