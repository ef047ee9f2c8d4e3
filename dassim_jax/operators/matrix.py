"""An observation operator given by its matrix."""

from typing import Any

import jax.numpy as jnp
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._inputs import as_float
from dassim_jax._layout import ravel
from dassim_jax.errors import InputError
from dassim_jax.grids.local import RowWise


class Matrix(RowWise):
    """H x for a dense or SciPy sparse (m, n) matrix and the flattened state. A number multiplies each entry."""

    matrix: Any

    def __init__(self, matrix: Any):
        if scipy.sparse.issparse(matrix):
            self.matrix = BCOO.from_scipy_sparse(matrix.astype(float))
        else:
            self.matrix = as_float(matrix, "An operator that is not a function")

    def __call__(self, state: PyTree) -> Array:
        x = ravel(state)
        matrix = self.matrix.astype(x.dtype)
        if matrix.ndim == 0:
            return matrix * x
        if matrix.ndim > 2 or matrix.shape[-1] != x.size:
            raise InputError(
                f"The operator's matrix has shape {matrix.shape}, but the state has {x.size} entries. "
                f"Give it shape (m, {x.size}): one row for each observation."
            )
        return matrix @ x if isinstance(matrix, BCOO) else matmul(jnp.atleast_2d(matrix), x)
