"""The increment and its error on the grid and at the rows: exact, or tile by tile for many observations."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dassim_jax import methods
from dassim_jax.analysis import Analysis
from dassim_jax.covariances.covariance import FACTOR_LIMIT
from dassim_jax.diagnostics import posterior
from dassim_jax.diagnostics.innovations import EXACT_LIMIT, known_used
from dassim_jax.diagnostics.local import analyze_tiles, single_tile, tiles_of_state
from dassim_jax.diagnostics.residuals import Predictor
from dassim_jax.diagnostics.uncertainty import is_exact_affordable
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.losses import Gaussian, Huber
from dassim_jax.problem import Problem

_MAX_REWEIGHTINGS = 60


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
        size = problem._layout.size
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
    is_small = is_exact_affordable(problem._layout.size, problem.observations[0].size)
    (weights, rounds), tiles = _reweighted(problem), single_tile(problem) if is_small else tiles_of_state(problem)
    assert tiles is not None
    increment, variance = map(_flat, analyze_tiles(problem._lifted(), weights, tiles))
    if not np.isfinite(increment + variance).all():
        raise AnalysisError("Rounding spoiled the analysis. Raise --observation-std, or choose a rougher --kernel.")
    return Solved(increment, np.sqrt(variance), weights, "OI" if is_small else "tiles", rounds)


def relative_norms(analysis: Analysis) -> np.ndarray:
    norms = np.asarray(analysis.history.gradient_norm)[: int(analysis.iterations) + 1]
    return norms / (norms[0] or 1)


def final_weights(problem: Problem, method: methods.Method | None) -> np.ndarray:
    """What the loss leaves of each observation's weight."""
    if type(problem.observations[0].loss) is Gaussian or problem.observations[0].size > EXACT_LIMIT:
        return _reweighted(problem)[0]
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


def _reweighted(problem: Problem) -> tuple[np.ndarray, int]:
    """Reweighted least squares with the residuals of local analyses, and the number of those."""
    (group,), used = problem.observations, known_used(problem)
    weights = used.astype(float)
    if type(group.loss) is Gaussian:
        return weights, 1
    predict, noise = Predictor(problem), np.asarray(group.covariance.variance())
    for count in range(1, _MAX_REWEIGHTINGS + 1):
        residual, std = predict(weights)
        # An observation pulls the others' prediction toward itself, and this much of the gap remains.
        remaining = residual * noise / (weights * np.maximum(std**2 - noise, 0) + noise)
        loss = Huber() if count <= 3 else group.loss
        weights, before = np.where(used, loss.weight(jnp.asarray(remaining / np.sqrt(noise))), 0), weights
        if count > 3 and np.mean(np.abs(weights - before)[used]) < 1e-3:
            return weights, count
    raise AnalysisError(
        "The weights of the robust loss did not settle. Try --loss huber, or a larger --observation-std."
    )
