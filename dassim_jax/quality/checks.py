"""Find gross errors: against the background, then against what the neighbors predict."""

import enum
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import PyTree

from dassim_jax._arrays import is_traced
from dassim_jax.diagnostics.arguments import require_observed
from dassim_jax.errors import InputError
from dassim_jax.innovations.departures import by_type, known_used, require_sound, with_mask
from dassim_jax.innovations.left_out import Predictors
from dassim_jax.problem import Problem, lift_problem
from dassim_jax.quality.background import BACKGROUND_LIMIT, fails_background, outliers
from dassim_jax.quality.neighborhoods import Neighborhoods

STRICT_LIMIT = 4.0
"""The lowest limit on the departure from the neighbors' prediction, in standard deviations."""

_NEIGHBOR_LIMITS = np.linspace(STRICT_LIMIT, 6, 9)
_HONEST_TAILS = 2 * scipy.special.stdtr(5, -_NEIGHBOR_LIMITS * np.sqrt(5 / 3))
"""The share of sound observations beyond each limit. Real errors have tails like Student's t with ν = 5."""

_ABSURD = 50
"""An innovation this many robust stds from the median may be a code or a wrong unit, however many share it."""

_MAX_ROUNDS = 12


class Flag(enum.IntEnum):
    """What the checks made of an observation. Those up to CONFIRMED are used."""

    PASSED = 0
    CONFIRMED = 1
    """An extreme that its neighbors share."""
    BACKGROUND = 2
    """Far from the background, with no support from its neighbors."""
    NEIGHBORS = 3
    """Far from what its neighbors predict."""
    UNUSED = 4
    """Missing or masked beforehand."""


class Checked(NamedTuple):
    """What `check` found."""

    problem: Problem
    """The problem with the gross errors masked."""
    flags: tuple[PyTree, ...]
    """For each type of observation, shaped like its values: integers that compare with `Flag`."""


def check(
    problem: Problem, *, background_limit: float = BACKGROUND_LIMIT, neighbor_limit: float | None = None
) -> Checked:
    """Mask the observations that neither the background nor their neighbors support. It runs outside a trace.

    Those that fail the background check are set aside. Then each observation is predicted from all the others.
    The worst failure in each neighborhood is set aside, any that now passes returns, and that repeats until
    nothing changes. A failure stays in if two of its six nearest neighbors depart the same way, by half as much.
    Where gross errors are common it takes more of them, or nearer ones. Where a whole neighborhood is rougher
    than the statistics expect, the limit widens with it.

    Args:
        problem: The problem. Its B and R say what is expected; see `calibration.fit` if they are unknown.
        background_limit: The limit on an innovation, in its standard deviations.
        neighbor_limit: The limit on the departure from the others' prediction, in its standard deviations. The
            default is 6 where gross errors are rare, and falls to 4 where they are common.
    """
    if not (background_limit > 0 and (neighbor_limit is None or neighbor_limit > 0)):
        raise InputError(
            f"The limits are {background_limit} and {neighbor_limit}. Give positive numbers of standard deviations."
        )
    flags = find_flags(problem, background_limit, neighbor_limit)
    return Checked(with_mask(problem, flags <= Flag.CONFIRMED), by_type(problem, flags))


def find_flags(
    problem: Problem,
    background: float = BACKGROUND_LIMIT,
    limit: float | None = None,
    *,
    rescale: bool = False,
    predictors: Predictors | None = None,
) -> np.ndarray:
    """A `Flag` for each observation.

    Args:
        problem: The problem.
        background: As `background_limit` for `check`.
        limit: As `neighbor_limit` for `check`.
        rescale: Statistics that gross errors inflated shrink to fit the rest.
        predictors: Those of earlier checks of the same observations.
    """
    if is_traced(lift_problem(require_observed(problem))):
        raise InputError("Checks and fits run outside jit, vmap and grad. Inside them, use a robust loss.")
    used = known_used(problem)
    predict = (predictors or Predictors()).of(problem)
    around = Neighborhoods(problem)
    far = used & fails_background(around.innovations, around.stds, background)
    credible = ~_codes(around.innovations, outliers(problem, around.innovations, _ABSURD))
    kept, confirmed, returns = used & ~far & credible, np.zeros_like(used), np.zeros(len(used), int)
    for _ in range(_MAX_ROUNDS if used.any() else 0):
        residual, std = predict(kept)
        require_sound(std[used])
        score = np.abs(residual) / np.maximum(std, np.finfo(std.dtype).tiny ** 0.5)
        scale = float(np.clip(1.4826 * np.median(score[used]), 0.1, 1)) if rescale else 1.0
        score, suspects = score / scale, np.flatnonzero(used & (score > scale * (limit or STRICT_LIMIT)))
        score[suspects] /= around.roughness(suspects, score)
        failing = used & ~confirmed & (score > (limit or _neighbor_limit(score[used])))
        confirmed |= around.confirm(failing & credible, kept, scale)
        confirmed |= around.like_confirmed(failing & credible, confirmed, residual)
        failing &= ~confirmed
        failing &= ~around.in_between(failing & credible, kept & ~failing)
        leaving = around.worst(failing & kept, score)
        returning = used & ~kept & ~failing & (returns < 2)
        if not leaving.any() and not returning.any():
            break
        kept, returns = (kept & ~leaving) | returning, returns + returning
    cases = {Flag.UNUSED: ~used, Flag.BACKGROUND: far & ~kept, Flag.NEIGHBORS: ~kept, Flag.CONFIRMED: confirmed}
    return np.select(list(cases.values()), list(cases), Flag.PASSED).astype(np.int32)


def _codes(innovations: np.ndarray, absurd: np.ndarray) -> np.ndarray:
    """The absurd innovations that a quarter of the others match to within 10%. Heavy rain varies more."""
    found, values = absurd.copy(), innovations[absurd]
    low, high = np.searchsorted(np.sort(values), [values - np.abs(values) / 10, values + np.abs(values) / 10])
    found[absurd] = high - low - 1 >= (len(values) - 1) / 4
    return found


def _neighbor_limit(scores: np.ndarray) -> float:
    """The lowest limit at which sound observations would be under a quarter of the failures, or else the highest."""
    is_fair = np.mean(scores[:, None] > _NEIGHBOR_LIMITS, axis=0) >= 4 * _HONEST_TAILS
    return float(np.min(_NEIGHBOR_LIMITS, where=is_fair, initial=_NEIGHBOR_LIMITS[-1]))
