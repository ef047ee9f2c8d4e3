"""The analysis error for any gain."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function
from dassim_jax._layout import ravel
from dassim_jax.covariances import Blocks, Covariance, Mapped
from dassim_jax.errors import InputError
from dassim_jax.methods import Method, Nudging
from dassim_jax.methods.driver import run
from dassim_jax.problem import Problem, layout_of, lift_problem, state_at
from dassim_jax.solvers import vectors


def analysis_error(problem: Problem, gain: Any) -> Covariance:
    """Joseph's form (I − KH) B (I − KH)ᵀ + K R Kᵀ, which holds for any gain K. H is linearized at the background.

    Args:
        problem: It gives the true B, H and R.
        gain: K in any form that `Nudging` takes, such as an (n, m) matrix. Or a method, such as `Cressman(...)` or
            `LocalOI(...)`, for the gain that it applies.
    """
    if problem.covariance is None or not problem.observations:
        raise InputError("The analysis error for a gain needs a background covariance and some observations.")
    problem = lift_problem(problem)
    method = (gain if isinstance(gain, Method) else Nudging(gain)).prepared(problem)
    errors = Blocks((problem.covariance, tuple(group.covariance for group in problem.observations)))
    return Mapped(errors, eqx.Partial(_left_over, problem, method))._bind(layout_of(problem))


def _left_over(problem: Problem, method: Method, errors: tuple[PyTree, PyTree]) -> PyTree:
    """εb + K (εo − H εb)."""
    background_error, noise = errors
    zero = layout_of(problem).zeros()

    def predict(increment: PyTree) -> list[Array]:
        return [group.predict(state_at(problem, increment)) for group in problem.observations]

    predicted, seen = jax.jvp(predict, (zero,), (background_error,))
    innovations = [
        jnp.where(x.used, ravel(e) - h, 0) for x, e, h in zip(problem.observations, noise, seen, strict=True)
    ]
    return vectors.add(background_error, _gain(problem, method, predicted)(innovations))


def _gain(problem: Problem, method: Method, predicted: list[Array]) -> Function:
    """The increment's derivative with respect to the observed values, where those agree with the background."""

    def increment(values: list[Array]) -> PyTree:
        groups = (
            replace(group, values=group.covariance._layout.unravel(own), mask=group.used)
            for group, own in zip(problem.observations, values, strict=True)
        )
        return run(replace(problem, observations=tuple(groups)), method).increment

    return jax.linearize(increment, [jnp.nan_to_num(x) for x in predicted])[1]
