"""A problem as its observations see it."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import map_basis, map_blocks, matmul, ravel, require_memory
from dassim_jax._tracing import Function, linearize, transpose
from dassim_jax.covariances.pairwise import cross_block, cross_product, entry_sites
from dassim_jax.errors import InputError
from dassim_jax.grids import Interpolator
from dassim_jax.grids.grid import Stencil
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers.sparse_inverse import SparseInverse

STORED_LIMIT = 4096
"""Up to this many observations, HBHᵀ of a pairwise covariance is evaluated once and kept."""


class ObservationSpace:
    """The system S b = d with S = G B Gᵀ + I, where G = R^(−½) H is linearized at an increment.

    Whitening makes it free of units, and turns a missing observation into a row of the identity. The
    increment that solves the linearized problem is B Gᵀ b. This lives for one trace, and is no pytree.

    Args:
        problem: It needs a background term, and no constraints.
        penalty: The problem's penalty.
        product: B, from `as_product`.
        increment: Where H is linearized and the losses are weighted. The default is the background.
    """

    def __init__(
        self, problem: Problem, penalty: Penalty, product: Function, increment: PyTree | None = None
    ):
        assert problem.covariance is not None
        self.problem, self.covariance, self.penalty, self.product = (
            problem,
            problem.covariance,
            penalty,
            product,
        )
        self.layout = problem._layout
        point = self.layout.zeros() if increment is None else increment
        self.gain = jnp.sqrt(penalty.weights(point))
        """The root of each observation's weight, which a robust loss lowers."""
        residual, self.tangent, self.adjoint = linearize(lambda u: -self.gain * penalty.residual(u), point)
        self.innovation = -residual if increment is None else self.tangent(increment) - residual
        self.size = len(residual)
        self.stencils = [_stencil(problem, group.operator) for group in problem.observations]
        self.is_pairwise = self.covariance._is_pairwise and self.size > 0 and None not in self.stencils
        self.stored = self.dense() if self.is_pairwise and self.size <= STORED_LIMIT else None

    @classmethod
    def of(cls, problem: Problem, increment: PyTree | None = None) -> "ObservationSpace":
        return cls(problem, problem._penalty(), background_product(problem), increment)

    def spread(self, coefficients: Array) -> PyTree:
        """B Gᵀ b."""
        if self.is_pairwise and self._stencil.indices.size < self.layout.size:
            return self.layout.unravel(self._spread_to(entry_sites(self.covariance), coefficients))
        return self.product(self.adjoint(coefficients))

    def matvec(self, coefficients: Array) -> Array:
        """S b."""
        if self.stored is not None:
            return matmul(self.stored, coefficients)
        if self.is_pairwise and self._stencil.indices.size < self.layout.size:
            indices, weights = self._stencil
            at_nodes = self._spread_to(entry_sites(self.covariance, indices.ravel()), coefficients)
            return coefficients + self._whiten(jnp.sum(weights * at_nodes.reshape(indices.shape), axis=1))
        return coefficients + self.tangent(self.spread(coefficients))

    def dense(self) -> Array:
        """S as an (m, m) matrix."""
        if getattr(self, "stored", None) is not None:
            return self.stored  # type: ignore
        m, dtype = self.size, self.layout.dtype
        require_memory(
            5 * m * m,
            dtype,
            f"A dense matrix for {m:,} observations",
            "Analyze with PSAS(), which stores none, or use fewer observations.",
        )
        if not self.is_pairwise:
            return map_basis(self.matvec, m, dtype, self.covariance._work)

        def rows(stencil: Stencil) -> Array:
            return sum(
                w[:, None] * self._columns(i)
                for i, w in zip(stencil.indices.T, stencil.weights.T, strict=True)
            )  # type: ignore

        half = jax.vmap(self._whiten)(map_blocks(rows, self._stencil, m))
        return jax.vmap(self._whiten, in_axes=1)(half) + jnp.eye(m, dtype=dtype)

    def sum_of_squares(self, directions: Array) -> PyTree:
        """Σ (B Gᵀ v)² over the rows v of an (m, m) matrix, without holding those m states at once."""
        if self.is_pairwise:
            unwhitened = jax.vmap(self._unwhiten)(directions).T

            def rows(indices: Array) -> Array:
                return jnp.sum(matmul(self._columns(indices), unwhitened) ** 2, axis=1)

            return self.layout.unravel(map_blocks(rows, jnp.arange(self.layout.size), self.size))

        @jax.checkpoint
        def accumulate(total: Array, direction: Array) -> tuple[Array, None]:
            return total + ravel(self.spread(direction)) ** 2, None

        return self.layout.unravel(jax.lax.scan(accumulate, ravel(self.layout.zeros()), directions)[0])

    def preconditioner(self) -> Callable[[Array], Array] | None:
        """A sparse approximation of S⁻¹, for interpolated observations of a covariance built from kernels."""
        cuts = list(itertools.accumulate(group.size for group in self.problem.observations))[:-1]
        gains = jnp.split(self.gain, cuts)
        blocks = [self._sparse_inverse(i, gains[i]) for i in range(len(self.stencils))]
        if all(block is None for block in blocks):
            return None
        return lambda residual: jnp.concatenate(
            [
                r if block is None else block(r)
                for block, r in zip(blocks, jnp.split(residual, cuts), strict=True)
            ]
        )

    def _sparse_inverse(self, index: int, gain: Array) -> SparseInverse | None:
        stencil, misfit = self.stencils[index], self.penalty.misfits[index]
        if stencil is None or misfit.whitener.scale is None or not len(gain):
            return None
        sites = self.covariance._sites(*stencil)
        if sites is None:
            return None
        scale = gain * misfit.whitener.scale

        def entries(columns: Array) -> Array:
            near, factors = jax.tree.map(lambda leaf: leaf[columns], (sites, scale))
            return cross_block(self.covariance, near, near) * factors[:, None] * factors

        return SparseInverse(entries, jnp.ones_like(scale), misfit.observations.operator.neighbors)  # type: ignore

    @functools.cached_property
    def _stencil(self) -> Stencil:
        """All the observations' stencils in one."""
        stencils = [stencil for stencil in self.stencils if stencil is not None]
        width = max(stencil.indices.shape[1] for stencil in stencils)

        def join(*parts: Array) -> Array:
            return jnp.concatenate([jnp.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

        return jax.tree.map(join, *stencils)

    def _whiten(self, vector: Array) -> Array:
        misfits = self.penalty.misfits
        pieces = jnp.split(vector, list(itertools.accumulate(len(m.values) for m in misfits))[:-1])
        return self.gain * jnp.concatenate(
            [m.whitener.apply(x) for m, x in zip(misfits, pieces, strict=True)]
        )

    def _unwhiten(self, coefficients: Array) -> Array:
        return transpose(self._whiten, coefficients)(coefficients)

    def _spread_to(self, sites: PyTree, coefficients: Array) -> Array:
        indices, weights = self._stencil
        sources = (weights * self._unwhiten(coefficients)[:, None]).ravel()
        return cross_product(self.covariance, sites, entry_sites(self.covariance, indices.ravel()), sources)

    def _columns(self, rows: Array) -> Array:
        """These rows of B Hᵀ."""
        sites, (indices, weights) = entry_sites(self.covariance, rows), self._stencil
        terms = [
            cross_block(self.covariance, sites, entry_sites(self.covariance, nodes)) * share
            for nodes, share in zip(indices.T, weights.T, strict=True)
        ]
        return sum(terms[1:], terms[0])


def background_product(problem: Problem) -> Function:
    """B, for a problem that can be solved in observation space."""
    if problem.covariance is None or problem.constraints:
        raise InputError(
            "Observation space has no place for constraints, and needs a background covariance. "
            "Use Incremental() or ThreeDVar()."
        )
    return problem.covariance.as_product()


def can_precondition(problem: Problem) -> bool:
    """Whether every observation has a position at which B can be evaluated."""
    stencils = [_stencil(problem, group.operator) for group in problem.observations]
    covariance = problem.covariance
    return covariance is not None and all(
        s is not None and covariance._sites(*s) is not None for s in stencils
    )


def _stencil(problem: Problem, operator: Function) -> Stencil | None:
    """An interpolator's stencil, with indices into the whole flattened state."""
    if type(operator) is not Interpolator or problem.transform is not None:
        return None
    layout = problem._layout
    starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in layout.shapes)])
    leaf = operator.field(layout.treedef.unflatten(range(len(layout.shapes))))
    if layout.shapes[leaf] != operator.grid.shape:
        return None
    indices, weights = operator.stencil()
    inside = operator.grid.contains(operator.points)[:, None]
    return Stencil(indices + int(starts[leaf]), jnp.where(inside, weights, 0).astype(layout.dtype))
