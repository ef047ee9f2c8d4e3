"""A problem as its observations see it."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul, safe_sqrt
from dassim_jax._derivatives import Function, linearize
from dassim_jax._inputs import require_memory
from dassim_jax.covariances import Covariance
from dassim_jax.errors import InputError
from dassim_jax.innovations import limits
from dassim_jax.innovations.preconditioner import sparse_inverse
from dassim_jax.innovations.signal import Signal
from dassim_jax.innovations.stencils import linearized_stencil
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of, penalty_of


def background_covariance(problem: Problem) -> Covariance:
    """B, for a problem that can be solved in observation space."""
    if problem.covariance is None or problem.constraints:
        raise InputError(
            "Observation space has no place for constraints, and needs a background covariance. "
            "Use Incremental() or ThreeDVar()."
        )
    return problem.covariance


class ObservationSpace:
    """The system S b = d with S = G B Gᵀ + I, where G is R^(−½) H with the losses' weights.

    Whitening makes it free of units, and turns a missing observation into a row of the identity. The
    increment that solves the linearized problem is B Gᵀ b. This lives for one trace, and is no pytree.

    Args:
        problem: The problem.
        increment: Where it is linearized. The default is the background.
        penalty: The problem's, to be passed inside a loop so that its tables are built once.
        product: B's product, for the same reason.
    """

    def __init__(
        self,
        problem: Problem,
        increment: PyTree | None = None,
        penalty: Penalty | None = None,
        product: Function | None = None,
    ):
        self.problem = problem
        self.increment = increment
        self.covariance = background_covariance(problem)
        self.layout = layout_of(problem)
        self.penalty = penalty or penalty_of(problem)
        self.product = product or self.covariance.as_product()
        point = self.layout.zeros() if increment is None else increment
        self.sqrt_weights = safe_sqrt(self.penalty.weights(point))
        residual, self.tangent, self.adjoint = linearize(lambda u: -self.sqrt_weights * self.penalty.residual(u), point)
        self.innovation = -residual if increment is None else self.tangent(increment) - residual
        self.size = len(residual)
        self.stencil = linearized_stencil(problem, increment)
        local = None if self.stencil is None else self.stencil.tangent
        self.signal = Signal(self.covariance, self.tangent, self.adjoint, self.size, local, self._whiten, self.product)
        self._stored = None
        if self.signal.is_pairwise and self.size <= limits.STORED_LIMIT:
            self._stored = self.dense()

    def spread(self, coefficients: Array) -> PyTree:
        """B Gᵀ b."""
        return self.signal.spread(coefficients)

    def matvec(self, coefficients: Array) -> Array:
        """S b."""
        if self._stored is not None:
            return matmul(self._stored, coefficients)
        return coefficients + self.signal.times(coefficients)

    def dense(self) -> Array:
        """S as an (m, m) matrix."""
        if self._stored is not None:
            return self._stored
        remedy = "Analyze with PSAS(), which stores none, or use fewer observations."
        require_memory(5 * self.size**2, self.layout.dtype, f"A dense matrix for {self.size:,} observations", remedy)
        signal = self.signal.matrix(read_off=self.covariance._is_stored and self.penalty.is_light)
        return signal + jnp.eye(self.size, dtype=self.layout.dtype)

    def preconditioner(self) -> Callable[[Array], Array] | None:
        """A sparse approximation of S⁻¹, with one block for each type of observation that allows it."""
        blocks = []
        for misfit, sqrt_weights in zip(self.penalty.misfits, self.penalty.split(self.sqrt_weights), strict=True):
            scale = misfit.whitener.scale
            if scale is None:  # Its errors are correlated.
                blocks.append(None)
            else:
                blocks.append(sparse_inverse(self.problem, misfit.observations, sqrt_weights * scale, self.increment))
        if all(block is None for block in blocks):
            return None

        def precondition(residual: Array) -> Array:
            pieces = zip(blocks, self.penalty.split(residual), strict=True)
            return self.penalty.join([piece if block is None else block(piece) for block, piece in pieces])

        return precondition

    def _whiten(self, vector: Array) -> Array:
        return self.sqrt_weights * self.penalty.whiten(self.penalty.split(vector))
