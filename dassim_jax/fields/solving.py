"""The increment and its error on the grid and at the rows: exact, or tile by tile for many observations."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from dassim_jax import methods
from dassim_jax.analysis import Analysis
from dassim_jax.covariances.covariance import FACTOR_LIMIT
from dassim_jax.diagnostics import posterior
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.innovations.departures import known_used
from dassim_jax.innovations.left_out import Predictor
from dassim_jax.innovations.limits import EXACT_LIMIT, is_exact_affordable
from dassim_jax.losses import Gaussian
from dassim_jax.problem import Problem, layout_of


class Solved(NamedTuple):
    increment: np.ndarray
    std: np.ndarray
    weights: np.ndarray
    method: str
    iterations: int
    norms: np.ndarray | None = None
    """The gradient's norm after each iteration, over the first."""


def solve(problem: Problem, method: methods.Method | None, *, exact: bool) -> Solved:
    if exact:
        size = layout_of(problem).size
        if method is not None and not isinstance(method, methods.PSAS) and size > FACTOR_LIMIT:
            raise InputError(
                f"That method needs a factor of B, which is formed for up to {FACTOR_LIMIT:,} cells and rows. Here "
                f"there are {size:,}. Use --method psas or oi, which give the same answer."
            )
        analysis = converged(problem, method)
        increment, variance = map(_flat, (analysis.increment, posterior(problem, analysis).variance()))
        weights = np.asarray(analysis.weights[0])
        return Solved(
            increment, np.sqrt(variance), weights, analysis.method, int(analysis.iterations), relative_norms(analysis)
        )
    # A single tile gives the analysis and its error from one factorization, in one compiled program.
    is_small = is_exact_affordable(layout_of(problem).size, problem.observations[0].size)
    analysis = converged(problem, methods.Tiled())
    increment, variance = map(_flat, (analysis.increment, analysis.variance))
    return Solved(
        increment,
        np.sqrt(variance),
        np.asarray(analysis.weights[0]),
        "OI" if is_small else "tiles",
        int(analysis.iterations),
    )


def relative_norms(analysis: Analysis) -> np.ndarray:
    norms = np.asarray(analysis.history.gradient_norm)[: int(analysis.iterations) + 1]
    return norms / (norms[0] or 1)


def final_weights(problem: Problem, method: methods.Method | None) -> np.ndarray:
    """What the loss leaves of each observation's weight."""
    if type(problem.observations[0].loss) is Gaussian:
        return known_used(problem).astype(float)
    if problem.observations[0].size > EXACT_LIMIT:
        method = methods.Tiled()
    return np.asarray(converged(problem, method).weights[0])


def left_out(problem: Problem, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's departure from what the others predict, and its expected standard deviation."""
    return Predictor(problem)(weights)


def converged(problem: Problem, method: methods.Method | None) -> Analysis:
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            analysis = methods.analyze(problem, method)
        except ConvergenceWarning as warning:
            raise AnalysisError(
                f"{str(warning).split('. ')[0]}. Try --method oi, or a larger --observation-std."
            ) from None
    if not analysis.converged:
        raise AnalysisError(f"{analysis.method} did not converge ({analysis.reason}). Choose an exact method.")
    return analysis


def _flat(state: Any) -> np.ndarray:
    """One array stays as it is, and several are joined."""
    return np.concatenate(jax.tree.leaves(state))
