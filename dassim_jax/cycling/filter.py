"""Methods that carry their own estimate of the error from one time to the next."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import for_any, is_traced, replace
from dassim_jax._derivatives import Function, stop_gradient
from dassim_jax._inputs import as_number, require_key
from dassim_jax._layout import ravel
from dassim_jax.covariances import Covariance
from dassim_jax.errors import InputError, warn
from dassim_jax.methods import Estimate, Method
from dassim_jax.methods.accuracy import share_of
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, penalty_of
from dassim_jax.solvers import Status, vectors
from dassim_jax.solvers.solution import first_status

_TOLERATED = 3e-3
"""The share of an update that may be rounding. The estimate of that is good to a factor of about 3."""

_STIFF = 1e-4
"""An update is stiff if rounding in HBHᵀ comes to this share of R. In float32, that is from a ratio of stds of 30."""


def as_inflation(inflation: ArrayLike) -> Array:
    factor = as_number(inflation, "The inflation")
    if not is_traced(factor) and float(factor) < 0.75:
        warn(
            f"The inflation is a factor, so {float(factor):g} shrinks the spread at each step. For 5% more, give 1.05."
        )
    return factor


class Filter(Method):
    """A method whose `Analysis.covariance`, moved on by the model, is the next B.

    To add one, define `restricted` to bring any B into the form that it carries, `solve` to return an `Estimate`
    with a `covariance` of that form, and `forecast`. Derivatives pass through its steps.
    """

    key: PRNGKeyArray | None = eqx.field(default=None, kw_only=True, repr=False)
    implicit: ClassVar[bool] = False

    @abc.abstractmethod
    def forecast(
        self, model: Function, state: PyTree, covariance: Covariance, model_error: Covariance | None
    ) -> tuple[PyTree, Covariance]:
        """The next background and its covariance, from an analysis and its own."""

    def _with_key(self, key: PRNGKeyArray | None) -> Self:
        """A cycle gives it a new key at each time."""
        return replace(self, key=key)

    def _key(self, purpose: int) -> PRNGKeyArray:
        return jax.random.fold_in(require_key(self.key, type(self).__name__), purpose)

    def _prior(self, problem: Problem) -> Covariance:
        if problem.covariance is None:
            raise InputError(f"{type(self).__name__} needs a background covariance to start from. Give one.")
        return problem.covariance

    def _linear_penalty(self, problem: Problem) -> Penalty:
        if problem.constraints:
            raise InputError(
                f"{type(self).__name__} has no place for constraints. Give them as observations, or use MLEF."
            )
        return penalty_of(problem)


def one_step(
    problem: Problem, increment: PyTree, covariance: Covariance, signal: Array, *, is_refined: bool = False
) -> Estimate:
    """The result of a linear update, which has stalled if rounding may have spoiled it.

    Args:
        problem: The problem.
        increment: The change of the mean.
        covariance: The analysis error.
        signal: The background's error patterns as the observations see them, whitened, with shape (patterns, m).
        is_refined: Whether the update keeps its digits beside precise observations that agree with each other.
    """
    penalty = penalty_of(problem)
    status = Status.LINEARIZED
    if penalty.is_quadratic:
        known = stop_gradient((problem, increment, covariance, signal))
        stiff = is_stiff(signal)
        error = jax.lax.cond(
            for_any(stiff),
            lambda: _rounding_error(*known, is_refined=is_refined),
            lambda: jnp.zeros((), penalty.dtype),
        )
        status = first_status((stiff & (error > _TOLERATED), Status.STALLED), otherwise=Status.CONVERGED)
    return Estimate.from_increment(problem, increment, status=status, covariance=covariance)


def is_stiff(signal: Array) -> Array:
    """Whether rounding may matter in an update, from the whitened (patterns, m) signal of the background's error."""
    largest = jnp.max(jnp.sum(jax.lax.stop_gradient(signal) ** 2, axis=0), initial=0)
    return jnp.finfo(signal.dtype).eps * largest > _STIFF


def _rounding_error(
    problem: Problem, increment: PyTree, covariance: Covariance, signal: Array, *, is_refined: bool
) -> Array:
    """About what share of a linear update is rounding."""
    penalty = penalty_of(problem)
    eps = jnp.finfo(penalty.dtype).eps
    signal_std = jnp.sqrt(jnp.sum(signal**2, axis=0))
    # Each observation pulls by its residual times its signal. Large pulls cancel, and leave their rounding to act on
    # whatever the observations have not fixed.
    pulls = vectors.largest(penalty.residual(increment) * signal_std)
    assert problem.covariance is not None
    before, after = ravel(problem.covariance.variance()), ravel(covariance.variance())
    unfixed = jnp.max(jnp.where(before > 0, after / before, 0))
    size = vectors.largest(jnp.where(signal_std > 0, penalty.effect(increment) / signal_std, 0))
    cancellation = share_of(eps * pulls * unfixed, size)
    return cancellation if is_refined else jnp.maximum(cancellation, eps * vectors.largest(signal_std))


def robust_gain(penalty: Penalty, innovation: Array, signal: Array) -> Array:
    """The root of the losses' weights, judged against each innovation's whole spread. All is whitened.

    `signal` has shape (patterns, m), and its squares sum to the diagonal of HBHᵀ.
    """
    pieces = penalty.split(innovation / jnp.sqrt(1 + jnp.sum(signal**2, axis=0)))
    weights = [misfit.observations.loss.weight(x) for misfit, x in zip(penalty.misfits, pieces, strict=True)]
    return jnp.sqrt(penalty.join(weights) + jnp.finfo(innovation.dtype).tiny)
