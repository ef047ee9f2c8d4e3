"""What every solver returns, and the tolerance that they share."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree


class Status(enum.IntEnum):
    """Why a solve ended. Results hold it as an integer array, which compares with these members."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    """Rounding errors stopped the progress short of the tolerance, or leave the answer in doubt."""
    NON_FINITE_INPUT = 3
    NON_FINITE_COST = 4
    NOT_POSITIVE_DEFINITE = 5
    LINE_SEARCH_FAILED = 6
    LINEARIZED = 7
    """A method took its one linear step, as it is meant to, although H is nonlinear or the loss is not Gaussian."""
    OUTDATED_PLAN = 8
    """A method was `prepared` for observations at other places, or for fewer of them."""


def first_status(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The status of the first (condition, status) pair that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, candidate in reversed(cases):
        status = jnp.where(condition, jnp.asarray(candidate, jnp.int32), status)
    return status


class History(eqx.Module):
    """The cost and gradient norm at the start and after each iteration.

    Both have `max_iterations + 1` entries, and repeat their last value after the solver has stopped.
    """

    cost: Array
    gradient_norm: Array

    @classmethod
    def _start(cls, cost: Array, gradient_norm: Array, max_iterations: int) -> "History":
        return cls(jnp.full(max_iterations + 1, cost), jnp.full(max_iterations + 1, gradient_norm))

    def _record(self, iteration: Array, cost: Array, gradient_norm: Array) -> "History":
        onward = jnp.arange(len(self.cost)) >= iteration
        return History(jnp.where(onward, cost, self.cost), jnp.where(onward, gradient_norm, self.gradient_norm))


class Solution(eqx.Module):
    """A solver's last iterate, and how it got there."""

    value: PyTree
    status: Array
    iterations: Array
    history: History
    _extra: Any = None

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED


def target_norm(rtol: ArrayLike, initial: Array, size: Array | None) -> Array:
    """The gradient norm at which a solver stops.

    Converged means that the norm fell by `rtol`. But when one stiff direction dominates the first gradient,
    that can happen while the rest is unsolved. If the Hessian is at least the identity, the gradient bounds
    the error, so given the solution's `size` a solver goes on, as far as rounding allows, until that
    bound is 10 `rtol` of it.
    """
    return (initial if size is None else jnp.minimum(initial, 10 * size)) * rtol


def trusted_share(rtol: ArrayLike) -> Array:
    """Where rounding stops a solver short of `target_norm`, the error that still counts as converged.

    It is a share of the solution's size: 0.3% at the default tolerance of float32, and 0.03% at that of float64.
    """
    return jnp.maximum(jnp.sqrt(rtol) / 3, 10 * rtol)
