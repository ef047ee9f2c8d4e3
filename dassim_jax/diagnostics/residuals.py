"""Each observation against what all the others predict."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from dassim_jax.analysis import Analysis
from dassim_jax.diagnostics.arguments import linearization
from dassim_jax.innovations.departures import by_type, require_sound
from dassim_jax.innovations.left_out import predict_left_out
from dassim_jax.innovations.neighbor_sets import tiles_of_observations
from dassim_jax.problem import Problem


class LeftOut(NamedTuple):
    """For each type of observation, shaped like its values, with NaN where those are missing."""

    residual: tuple[PyTree, ...]
    """The value, minus its prediction from the background and all the other used observations."""
    std: tuple[PyTree, ...]
    """The standard deviation that the statistics expect of the residual. It includes the observation's error."""


def leave_one_out(problem: Problem, analysis: Analysis | None = None) -> LeftOut:
    """Predict each observation from the others, with one factorization in place of m analyses.

    Masked observations are predicted too, which cross-validates them. Beyond 4,096 observations at known
    positions, each is predicted from 192 around it.

    Args:
        problem: The problem. Constraints are ignored.
        analysis: Where to linearize H, and the weights of a robust loss. The default is the background, and
            full weights.
    """
    lifted, increment, weights = linearization(problem, analysis)
    residual, std = predict_left_out(lifted, increment, weights, tiles_of_observations(problem))
    require_sound(jnp.where(weights != 0, residual, 0))
    return LeftOut(by_type(problem, residual), by_type(problem, std))
