"""Fisher's scoring on the host, and what any search for a maximum takes and gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LOST_IN_ROUNDING = 0.5
"""In nats. Rounding may end a search this near the top, where the parameters are within a standard error of it."""

_LONGEST_STEP = 1.0
"""In a logarithm. The information describes the likelihood for about a factor of e."""

_HALVINGS = 8
"""A step that does not gain at a 256th of its length is lost in rounding."""


class Point(NamedTuple):
    """An objective at some parameters, in one vector."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray | None
    """The expected curvature of its negative, if that is known."""


class Found(NamedTuple):
    """Where a search ended."""

    position: np.ndarray
    value: float
    inverse_hessian: np.ndarray
    converged: bool


def by_scoring(
    evaluate: Callable[[np.ndarray], Point | None],
    start: Point,
    is_logarithm: np.ndarray,
    *,
    tolerance: float,
    max_iterations: int,
) -> Found:
    """Newton's method with the information as the curvature, until a step promises less than `tolerance`.

    Args:
        evaluate: The objective with its information, or None where it is not finite.
        start: The first point.
        is_logarithm: Which parameters are logarithms, whose steps are limited.
        tolerance: In nats.
        max_iterations: The limit on steps.
    """
    point = start
    converged = False
    for _ in range(max_iterations):
        assert point.information is not None
        step = _limited_step(point.gradient, point.information, is_logarithm)
        promised_gain = step @ point.gradient - step @ point.information @ step / 2
        if promised_gain < tolerance:
            converged = True
            break
        better = _first_gain(evaluate, point, step)
        if better is None:
            converged = promised_gain < LOST_IN_ROUNDING
            break
        point = better
    assert point.information is not None
    return Found(point.position, point.value, tamed(_inverse(point.information)), bool(converged))


def tamed(inverse_hessian: np.ndarray) -> np.ndarray:
    """Positive definite, and with no direction so flat that the next search would leap along it."""
    values, directions = np.linalg.eigh(inverse_hessian)
    clipped = directions * values.clip(1e-10, 4) @ directions.T
    return (clipped + clipped.T) / 2


def _limited_step(gradient: np.ndarray, information: np.ndarray, is_logarithm: np.ndarray) -> np.ndarray:
    """Newton's step, damped after Levenberg until it is short enough, so that one flat direction holds no other up."""
    step = _inverse(information) @ gradient
    damping = 1e-6 * np.max(is_logarithm * np.abs(gradient))
    while np.max(is_logarithm * np.abs(step)) > _LONGEST_STEP:
        damping = max(2 * damping, np.finfo(float).tiny)
        step = _inverse(information + np.diag(damping * is_logarithm)) @ gradient
    return step


def _first_gain(evaluate: Callable[[np.ndarray], Point | None], point: Point, step: np.ndarray) -> Point | None:
    """Halve a step until it gains a fair share of what its slope promises, after Armijo."""
    for halvings in range(_HALVINGS + 1):
        shortened = step / 2**halvings
        trial = evaluate(point.position + shortened)
        if trial is not None and trial.value - point.value > 0.1 * (shortened @ point.gradient):
            return trial
    return None


def _inverse(information: np.ndarray) -> np.ndarray:
    """In any units of the parameters. A combination of them that the data do not tell at all stays where it is."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1)
    scales = np.outer(scale, scale)
    return np.linalg.pinv(information / scales, rtol=1e-10, hermitian=True) / scales
