"""The innovations d = y − H(xb) and their covariance HBHᵀ + R, whole or in small blocks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import all_finite, is_traced
from dassim_jax._blocks import map_basis
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import linearize, stop_gradient
from dassim_jax._inputs import require_memory
from dassim_jax._layout import Layout, ravel
from dassim_jax.analysis import Analysis
from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil
from dassim_jax.methods.stencils import joint_stencil, stencil_block
from dassim_jax.problem import Problem

EXACT_LIMIT = 4096
"""Up to this many observations, statistics come from the dense HBHᵀ + R."""

NEEDS_PLACES = (
    "That takes a B built from kernels, operators straight from grid.interpolator or operators.Entries at known "
    "positions, and independent observation errors."
)


class Innovations:
    """All types of observation in one vector, with H linearized at an increment or at the background.

    Unlike the solvers' view, this keeps the units, and keeps masked observations so that they can be predicted.
    It lives for one trace, and is no pytree.
    """

    def __init__(self, problem: Problem, increment: PyTree | None = None):
        if problem.covariance is None or not problem.observations:
            raise InputError("The statistics of innovations need a background covariance and some observations.")
        self.problem, self.covariance, self.layout = problem, problem.covariance, problem._layout
        groups, point = problem.observations, self.layout.zeros() if increment is None else increment
        predicted, self.tangent, self.adjoint = linearize(
            lambda u: jnp.concatenate([group.predict(problem._state(u)) for group in groups]), point
        )
        values = ravel([group.values for group in groups]) - predicted
        self.present, self.used = jnp.isfinite(values), jnp.concatenate([group.used for group in groups])
        self.values = jnp.where(self.present | self.used, values + (0 if increment is None else self.tangent(point)), 0)
        self.noise = ravel([group.covariance.variance() for group in groups])
        self.stencil = joint_stencil(problem)

    def representer_matrix(self) -> Array:
        """HBHᵀ."""
        m, covariance = len(self.values), self.covariance
        remedy = f"Use fewer, or let nearby observations stand in for all. {NEEDS_PLACES}"
        require_memory(6 * m * m, self.layout.dtype, f"A dense matrix for {m:,} observations", remedy)
        if self.stencil is not None and covariance._has_exact_sites:
            evaluations = self.stencil.indices.size * self.stencil.indices.shape[1]
            if covariance._is_pairwise or evaluations <= 4 * covariance._work:
                return stencil_block(covariance, self.stencil, self.stencil)
        product = covariance.as_product()
        return map_basis(lambda unit: self.tangent(product(self.adjoint(unit))), m, self.layout.dtype, covariance._work)

    def total(self) -> Array:
        """HBHᵀ + R."""
        signal = self.representer_matrix()
        return signal + block_diag(*(group.covariance.to_dense() for group in self.problem.observations))

    def total_among(self, indices: Array) -> Array:
        """A block of HBHᵀ + R, for a problem that has `places`."""
        near = self.stencil_of(indices)
        return stencil_block(self.covariance, near, near) + jnp.diag(self.noise[indices])

    def stencil_of(self, indices: Array) -> Stencil:
        return jax.tree.map(lambda leaf: leaf[indices], self.stencil)

    def extra_noise(self, weights: ArrayLike) -> tuple[Array, Array]:
        """Which observations count at these weights, and the variance that the weights add to their errors."""
        weights = jnp.asarray(weights)
        kept = weights > jnp.finfo(weights.dtype).eps
        return kept, jnp.where(kept, self.noise * (1 / jnp.where(kept, weights, 1) - 1), 0)


@compiled
def innovations_of(problem: Problem) -> Array:
    return Innovations(problem).values


def among(matrix: Array, kept: Array) -> Array:
    """Rows and columns that are not kept become the identity's, which marginalizes them out."""
    return jnp.where(kept[:, None] & kept, matrix, jnp.eye(len(kept), dtype=matrix.dtype))


def known_used(problem: Problem) -> np.ndarray:
    """Which observations are used, on the host. In a trace, any may be."""
    used = [group.used for group in problem.observations]
    return np.ones(problem._observation_count, bool) if is_traced(used) else np.concatenate(used)


def places(problem: Problem, *, of_state: bool = False) -> np.ndarray | None:
    """Where the observations are, or the state's entries, if blocks of HBHᵀ + R can be evaluated. On the host."""
    found = _places(stop_gradient(problem._lifted()), of_state)
    return None if found is None or is_traced(found) else np.asarray(found, float)


@compiled
def _places(problem: Problem, of_state: bool) -> Array | None:
    stencil, covariance, layout = joint_stencil(problem), problem.covariance, problem._layout
    if stencil is None or covariance is None or any(m.whitener.scale is None for m in problem._penalty().misfits):
        return None
    if of_state:
        stencil = Stencil(jnp.arange(layout.size)[:, None], jnp.ones((layout.size, 1), layout.dtype))
    sites = covariance._sites(*stencil)
    return None if sites is None else covariance._places(sites)


def linearization(problem: Problem, analysis: Analysis | None) -> tuple[Problem, PyTree | None, Array]:
    """The arguments of a compiled diagnostic: the problem, the increment, and each observation's weight."""
    if not isinstance(problem, Problem) or not problem.observations:
        raise InputError("Give a dassim.Problem that has observations.")
    if analysis is None:
        used = jnp.concatenate([group.used for group in problem.observations])
        return problem._lifted(), None, used.astype(problem._layout.dtype)
    require_solved(problem, analysis)
    return problem._lifted(), analysis.increment, ravel(analysis.weights)


def require_solved(problem: Problem, analysis: Analysis) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Give the Problem first and then its analysis, not {type(problem).__name__} first.")
    shapes = Layout.of((problem.background, tuple(group.values for group in problem.observations)))
    if not isinstance(analysis, Analysis) or not Layout.of((analysis.increment, analysis.weights)).matches(shapes):
        raise InputError("This is not an analysis shaped like the problem's. Give the problem that it solved.")


def require_sound(result: PyTree) -> None:
    """Outside a trace, refuse a result that is not finite."""
    if not is_traced(result) and not all_finite(result):
        raise InputError(
            "The covariance of the innovations cannot be factored. If the inputs are finite, the observation error, "
            "given or fitted, is too small beside the background's for this precision. Fix it at a larger value, "
            "choose a rougher kernel, or use float64 in place of float32."
        )


def by_type(problem: Problem, vector: Array | np.ndarray) -> tuple[PyTree, ...]:
    """Split a vector over all observations into one part for each type, shaped like its values."""
    return Layout.of(tuple(group.values for group in problem.observations)).unravel(jnp.asarray(vector))
