"""Nudging: relax the state toward the observations."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._blocks import map_basis
from dassim_jax._derivatives import Function, linearize, stop_gradient
from dassim_jax._inputs import as_float, as_number, require_memory
from dassim_jax._layout import ravel
from dassim_jax._tracing import as_pytree
from dassim_jax.errors import InputError
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.methods.corrections import require_no_cost
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.problem import Problem, layout_of, observation_count, penalty_of
from dassim_jax.solvers import Status, vectors
from dassim_jax.solvers.line_search import halved


class Nudging(Method):
    """xa = xb + K d with a gain of your own. It uses neither B nor R. In a cycle, it is Newtonian relaxation.

    Args:
        gain: A number is the share of the innovation that is closed: 1 − exp(−Δt/τ) for the relaxation time τ. The
            entries that an observation reads move, by the mean of what their observations ask for. With a nonlinear H,
            that step is halved until the misfit does not grow. An (n, m) matrix is K itself. A function or module maps
            the innovations, as one vector with 0 where missing, to the increment.
    """

    gain: Any
    implicit: ClassVar[bool] = False

    def __init__(self, gain: Any = 0.5):
        if callable(gain):
            self.gain = as_pytree(gain)
        else:
            self.gain = (
                as_float(gain, "The gain") if jnp.ndim(jnp.asarray(gain)) else as_number(gain, "The gain", zero=True)
            )

    def solve(self, problem: Problem) -> Estimate:
        require_no_cost(problem, self)
        penalty = penalty_of(problem)
        innovation = penalty.join([misfit.innovation for misfit in penalty.misfits])
        increment = _as_function(self.gain, problem)(innovation)
        if penalty.is_quadratic or callable(self.gain) or self.gain.ndim:
            return Estimate.from_increment(problem, increment)
        frozen, move = penalty_of(stop_gradient(problem)), stop_gradient(increment)
        ceiling = frozen(layout_of(problem).zeros())
        share = halved(lambda share: ~(frozen(vectors.scale(share, move)) <= ceiling), ceiling)
        return Estimate.from_increment(problem, vectors.scale(share, increment), status=Status.LINEARIZED)


def _as_function(gain: Any, problem: Problem) -> Function:
    """The map from the innovations to the increment, for each form of `Nudging.gain`."""
    layout, count = layout_of(problem), observation_count(problem)
    if callable(gain):
        apply = gain
    elif gain.ndim == 0:
        spread = _averaging(problem)
        apply = lambda innovation: gain * spread(innovation)  # noqa: E731
    elif gain.shape == (layout.size, count):
        apply = lambda innovation: matmul(gain.astype(layout.dtype), innovation)  # noqa: E731
    else:
        raise InputError(f"The gain has shape {gain.shape}. Give one number, or shape ({layout.size}, {count}).")

    def checked(innovation: Array) -> PyTree:
        increment = ravel(apply(innovation)).astype(layout.dtype)
        if increment.size != layout.size:
            raise InputError(f"The gain returns {increment.size} entries. Make it return the state's shape, {layout}.")
        return layout.unravel(increment)

    return checked


def _averaging(problem: Problem) -> Function:
    """Hᵀ between the inverse sums of |H| over its rows and its columns, which cannot overshoot a linear H."""
    penalty, layout = penalty_of(problem), layout_of(problem)
    used = penalty.join([misfit.used for misfit in penalty.misfits]) != 0
    _, _, adjoint = linearize(
        lambda u: -penalty.join([misfit.departure(u) for misfit in penalty.misfits]), layout.zeros()
    )
    if (stencil := joint_stencil(problem)) is not None:
        sizes = jnp.abs(stencil.weights) * used[:, None]
        reach = jnp.sum(sizes, axis=1)
        load = jax.ops.segment_sum(sizes.ravel(), stencil.indices.ravel(), layout.size)
    else:
        require_memory(
            2 * layout.size * len(used), layout.dtype, "Nudging through this operator", "Give a `gain` function."
        )
        sizes = jnp.abs(map_basis(lambda unit: ravel(adjoint(unit)), len(used), layout.dtype, layout.size))
        reach, load = jnp.sum(sizes, axis=1), jnp.sum(sizes, axis=0)
    return lambda d: ravel(adjoint(d / jnp.where(reach > 0, reach, 1))) / jnp.where(load > 0, load, 1)
