"""The innovations d = y − H(xb) and their covariance HBHᵀ + R in their own units, whole or in small blocks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import is_traced, replace
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import linearize
from dassim_jax._inputs import require_memory
from dassim_jax._layout import Layout, ravel
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.errors import InputError
from dassim_jax.innovations.signal import Signal
from dassim_jax.innovations.stencils import linearized_stencil
from dassim_jax.problem import Problem, layout_of, observation_count, penalty_of, state_at

NEEDS_PLACES = (
    "That takes a B built from kernels or a covariances.Pointwise of your own, operators straight from "
    "grid.interpolator or operators.Entries at known positions, and independent observation errors."
)


class Innovations:
    """All types of observation in one vector, with H linearized at an increment or at the background.

    Unlike the solvers' view, this keeps the units, and keeps masked observations so that they can be predicted.
    It lives for one trace, and is no pytree.
    """

    def __init__(self, problem: Problem, increment: PyTree | None = None):
        if problem.covariance is None or not problem.observations:
            raise InputError("The statistics of innovations need a background covariance and some observations.")
        self.problem = problem
        self.covariance = problem.covariance
        self.layout = layout_of(problem)
        groups = problem.observations

        def predict(increment: PyTree) -> Array:
            state = state_at(problem, increment)
            return jnp.concatenate([group.predict(state) for group in groups])

        predicted, tangent, adjoint = linearize(predict, self.layout.zeros() if increment is None else increment)
        values = ravel([group.values for group in groups]) - predicted
        self.present = jnp.isfinite(values)
        self.used = jnp.concatenate([group.used for group in groups])
        if increment is not None:
            values = values + tangent(increment)
        self.values = jnp.where(self.present | self.used, values, 0)
        self.noise = ravel([group.covariance.variance() for group in groups])
        stencil = linearized_stencil(problem, increment)
        self.signal = Signal(
            self.covariance, tangent, adjoint, len(values), None if stencil is None else stencil.tangent
        )

    def representer_matrix(self) -> Array:
        """HBHᵀ, with shape (m, m)."""
        m = len(self.values)
        remedy = f"Use fewer, or let nearby observations stand in for all. {NEEDS_PLACES}"
        require_memory(6 * m * m, self.layout.dtype, f"A dense matrix for {m:,} observations", remedy)
        return self.signal.matrix()

    def total(self) -> Array:
        """HBHᵀ + R, with shape (m, m)."""
        signal = self.representer_matrix()
        return signal + block_diag(*(group.covariance.to_dense() for group in self.problem.observations))

    def total_among(self, indices: Array) -> Array:
        """The block of HBHᵀ + R among these observations, for a problem that `has_blocks`."""
        return self.signal.block(indices, indices) + jnp.diag(self.noise[indices])

    def expected_std(self) -> Array:
        """The standard deviation of each innovation: the root of the diagonal of HBHᵀ + R."""
        return jnp.sqrt(self.signal.diagonal() + self.noise)

    def extra_noise(self, weights: ArrayLike) -> tuple[Array, Array]:
        """Which observations count at these weights, and the variance that the weights add to their errors."""
        weights = jnp.asarray(weights)
        kept = weights > jnp.finfo(weights.dtype).eps
        return kept, jnp.where(kept, self.noise * (1 / jnp.where(kept, weights, 1) - 1), 0)


def has_blocks(problem: Problem) -> bool:
    """Whether small blocks of HBHᵀ + R can be evaluated by themselves."""
    if pointwise_form(problem.covariance) is None or linearized_stencil(problem) is None:
        return False
    return all(misfit.whitener.scale is not None for misfit in penalty_of(problem).misfits)


@compiled
def innovations_of(problem: Problem) -> Array:
    """d = y − H(xb) over all types of observation, with 0 where a value is missing."""
    return Innovations(problem).values


def known_used(problem: Problem) -> np.ndarray:
    """Which observations are used, on the host. In a trace, any may be."""
    masks = [group.mask for group in problem.observations]
    if is_traced((masks, [group.values for group in problem.observations])):
        return np.ones(observation_count(problem), bool)
    unmasked = [np.ones(group.size, bool) if group.mask is None else group.mask for group in problem.observations]
    return known_present(problem) & np.concatenate(unmasked)


def known_present(problem: Problem) -> np.ndarray:
    """Which observations have a value, masked or not, on the host. In a trace, any may."""
    values = jax.tree.leaves([group.values for group in problem.observations])
    if is_traced(values):
        return np.ones(observation_count(problem), bool)
    return ~np.isnan(np.concatenate([np.ravel(np.asarray(leaf)) for leaf in values]))


def require_sound(result: PyTree) -> None:
    """Outside a trace, refuse a result that is not finite."""
    if not is_traced(result) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise InputError(
            "The covariance of the innovations cannot be factored. If the inputs are finite, the observation error, "
            "given or fitted, is too small beside the background's for this precision. Fix it at a larger value, "
            "choose a rougher kernel, or use float64 in place of float32."
        )


def by_type(problem: Problem, vector: Array | np.ndarray) -> tuple[PyTree, ...]:
    """Split a vector over all observations into one part for each type, shaped like its values."""
    return Layout.of(tuple(group.values for group in problem.observations)).unravel(jnp.asarray(vector))


def with_mask(problem: Problem, used: np.ndarray | Array) -> Problem:
    """The problem with one mask over all its observations."""
    pairs = zip(problem.observations, by_type(problem, used), strict=True)
    return replace(problem, observations=tuple(replace(group, mask=ravel(mask)) for group, mask in pairs))
