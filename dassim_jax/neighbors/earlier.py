"""For each point, nearby points that come earlier in one common order.

That is the sparsity pattern of an inverse Cholesky factor. A point's own index marks an empty place.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree


def common_order(usable: np.ndarray) -> np.ndarray:
    """A fixed shuffle of the usable points, so that early ones lie far apart and carry the large scales."""
    return np.random.default_rng(0).permutation(np.flatnonzero(usable))


def earlier_neighbors(points: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
    """Search on the host, in O(m log m)."""
    neighbors = np.repeat(np.arange(len(points), dtype=np.int32)[:, None], count, axis=1)
    order = common_order(usable)
    shuffled, stops = points[order], [len(order)]
    while stops[-1] > 8 * count > 0:
        stops.append(stops[-1] // 2)

    def search(stop: int, start: int) -> None:
        # Half or more of the first `stop` points precede any point of their later half, so a search for a
        # few more neighbors than wanted finds about enough earlier ones.
        wanted = count + count // 2 + 1 if start else stop
        tree = KDTree(shuffled[:stop], leafsize=24, balanced_tree=False, compact_nodes=False)
        ranks = tree.indices[tree.indices >= start]  # Asking in the tree's own order is kinder to the cache.
        found = tree.query(tree.data[ranks], wanted, eps=0.3, workers=-1 if len(ranks) > 30_000 else 1)[1]
        places = np.arange(wanted, dtype=np.int32)
        first = np.sort(np.where(found < ranks[:, None], places, places + wanted), axis=1)[:, :count] % wanted
        chosen = np.minimum(np.take_along_axis(found, first, axis=1), ranks[:, None])
        neighbors[order[ranks], : chosen.shape[1]] = order[chosen]

    if count and len(order) > 1:
        with ThreadPoolExecutor(2) as pool:  # The later half is as much work as all the rest.
            list(pool.map(search, stops, [*stops[1:], 0]))
    return neighbors


def _in_unit_box(points: Array, usable: Array) -> Array:
    points = points - jnp.min(points, axis=0, where=usable, initial=jnp.inf)
    span = jnp.max(points, where=usable, initial=0)
    return jnp.where(usable, points / jnp.where(span > 0, span, 1), 0)


def _interleaved(points: Array) -> Array:
    """The bits of coordinates from 0 to 2, in turns."""
    dimensions = points.shape[1]
    bits = min(30 // dimensions, 20)
    bit, axis = np.ogrid[:bits, :dimensions]
    cells = (points * 2 ** (bits - 1)).astype(jnp.int32)
    return jnp.sum((cells[:, None] >> bit & 1) << (bit * dimensions + axis), axis=(1, 2))


@functools.partial(jax.jit, static_argnums=2)
def earlier_on_curves(points: Array, usable: Array, count: int) -> Array:
    """Search among each point's companions along a few Z-order curves: less exact, but it can be traced.

    Each curve has jumps, and shifting it moves them elsewhere. The first one sets the order.
    """
    m, own = len(points), jnp.arange(len(points), dtype=jnp.int32)
    if not m or not count:
        return jnp.zeros((m, count), jnp.int32)
    points = _in_unit_box(jax.lax.stop_gradient(points), usable[:, None])

    def along_curve(shift: Array) -> tuple[Array, Array]:
        code = _interleaved(points + shift)
        order = jnp.argsort(jnp.where(usable, code, 2**30)).astype(jnp.int32)
        rank = jnp.zeros_like(own).at[order].set(own)
        return rank, order[jnp.clip(rank + jnp.arange(-count, count + 1)[:, None], 0, m - 1)]

    ranks, companions = jax.vmap(along_curve)(jnp.arange(3) / 3)
    companions = companions.reshape(-1, m)
    distance = jnp.sum((points[companions] - points) ** 2, axis=-1)

    def take_nearest(distance: Array, _: None) -> tuple[Array, Array]:
        least = jnp.min(distance, axis=0)
        closest = jnp.where(least < jnp.inf, jnp.max(jnp.where(distance == least, companions, 0), axis=0), own)
        return jnp.where(companions == closest, jnp.inf, distance), closest

    earlier = ranks[0][companions] < ranks[0]
    return jax.lax.scan(take_nearest, jnp.where(earlier, distance, jnp.inf), length=count)[1].T
