"""Iterating on robust losses: a start for those that are not convex, and the loop of the local methods."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from dassim_jax._arrays import replace
from dassim_jax.losses import Huber
from dassim_jax.methods.method import Estimate
from dassim_jax.methods.saddles import can_have_saddles, first_step
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of, penalty_of
from dassim_jax.solvers import Solution
from dassim_jax.solvers.fixed_point import fixed_point

Minimize = Callable[[Penalty, PyTree, Any, Solution | None], Solution]

_FIRST_RTOL = 0.01


def in_stages(
    problem: Problem,
    minimize: Minimize,
    start: PyTree,
    rtol: float,
    off_saddle: Callable[[Penalty, PyTree], PyTree] | None = None,
) -> Solution:
    """Call `minimize(penalty, start, rtol, earlier stage)`, first with Huber's loss for any that is not convex.

    Such a loss takes every observation far from a poor background for an outlier, and would stay there.
    `off_saddle(penalty, start)` moves the start of a stage whose cost may have saddles.
    """

    def stage(penalty: Penalty, start: PyTree, rtol: float, earlier: Solution | None) -> Solution:
        if off_saddle is not None and can_have_saddles(penalty):
            start = off_saddle(penalty, start)
        return minimize(penalty, start, rtol, earlier)

    if all(group.loss.is_convex for group in problem.observations):
        return stage(penalty_of(problem), start, rtol, None)
    first = stage(convex_penalty(problem), start, max(rtol, _FIRST_RTOL), None)
    return stage(penalty_of(problem), first.value, rtol, first)


def convex_penalty(problem: Problem) -> Penalty:
    """The problem's penalty with Huber's loss in place of each that is not convex."""
    groups = tuple(group if group.loss.is_convex else replace(group, loss=Huber()) for group in problem.observations)
    return penalty_of(replace(problem, observations=groups))


def relinearized(
    problem: Problem, update: Callable[[Penalty, PyTree], PyTree], rtol: float, max_iterations: int
) -> Estimate:
    """Repeat a local method's linear analysis until it settles, for a nonlinear H or a robust loss.

    `update(penalty, increment)` is the increment for H linearized, and the losses' weights taken, at the last one.
    """
    zero = layout_of(problem).zeros()

    def iterate(penalty: Penalty, start: PyTree, rtol: float, _: Solution | None) -> Solution:
        step = functools.partial(update, penalty)
        innovation = penalty.residual(zero)
        return fixed_point(
            step, lambda u: innovation - penalty.residual(u), start, rtol=rtol, max_iterations=max_iterations
        )

    solution = in_stages(problem, iterate, first_step(problem).increment, rtol)
    estimate = Estimate.from_increment(problem, solution.value, status=solution.status)
    history = replace(estimate.history, gradient_norm=solution.history.gradient_norm[jnp.array([0, -1])])
    return replace(estimate, iterations=solution.iterations, history=history)
