"""The problem and the analysis that a diagnostic is given."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._layout import Layout, ravel
from dassim_jax.analysis import Analysis
from dassim_jax.errors import InputError
from dassim_jax.problem import Problem, layout_of, lift_problem


def linearization(problem: Problem, analysis: Analysis | None) -> tuple[Problem, PyTree | None, Array]:
    """The arguments of a compiled diagnostic: the problem, the increment, and each observation's weight."""
    require_observed(problem)
    if analysis is None:
        used = jnp.concatenate([group.used for group in problem.observations])
        return lift_problem(problem), None, used.astype(layout_of(problem).dtype)
    require_solved(problem, analysis)
    return lift_problem(problem), analysis.increment, ravel(analysis.weights)


def require_observed(problem: Problem) -> Problem:
    """The problem, if it is one and has observations."""
    if not isinstance(problem, Problem) or not problem.observations:
        raise InputError("Give a dassim.Problem that has observations.")
    return problem


def require_solved(problem: Problem, analysis: Analysis) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Give the Problem first and then its analysis, not {type(problem).__name__} first.")
    shapes = Layout.of((problem.background, tuple(group.values for group in problem.observations)))
    if not isinstance(analysis, Analysis) or not Layout.of((analysis.increment, analysis.weights)).matches(shapes):
        raise InputError("This is not an analysis shaped like the problem's. Give the problem that it solved.")
