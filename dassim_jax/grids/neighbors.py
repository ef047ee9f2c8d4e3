"""For each point, nearby points that come earlier in one common order.

That is the sparsity pattern of an inverse Cholesky factor. A point's own index marks an empty place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree


def earlier_neighbors(points: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
    """Search on the host, in O(m log m).

    The order is a fixed shuffle, so that early points lie far apart and carry the large scales.
    """
    neighbors = np.repeat(np.arange(len(points), dtype=np.int32)[:, None], count, axis=1)
    order = np.random.default_rng(0).permutation(np.flatnonzero(usable))
    stop = len(order) if count else 0
    while stop > 1:
        # Half or more of the first `stop` points precede any point of their later half, so a search for a
        # few more neighbors than wanted finds about enough earlier ones.
        start, wanted = (stop // 2, count + count // 2 + 1) if stop > 8 * count else (0, stop)
        tree = KDTree(points[order[:stop]], balanced_tree=False, compact_nodes=False)
        ranks = tree.indices[tree.indices >= start]  # Asking in the tree's own order is kinder to the cache.
        found = np.asarray(tree.query(tree.data[ranks], wanted, workers=-1 if stop > 2000 else 1)[1])
        later = found >= ranks[:, None]
        nearest = np.argsort(later, axis=1, kind="stable")[:, :count]
        chosen = np.minimum(np.take_along_axis(found, nearest, axis=1), ranks[:, None])
        neighbors[order[ranks], : chosen.shape[1]] = order[chosen]
        stop = start
    return neighbors


def earlier_on_curve(points: Array, usable: Array, count: int) -> Array:
    """Take the preceding points along a Z-order curve: rougher than a search, but it can be traced."""
    m, dimensions = points.shape
    points = jax.lax.stop_gradient(points)
    low = jnp.min(points, axis=0, where=usable[:, None], initial=jnp.inf)
    span = jnp.max(points - low, where=usable[:, None], initial=0)
    bits = min(30 // dimensions, 20)
    cells = ((points - low) / jnp.where(span > 0, span, 1) * (2**bits - 1)).astype(jnp.int32)
    bit, axis = np.ogrid[:bits, :dimensions]
    code = jnp.sum((cells[:, None] >> bit & 1) << (bit * dimensions + axis), axis=(1, 2))
    order = jnp.argsort(jnp.where(usable, code, 2**30)).astype(jnp.int32)
    rank = jnp.arange(m)[:, None]
    earlier = rank - jnp.arange(1, count + 1)
    return jnp.zeros((m, count), jnp.int32).at[order].set(order[jnp.where(earlier < 0, rank, earlier)])
