"""A start for losses that are not convex."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from dassim_jax._arrays import replace
from dassim_jax.losses import Huber
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem
from dassim_jax.solvers import Solution

Minimize = Callable[[Penalty, PyTree, Any, Solution | None], Solution]

_FIRST_RTOL = 0.01


def in_stages(problem: Problem, minimize: Minimize, start: PyTree, rtol: float) -> Solution:
    """Call `minimize(penalty, start, rtol, earlier stage)`, first with Huber's loss for any that is not convex.

    Such a loss takes every observation far from a poor background for an outlier, and would stay there.
    """
    if all(group.loss.is_convex for group in problem.observations):
        return minimize(problem._penalty(), start, rtol, None)
    groups = tuple(group if group.loss.is_convex else replace(group, loss=Huber()) for group in problem.observations)
    first = minimize(replace(problem, observations=groups)._penalty(), start, max(rtol, _FIRST_RTOL), None)
    return minimize(problem._penalty(), first.value, rtol, first)
