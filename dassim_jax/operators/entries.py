"""An observation operator that reads entries of the state."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._layout import Layout, ravel
from dassim_jax.errors import InputError
from dassim_jax.grids.local import LocalOperator
from dassim_jax.grids.stencil import Stencil
from dassim_jax.neighbors.earlier import earlier_neighbors


class Entries(LocalOperator):
    """x[indices] of the flattened state: the operator for a state that lives at the stations themselves.

    Unlike a function that does the same, it tells methods where the observations are. They then evaluate only
    the entries of a `Pairwise` covariance that matter.

    Args:
        indices: One index for each observation. Several may read the same entry. One beyond the state yields NaN.
        points: Known (m, dimensions) Cartesian positions of the observations, for the preconditioner of `PSAS`.
    """

    indices: Int[Array, " m"]
    _neighbors: Int[Array, "m k"]

    def __init__(self, indices: ArrayLike, *, points: ArrayLike | None = None):
        given = jnp.asarray(indices) if is_traced(indices) else np.asarray(indices)
        if given.ndim != 1 or given.dtype.kind not in "iu" or (not is_traced(given) and np.any(given < 0)):
            raise InputError("Entries takes a vector of whole numbers from 0 up. For a mask, use numpy.flatnonzero.")
        if points is not None and (is_traced(points) or np.ndim(points) != 2 or np.shape(points)[0] != len(given)):
            raise InputError(f"points must be known, with shape ({len(given)}, dimensions). Leave them out otherwise.")
        places = np.zeros((len(given), 1)) if points is None else np.asarray(points, float)
        found = earlier_neighbors(places, np.isfinite(places.sum(axis=1)), 0 if points is None else 10)
        self.indices, self._neighbors = jnp.asarray(given, jnp.int32), jnp.asarray(found)

    def __call__(self, state: PyTree) -> Array:
        return ravel(state).at[self.indices].get(mode="fill", fill_value=jnp.nan)

    def _earlier_neighbors(self) -> Array:
        return self._neighbors

    def _stencil_in(self, layout: Layout) -> Stencil:
        return Stencil(self.indices[:, None], jnp.ones((len(self.indices), 1), layout.dtype))
