"""What the observations do to the analysis: representers, information, and impact."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._blocks import map_rows
from dassim_jax._compiling import compiled
from dassim_jax._inputs import require_memory
from dassim_jax._layout import Layout, ravel
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Scaled
from dassim_jax.diagnostics.arguments import linearization
from dassim_jax.diagnostics.likelihood import log_density
from dassim_jax.errors import InputError
from dassim_jax.innovations.departures import Innovations, by_type, require_sound
from dassim_jax.innovations.neighbor_sets import conditioning_sets
from dassim_jax.methods import Method, analyze
from dassim_jax.problem import Problem, layout_of, observation_count, penalty_of, state_at
from dassim_jax.solvers import vectors


class Representers(eqx.Module):
    """The increment as Σ bᵢ rᵢ, with one representer rᵢ for each observation. The types are joined in order."""

    problem: Problem
    increment: PyTree

    @eqx.filter_jit
    def coefficients(self) -> Array:
        """b = R⁻¹(y − H(xa)), which solves (HBHᵀ + R) b = d. It is zero for what is missing or masked."""

        def observation_cost(problem: Problem) -> Array:
            return jnp.sum(penalty_of(problem).observation_costs(self.increment))

        values = [group.values for group in self.problem.observations]
        return ravel(jax.grad(lambda values: observation_cost(_with_values(self.problem, values)))(values))

    @eqx.filter_jit
    def matrix(self) -> Array:
        """The (m, m) representer matrix HBHᵀ."""
        return Innovations(self.problem, self.increment).representer_matrix()

    def fields(self, indices: jax.typing.ArrayLike | list[int] | None = None) -> PyTree:
        """Columns of BHᵀ for these observations, or for all, stacked along a first axis."""
        m, layout = observation_count(self.problem), layout_of(self.problem)
        chosen = jnp.arange(m) if indices is None else jnp.atleast_1d(jnp.asarray(indices))
        if jnp.any((chosen < 0) | (chosen >= m)):
            raise InputError(f"There are {m} observations. Give indices from 0 to {m - 1}.")
        require_memory(2 * len(chosen) * layout.size, layout.dtype, "Keeping these representers", "Ask for fewer.")
        return self._fields(chosen)

    @eqx.filter_jit
    def _fields(self, indices: Array) -> PyTree:
        innovations = Innovations(self.problem, self.increment)
        product, d = innovations.covariance.as_product(), innovations.values
        return map_rows(lambda i: product(innovations.signal.adjoint(jnp.zeros_like(d).at[i].set(1))), indices)


def representers(problem: Problem, analysis: Analysis) -> Representers:
    """The representers, their matrix and their coefficients, with H linearized at the analysis."""
    return Representers(*linearization(problem, analysis)[:2])


class Information(NamedTuple):
    """Two measures of what the observations tell."""

    degrees_of_freedom: Array
    """For signal: tr(KH), the number of independent things that the observations determined."""
    entropy_reduction: Array
    """½ log det(I + LᵀHᵀR⁻¹HL), in nats."""


def information(problem: Problem, analysis: Analysis | None = None, *, neighbors: int | None = None) -> Information:
    """How much the observations tell. It is exact or approximate as `log_likelihood` is.

    Args:
        problem: The problem. Constraints are ignored.
        analysis: Where to linearize H, and the weights of a robust loss. The default is the background.
        neighbors: As for `log_likelihood`.
    """
    found = _information(*linearization(problem, analysis), conditioning_sets(problem, neighbors))
    require_sound(found)
    return found


@compiled
def _information(problem: Problem, increment: PyTree | None, weights: Array, sets: np.ndarray | None) -> Information:
    """Both follow from f(s) = ½ log det(s HBHᵀ + R): they are 2 f′(1) and f(1) − f(0)."""
    covariance = Innovations(problem).covariance

    def half_log_det(factor: Array) -> Array:
        scaled = replace(problem, covariance=Scaled(covariance, factor)._bind(layout_of(problem)))
        return -log_density(scaled, increment, weights, sets, True)

    one = jnp.ones((), weights.dtype)
    value, slope = jax.jvp(half_log_det, (one,), (one,))
    return Information(2 * slope, value - half_log_det(0 * one))


def impact(problem: Problem, scalar: Callable[[PyTree], Array], method: Method | None = None) -> tuple[PyTree, ...]:
    """Each observation's share in how the analysis changed a scalar, such as a mean or a forecast's error.

    The share is its innovation times the sensitivity to its value, for the mean of the scalar's gradients at the
    background and the analysis. For a linear Gaussian problem and a scalar that is at most quadratic, the shares
    add up to scalar(xa) − scalar(xb). It costs one analysis and one derivative.

    Returns:
        For each type of observation, an array shaped like its values, with zero where those are not used.
    """
    innovations, background = Innovations(problem), state_at(problem, layout_of(problem).zeros())
    if Layout.of(jax.eval_shape(lambda x: scalar(x), background)).shapes != ((),):
        raise InputError("impact needs a function of the state that returns one number. Sum or average it.")
    state, pullback = jax.vjp(
        lambda values: analyze(_with_values(problem, values), method).state,
        [group.values for group in problem.observations],
    )
    slope = vectors.scale(0.5, vectors.add(jax.grad(scalar)(background), jax.grad(scalar)(state)))
    return by_type(problem, jnp.where(innovations.used, ravel(pullback(slope)) * innovations.values, 0))


def _with_values(problem: Problem, values: list[PyTree]) -> Problem:
    pairs = zip(problem.observations, values, strict=True)
    return replace(problem, observations=tuple(replace(group, values=own) for group, own in pairs))
