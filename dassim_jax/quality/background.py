"""The background check: an observation that is far from the background, for the errors that are expected of both."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from dassim_jax._inputs import as_number
from dassim_jax._layout import ravel
from dassim_jax.innovations.departures import Innovations, with_mask
from dassim_jax.problem import Problem

BACKGROUND_LIMIT = 5.0
"""In standard deviations. Gaussian errors pass it all but once in two million, and heavy tails mostly do."""

_FEWEST_TO_JUDGE = 10
"""Fewer innovations than this say too little about their own typical size."""


def fails_background(innovations: Any, expected_std: Any, limit: Any = BACKGROUND_LIMIT) -> Any:
    """Which innovations are over `limit` times their expected size. It takes arrays of NumPy or of JAX."""
    return abs(innovations) > limit * expected_std


def widened_std(innovations: np.ndarray, expected_std: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The expected size, raised by as much as the bulk of the innovations `among` some rows exceeds it.

    Checked against this, statistics that are too small overall reject only the outliers, and not every row.
    """
    return expected_std * max(robust_std(innovations[among] / expected_std[among]), 1)


def background_check(problem: Problem, *, limit: ArrayLike = BACKGROUND_LIMIT) -> Problem:
    """The problem with each observation masked whose innovation is over `limit` times √(HBHᵀ + R), or is infinite.

    Unlike `check`, it works under `jit` and in a cycle, and never asks the neighbors. HBHᵀ comes from B's kernels,
    or from at most 64 products or samples.
    """
    innovations = Innovations(problem)
    is_far = fails_background(innovations.values, innovations.expected_std(), as_number(limit, "The limit"))
    return with_mask(problem, innovations.used & ~is_far & ~jnp.isinf(innovations.values))


def outliers(problem: Problem, innovations: np.ndarray, limit: float) -> np.ndarray:
    """The background check where no statistics are known yet: each type's own median and robust std stand in.

    Each innovation is measured in its own observation error, whose overall size does not matter.
    """
    found = np.zeros(len(innovations), bool)
    start = 0
    for group in problem.observations:
        own = np.flatnonzero(group.used)
        if len(own) >= _FEWEST_TO_JUDGE:
            centered = innovations[start + own] - np.median(innovations[start + own])
            scaled = centered / np.sqrt(np.asarray(ravel(group.covariance.variance()))[own])
            found[start + own] = fails_background(scaled, robust_std(scaled), limit)
        start += group.size
    return found


def robust_std(values: np.ndarray) -> float:
    """A standard deviation that outliers do not inflate, and that is not zero just because most values are equal."""
    distances = np.abs(values - np.median(values))
    if np.quantile(distances, 0.4) == 0:
        distances = distances[distances > 0]
    if not len(distances):
        return 0.0
    return 1.4826 * float(np.median(distances))  # A Gaussian's std over its median absolute deviation.
