"""A problem's analysis and its error, through `dassim.analyze`, and what another estimate costs in error."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from dassim_jax import methods
from dassim_jax.analysis import Analysis, relative_norms
from dassim_jax.covariances.covariance import FACTOR_LIMIT
from dassim_jax.diagnostics import posterior
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.fields.settings.variable import needs_square_root
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import known_present, known_used
from dassim_jax.innovations.neighbor_sets import coordinates_of
from dassim_jax.losses import Gaussian
from dassim_jax.methods import Method, Tiled
from dassim_jax.methods.tiled import is_one_tile
from dassim_jax.problem import Problem, layout_of, observation_count
from dassim_jax.solvers import Status

_SAMPLES, _SAMPLES_IF_LARGE = 64, 16
"""For an analysis error that has to be sampled, below a million unknowns and from there on. Each costs an analysis."""

_ROUNDING = "Rounding spoiled the analysis. Raise --observation-std, choose a rougher --kernel, or use float64."
_TILED_FAILURES = {
    Status.ITERATION_LIMIT: "The tiled analysis did not settle. Try --loss huber, or a larger --observation-std.",
    Status.NON_FINITE_INPUT: "The statistics are not finite in this precision. Check their size, or use float64.",
}


class Solved(NamedTuple):
    """An analysis on the host."""

    state: PyTree
    std: PyTree
    """Of the state's error."""
    weights: np.ndarray
    """Of all the observations, the padding included."""
    misfit_ratio: float
    """2J at the minimum, over its expectation."""
    record: dict[str, Any]
    """The method, its iterations and its status, as an analysis file records them."""


def solve(problem: Problem, method: Method | None) -> Solved:
    """The optimal analysis and its error."""
    _require_square_root(problem, method)
    analysis = converged(problem, method)
    record = method_record(analysis)
    if isinstance(method, Tiled) and is_one_tile(method, problem):
        record["method"] = "OI"
    variance = _posterior_variance(problem, analysis) if analysis.variance is None else analysis.variance
    state, variance = jax.device_get((analysis.state, variance))
    misfit_ratio = 2 * float(analysis.cost.total) / int(known_used(problem).sum())
    return Solved(state, jax.tree.map(np.sqrt, variance), weights_of(analysis), misfit_ratio, record)


def in_place_of(optimal: Solved, state: PyTree, weights: np.ndarray, record: dict[str, Any]) -> Solved:
    """Another estimate, with its own error.

    Given the observations, any estimate's mean square error is the optimal one's plus their squared difference.
    """
    state = jax.device_get(state)
    std = jax.tree.map(lambda std, own, best: np.hypot(std, own - best), optimal.std, state, optimal.state)
    return Solved(state, std, weights, optimal.misfit_ratio, record)


def converged(problem: Problem, method: Method | None) -> Analysis:
    """`dassim.analyze`, with an error whose remedy is a flag if it stops short."""
    if isinstance(method, Tiled):
        analysis = methods.analyze(problem, method, check=False)
        if not analysis.converged:
            raise AnalysisError(_TILED_FAILURES.get(Status(int(analysis.status)), _ROUNDING))
        return analysis
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            analysis = methods.analyze(problem, method)
        except ConvergenceWarning as warning:
            cause = str(warning).split(". ")[0]
            raise AnalysisError(f"{cause}. Try --method oi, or a larger --observation-std.") from None
    if not analysis.converged:
        raise AnalysisError(f"{analysis.method} did not converge ({analysis.reason}). Choose an exact method.")
    return analysis


def final_weights(problem: Problem, method: Method | None) -> np.ndarray:
    """What the loss leaves of each observation's weight. A `method` of None stands for the quickest."""
    if all(type(group.loss) is Gaussian for group in problem.observations):
        return known_used(problem).astype(float)
    if observation_count(problem) > limits.EXACT_LIMIT and coordinates_of(problem) is not None:
        method = Tiled()
    return weights_of(converged(problem, method))


def weights_of(analysis: Analysis) -> np.ndarray:
    """The weights of all the observations in one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(analysis.weights)]).astype(float)


def method_record(analysis: Analysis) -> dict[str, Any]:
    """How an analysis went. One that came with its variance was solved directly, and has no curve to show."""
    name = "tiles" if analysis.method == Tiled.__name__ else analysis.method  # As the flag has it.
    record = {"method": name, "iterations": int(analysis.iterations), "status": analysis.reason}
    if analysis.variance is None:
        record["gradient_norm"] = relative_norms(analysis)
    return record


def _posterior_variance(problem: Problem, analysis: Analysis) -> PyTree:
    covariance = problem.covariance
    assert covariance is not None
    unknowns = layout_of(problem).size
    can_only_be_exact = not covariance.has_sqrt and coordinates_of(problem) is None
    # The padding must not make an exact variance look too costly.
    is_affordable = limits.is_exact_affordable(unknowns, int(known_present(problem).sum()))
    is_exact = can_only_be_exact or (is_affordable and covariance._is_pairwise and problem.transform is None)
    samples = _SAMPLES if unknowns < 1e6 else _SAMPLES_IF_LARGE
    return posterior(problem, analysis, variance="exact" if is_exact else "auto", samples=samples).variance()


def _require_square_root(problem: Problem, method: Method | None) -> None:
    size = layout_of(problem).size
    has_root = problem.covariance is None or problem.covariance.has_sqrt
    if needs_square_root(method) and size > FACTOR_LIMIT and not has_root:
        raise InputError(
            f"That method needs a factor of B, which is formed for up to {FACTOR_LIMIT:,} cells and rows. Here "
            f"there are {size:,}. Use --method psas or oi, which give the same answer."
        )
