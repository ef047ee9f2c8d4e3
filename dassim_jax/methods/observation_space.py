"""A problem as its observations see it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul, safe_sqrt
from dassim_jax._blocks import by_rows, map_basis, map_blocks, sum_of_squares
from dassim_jax._derivatives import Function, linearize, transpose
from dassim_jax._inputs import require_memory
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.pairwise import cross_product, entry_sites
from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil
from dassim_jax.methods.stencils import interpolate, interpolated_rows, joint_stencil, sparse_inverse, stencil_block
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem

STORED_LIMIT = 4096
"""Up to this many observations, S of a pairwise covariance is evaluated once and kept."""


def background_covariance(problem: Problem) -> Covariance:
    """B, for a problem that can be solved in observation space."""
    if problem.covariance is None or problem.constraints:
        raise InputError(
            "Observation space has no place for constraints, and needs a background covariance. "
            "Use Incremental() or ThreeDVar()."
        )
    return problem.covariance


def observation_space(
    problem: Problem, increment: PyTree | None = None, penalty: Penalty | None = None, product: Function | None = None
) -> "ObservationSpace":
    """Linearize a problem at an increment, or at the background. Inside a loop, pass its penalty and B."""
    covariance = background_covariance(problem)
    parts = problem, increment, penalty or problem._penalty(), product or covariance.as_product()
    stencil = joint_stencil(problem) if covariance._is_pairwise else None
    return ObservationSpace(*parts) if stencil is None else _PairwiseSpace(stencil, *parts)


class ObservationSpace:
    """The system S b = d with S = G B Gᵀ + I, where G is R^(−½) H with the losses' weights.

    Whitening makes it free of units, and turns a missing observation into a row of the identity. The
    increment that solves the linearized problem is B Gᵀ b. This lives for one trace, and is no pytree.
    """

    def __init__(self, problem: Problem, increment: PyTree | None, penalty: Penalty, product: Function):
        self.problem, self.penalty, self.product = problem, penalty, product
        self.covariance, self.layout = background_covariance(problem), problem._layout
        point = self.layout.zeros() if increment is None else increment
        self.gain = safe_sqrt(penalty.weights(point))
        residual, self.tangent, self.adjoint = linearize(lambda u: -self.gain * penalty.residual(u), point)
        self.innovation = -residual if increment is None else self.tangent(increment) - residual
        self.size = len(residual)

    def spread(self, coefficients: Array) -> PyTree:
        """B Gᵀ b."""
        return self.product(self.adjoint(coefficients))

    def matvec(self, coefficients: Array) -> Array:
        """S b."""
        return coefficients + self.tangent(self.spread(coefficients))

    def dense(self) -> Array:
        """S as an (m, m) matrix."""
        remedy = "Analyze with PSAS(), which stores none, or use fewer observations."
        require_memory(5 * self.size**2, self.layout.dtype, f"A dense matrix for {self.size:,} observations", remedy)
        return self._dense()

    def spread_squares(self, directions: Array) -> PyTree:
        """Σ (B Gᵀ v)² over the rows v of a matrix."""
        return sum_of_squares(self.spread, directions, self.layout)

    def preconditioner(self) -> Callable[[Array], Array] | None:
        """A sparse approximation of S⁻¹, with one block for each type of observation that allows it."""
        blocks = [
            None
            if m.whitener.scale is None
            else sparse_inverse(self.problem, m.observations.operator, gain * m.whitener.scale)
            for m, gain in zip(self.penalty.misfits, self.penalty.split(self.gain), strict=True)
        ]
        if all(block is None for block in blocks):
            return None
        return lambda residual: self.penalty.join(
            [r if block is None else block(r) for block, r in zip(blocks, self.penalty.split(residual), strict=True)]
        )

    def _dense(self) -> Array:
        if not (self.covariance._is_stored and self.penalty.is_light):
            return map_basis(self.matvec, self.size, self.layout.dtype, self.covariance._work)
        observe = jax.vmap(lambda row: self.tangent(self.layout.unravel(row)))
        return by_rows(observe(observe(self.covariance.to_dense()).T)) + jnp.eye(self.size, dtype=self.layout.dtype)


class _PairwiseSpace(ObservationSpace):
    """For interpolated observations of a pairwise covariance: visits only the columns of B that H touches."""

    def __init__(
        self, stencil: Stencil, problem: Problem, increment: PyTree | None, penalty: Penalty, product: Function
    ):
        super().__init__(problem, increment, penalty, product)
        self.stencil, self.nodes = stencil, entry_sites(self.covariance, stencil.indices.T.ravel())
        self.is_sparse = stencil.indices.size < self.layout.size
        self.stored = self._evaluate() if self.size <= STORED_LIMIT else None

    def spread(self, coefficients: Array) -> PyTree:
        if not self.is_sparse:
            return super().spread(coefficients)
        return self.layout.unravel(self._spread_to(entry_sites(self.covariance), coefficients))

    def matvec(self, coefficients: Array) -> Array:
        if self.stored is not None:
            return matmul(self.stored, coefficients)
        if not self.is_sparse:
            return super().matvec(coefficients)
        return coefficients + self._whiten(interpolate(self.stencil, self._spread_to(self.nodes, coefficients)))

    def spread_squares(self, directions: Array) -> PyTree:
        unwhitened = jax.vmap(self._unwhiten)(directions).T

        def rows(indices: Array) -> Array:
            block = interpolated_rows(self.covariance, indices, self.stencil, self.nodes)
            return jnp.sum(matmul(block, unwhitened) ** 2, axis=1)

        return self.layout.unravel(map_blocks(rows, jnp.arange(self.layout.size), self.size))

    def _dense(self) -> Array:
        return self._evaluate() if self.stored is None else self.stored

    def _evaluate(self) -> Array:
        half = jax.vmap(self._whiten)(stencil_block(self.covariance, self.stencil, self.stencil))
        return jax.vmap(self._whiten, in_axes=1)(half) + jnp.eye(self.size, dtype=half.dtype)

    def _spread_to(self, sites: PyTree, coefficients: Array) -> Array:
        sources = (self.stencil.weights.T * self._unwhiten(coefficients)).ravel()
        return cross_product(self.covariance, sites, self.nodes, sources)

    def _whiten(self, vector: Array) -> Array:
        return self.gain * self.penalty.whiten(self.penalty.split(vector))

    def _unwhiten(self, coefficients: Array) -> Array:
        return transpose(self._whiten, coefficients)(coefficients)
