"""Maximum likelihood for the parameters of B and R."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax.calibration.maximizer import Objective, Optimum, Parameters, maximize
from dassim_jax.errors import ConvergenceWarning, InputError, warn
from dassim_jax.innovations.departures import by_type, innovations_of, known_used, with_mask
from dassim_jax.innovations.left_out import Predictors
from dassim_jax.innovations.limits import LIKELIHOOD_NEIGHBORS
from dassim_jax.innovations.neighbor_sets import conditioning_sets, neighbor_count, paired_sets
from dassim_jax.neighbors.pairs import PairedSets
from dassim_jax.problem import Problem, lift_problem
from dassim_jax.quality.background import BACKGROUND_LIMIT, outliers
from dassim_jax.quality.checks import STRICT_LIMIT, Flag, find_flags
from dassim_jax.training import Builder, Where, trainable

_MAX_REFITS = 5

_COSTLY_FROM = 1000
"""From this many observations, a search of the exact likelihood takes longer than compiling an approximate one."""

_MOST_SLOTS = 5e8
"""Paired sets take about 4 bytes for each two members of a set. This is a million observations with 20 neighbors."""


class Fitted(NamedTuple):
    """What `fit` found."""

    problem: Problem
    """The problem with the fitted statistics, and with the rejected observations masked."""
    parameters: dict[str, Array]
    """The fitted values, by their paths in the problem."""
    log_likelihood: float
    """Of the observations that were kept."""
    rejected: tuple[PyTree, ...]
    """For each type of observation, shaped like its values: which were left out as gross errors."""
    converged: bool


def fit(
    problem: Problem,
    *,
    positive: Where | None = None,
    free: Where | None = None,
    fixed: Where | None = None,
    robust: bool = True,
    neighbors: int | None = None,
    max_iterations: int = 200,
) -> Fitted:
    """Fit the statistics by maximizing the likelihood of the innovations, starting from the problem's own.

    It runs outside a trace. To fit inside one, or to several cases at once, optimize `diagnostics.log_likelihood`.

    Args:
        problem: The problem. H is linearized at the background, and losses and constraints are ignored.
        positive: As for `training.trainable`. By default every length and single std or factor is fitted.
        free: As for `training.trainable`.
        fixed: What keeps its value, such as `lambda problem: problem.covariance.kernel.length`.
        robust: Leave gross errors out, by alternating the fit with `quality.check`.
        neighbors: As for `diagnostics.log_likelihood`: exact up to 4,096 observations, and of linear cost beyond.
        max_iterations: The limit on steps of each search.
    """
    start, build = trainable(problem, positive=positive, free=free, fixed=fixed)
    if is_traced(problem):
        raise InputError("fit runs outside jit, vmap and grad. Inside them, optimize diagnostics.log_likelihood.")
    used, unknowns = known_used(problem), sum(value.size for value in start.values())
    if used.sum() <= unknowns:
        raise InputError(f"{used.sum()} observations cannot determine {unknowns} parameters. Fix some, or use more.")
    logarithms = [name for name, _, is_log in build._places if is_log]
    search = functools.partial(maximize, tolerance=1e-3, max_iterations=max_iterations, logarithms=logarithms)
    optimum = Optimum({name: np.asarray(value) for name, value in start.items()}, np.nan, None, False)
    count = neighbor_count(problem, neighbors)
    sets = None if count is None else _sets(build, used, optimum.parameters, problem, count)

    def refit(kept: np.ndarray) -> Problem:
        nonlocal optimum
        objective = Objective(build, kept, sets)
        if optimum.inverse_hessian is None:
            optimum = _first_approach(objective, optimum.parameters, build, problem, search)
        optimum = search(objective, optimum.parameters, inverse_hessian=optimum.inverse_hessian)
        return build(optimum.parameters)

    fitted, kept = without_gross_errors(problem, refit, Predictors()) if robust else (refit(used), used)
    if not optimum.converged:
        warn(
            "The fit stopped before the likelihood leveled off. Raise max_iterations, start closer, or use float64.",
            ConvergenceWarning,
        )
    fitted = with_mask(fitted, kept) if np.any(kept != used) else fitted
    return Fitted(
        fitted, build.values(optimum.parameters), optimum.value, by_type(problem, used & ~kept), optimum.converged
    )


def _sets(
    build: Builder, used: np.ndarray, start: Parameters, problem: Problem, neighbors: int
) -> PairedSets | np.ndarray | None:
    """The conditioning sets, paired if scoring steps are possible. None if the observations have no places."""
    if len(used) * (neighbors + 1) ** 2 > _MOST_SLOTS:
        return conditioning_sets(problem, neighbors)
    sets = paired_sets(problem, neighbors)
    if sets is None:
        return None
    try:
        Objective(build, used, sets)(start)
    except TypeError:  # Scoring takes forward derivatives, which a `jax.custom_vjp` in a user's kernel does not have.
        return conditioning_sets(problem, neighbors)
    return sets


def _first_approach(
    objective: Objective, start: Parameters, build: Builder, problem: Problem, search: Callable[..., Optimum]
) -> Optimum:
    """Where the first search starts. A costly exact likelihood is approached by way of Vecchia's."""
    sets = None
    if objective.sets is None and len(objective.used) > _COSTLY_FROM:
        sets = _sets(build, objective.used, start, problem, LIKELIHOOD_NEIGHBORS)
    if sets is not None:
        approximate = objective._replace(sets=sets)
        found = search(approximate, _resized(approximate, start, build))
        # Vecchia's fit may end at so small an observation error that the exact matrix cannot be factored.
        if objective.is_finite_at(found.parameters):
            return found
    return Optimum(_resized(objective, start, build), np.nan, None, False)


def _resized(objective: Objective, start: Parameters, build: Builder) -> Parameters:
    """Scale all the stds alike to about the innovations' size. From far below, R would take all the variance."""
    powers = {name: {"std": 1, "factor": 2}.get(name.split(".")[-1], 0) * is_log for name, _, is_log in build._places}
    best, value = start, objective(start).value
    for step in (1, -1):
        for _ in range(40):
            trial = {name: np.asarray(x + step * powers[name]) for name, x in best.items()}
            if not (found := objective(trial).value) > value + 1:
                break
            best, value = trial, found
    return best


def without_gross_errors(
    problem: Problem, refit: Callable[[np.ndarray], Problem], predictors: Predictors
) -> tuple[Problem, np.ndarray]:
    """Alternate `refit(kept)` with the checks until they agree, and return its last result and argument.

    The first check is strict, since the first fit may have stretched to cover gross errors. Later ones take back
    what it rejected unfairly.
    """
    kept = known_used(problem) & ~outliers(problem, np.asarray(innovations_of(lift_problem(problem))), BACKGROUND_LIMIT)
    fitted = refit(kept)
    for attempt in range(_MAX_REFITS):
        passed = find_flags(fitted, limit=STRICT_LIMIT, rescale=attempt == 0, predictors=predictors) <= Flag.CONFIRMED
        if np.sum(passed != kept) > (known_used(problem).sum() // 400 if attempt else 0):
            fitted, kept = refit(passed), passed
        elif attempt:
            break
    return fitted, kept
