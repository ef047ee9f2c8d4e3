"""Factors on B and on each R from the innovations, for any covariance and any size."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import is_traced, replace
from dassim_jax._compiling import compiled
from dassim_jax.diagnostics.arguments import linearization
from dassim_jax.errors import ConvergenceWarning, InputError, warn
from dassim_jax.innovations.departures import known_present, known_used, require_sound
from dassim_jax.innovations.observation_space import ObservationSpace, background_covariance
from dassim_jax.losses import Gaussian
from dassim_jax.methods import PSAS
from dassim_jax.problem import Problem

_MAX_ROUNDS, _TOLERANCE = 40, 3e-3
_LIMIT = math.log(1e4)
"""How far a factor may move."""


class Scales(NamedTuple):
    """What `fit_scales` found."""

    problem: Problem
    """The problem with its covariances scaled."""
    background: float
    """The factor on B, and so on its variances."""
    observations: tuple[float, ...]
    """The factor on each R."""


def fit_scales(
    problem: Problem, *, scale_background: bool = True, scale_observations: bool | Sequence[bool] = False
) -> Scales:
    """Maximize the likelihood of the innovations over factors on the covariances. It runs outside a trace.

    At the maximum, 2 Jb = tr(KH), and each 2 Jo is its share of tr(I − HK) (Desroziers and Ivanov). The traces come
    from a few random probes, so it needs only products with B, and costs about as much as ten or twenty analyses.

    Args:
        problem: The problem. H is linearized at the background, and losses and constraints are ignored.
        scale_background: Whether to fit B's factor.
        scale_observations: Whether to fit each R's: one answer for all, or one for each type.
    """
    lifted, used = linearization(problem, None)[0], known_used(problem)
    if is_traced(lifted) or np.shape(scale_observations) not in [(), (len(problem.observations),)]:
        raise InputError("fit_scales runs outside a trace, and takes scale_observations once, or for each type.")
    groups = tuple(replace(group, loss=Gaussian()) for group in lifted.observations)
    lifted = replace(lifted, observations=groups, constraints=())
    free = np.append(scale_background, np.broadcast_to(scale_observations, len(groups)))
    if used.sum() <= free.sum():
        raise InputError(f"{used.sum()} observations cannot determine {free.sum()} factors. Give more.")
    present = known_present(problem)  # Missing values draw no numbers, so that padding leaves the result as it is.
    probes = np.zeros((min(8, math.ceil(8000 / used.sum())), len(used)))
    probes[:, present] = used[present] * np.random.default_rng(0).choice([-1.0, 1.0], (len(probes), present.sum()))
    logs, move, pull = np.zeros((3, len(free)))
    for _ in range(_MAX_ROUNDS):
        actual, expected = np.asarray(_costs(lifted, np.exp(logs), probes), float)
        require_sound((actual, expected))
        before, pull = pull, free * np.log(np.maximum(actual, 1e-10) / np.maximum(expected, 1e-10))
        pull = np.clip(logs + pull, -_LIMIT, _LIMIT) - logs
        if np.abs(pull).max() < _TOLERANCE:
            break
        # The plain iteration creeps, so Barzilai and Borwein's secant lengthens its steps.
        stretch = move @ move / max(move @ (before - pull), move @ move / 8, 1e-30)
        move = np.clip(logs + np.clip(max(stretch, 1) * pull, -3, 3), -_LIMIT, _LIMIT) - logs
        logs = logs + move
    else:
        warn(
            "The factors did not settle: these observations hardly tell B from R. Fit fewer of them.",
            ConvergenceWarning,
        )
    return Scales(_scaled(problem, np.exp(logs)), math.exp(logs[0]), tuple(np.exp(logs[1:]).tolist()))


def _scaled(problem: Problem, factors: ArrayLike) -> Problem:
    first, *others = jnp.asarray(factors)
    pairs = zip(problem.observations, others, strict=True)
    groups = tuple(replace(group, covariance=group.covariance * factor) for group, factor in pairs)
    return replace(
        problem, covariance=background_covariance(replace(problem, constraints=())) * first, observations=groups
    )


@compiled
def _costs(problem: Problem, factors: ArrayLike, probes: ArrayLike) -> tuple[Array, Array]:
    """2 Jb and each 2 Jo at the analysis, and their expectations."""
    space, method = ObservationSpace(_scaled(problem, factors)), PSAS(rtol=1e-3)
    solve, d = method._linear_solver(space, method), space.innovation
    z = jnp.asarray(probes, d.dtype)
    solved = jax.lax.map(lambda rhs: solve(rhs).value, jnp.concatenate([d[None], z]))

    def shares(signal: Array, noise: Array) -> Array:
        return jnp.stack([jnp.sum(signal), *map(jnp.sum, space.penalty.split(noise))])

    b, traces = solved[0], jnp.mean(z * solved[1:], axis=0)
    return shares(b * (d - b), b * b), shares(z[0] ** 2 - traces, traces)
