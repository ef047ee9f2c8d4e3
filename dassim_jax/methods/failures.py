"""Checks of a problem's values, as a status inside a trace and as a message outside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import all_finite, every, for_any
from dassim_jax._layout import ravel
from dassim_jax.analysis import Analysis
from dassim_jax.covariances.covariance import INVALID, Covariance
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError, warn
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.precision import PRECISE, is_single, largest_rounding, least_std, underflows
from dassim_jax.penalty import Misfit, Penalty
from dassim_jax.problem import Problem, layout_of, observation_count, observation_names, penalty_of
from dassim_jax.solvers import Status
from dassim_jax.solvers.solution import first_status, trusted_share


class Soundness(NamedTuple):
    """What is wrong with B, if anything."""

    finite: Array
    valid: Array

    @classmethod
    def of(cls, covariance: Covariance | None) -> "Soundness":
        return cls(all_finite(covariance), jnp.asarray(covariance is None or covariance.is_valid()))


def checked_status(problem: Problem, method: Method, estimate: Estimate, known: Soundness | None) -> Array:
    """A method's status, unless a fault of the input overrules it."""
    known = known or Soundness.of(problem.covariance)
    penalty, status = penalty_of(problem), estimate.status
    finite = every([all_finite(problem.background), known.finite, *map(_is_finite, penalty.misfits)])
    valid = every([known.valid, *map(_is_definite, penalty.misfits)])
    is_lost = method._squares_stds and underflows(problem, penalty)
    is_indefinite = status == Status.NOT_POSITIVE_DEFINITE
    is_rounding = is_single(problem) and jax.lax.cond(
        for_any(is_indefinite),
        # Beside precise observations, rounding alone can make a sound matrix look indefinite.
        lambda: is_indefinite & all_finite(estimate.increment) & (largest_rounding(problem, penalty) > PRECISE),
        lambda: jnp.array(False),
    )
    is_direct = estimate.covariance is not None or estimate._variance is not None
    return first_status(
        (~finite, Status.NON_FINITE_INPUT),
        (~valid, Status.NOT_POSITIVE_DEFINITE),
        (is_lost | is_rounding, Status.STALLED),
        otherwise=status if is_direct else _judged(penalty, method, estimate),
    )


def _judged(penalty: Penalty, method: Method, estimate: Estimate) -> Array:
    """A minimizer's status, corrected by what is known of its error and of the rounding in H."""
    status, norms = estimate.status, estimate.history.gradient_norm
    stuck = (status == Status.STALLED) | (status == Status.LINE_SEARCH_FAILED)
    resolution = penalty.resolution()
    # A gradient that is nothing but rounding from the start cannot fall, and the background is the answer.
    fits_already = (penalty.gradient_floor() >= 0.5) & (resolution >= 0.5)
    # The default tolerance allows for rounding in a nonlinear H or a robust loss.
    is_lenient = method.rtol is None and not penalty.is_quadratic
    is_near = True
    is_good_enough = norms[-1] <= penalty.gradient_floor() * norms[0]
    if estimate._error is not None:
        rtol = method.tolerance(penalty.dtype)
        trust = trusted_share(rtol)
        is_near = estimate._error <= trust + resolution
        # Where the increment is small, rounding in H may move it by more, though by next to nothing of B's std.
        distance = estimate._error * jnp.sqrt(2 * estimate.background_cost)
        is_near |= (distance > 0) & (distance <= jnp.minimum(penalty.jitter(), trust))
        is_good_enough = (is_good_enough & is_near) | ((estimate._error > 0) & (estimate._error <= 10 * rtol))
    return first_status(
        (stuck & (fits_already | (is_lenient & is_good_enough)), Status.CONVERGED),
        ((status == Status.CONVERGED) & ~(is_near | fits_already), Status.STALLED),
        otherwise=status,
    )


def _is_finite(misfit: Misfit) -> Array:
    errors = misfit.observations.covariance
    diagonal = misfit.whitener.scale is not None
    return all_finite((misfit.values, jnp.where(misfit.used, ravel(errors.variance()), 0) if diagonal else None))


def _is_definite(misfit: Misfit) -> Array:
    return jnp.isfinite(misfit.whitener.log_det)


def report(problem: Problem, analysis: Analysis) -> None:
    """Warn of an analysis that stopped short, and raise for one that failed."""
    status = Status(int(analysis.status))
    if status in (Status.CONVERGED, Status.LINEARIZED):
        return
    if status in (Status.ITERATION_LIMIT, Status.STALLED):
        warn(_shortfall(problem, analysis), ConvergenceWarning)
        return
    if status == Status.OUTDATED_PLAN:
        raise InputError(f"{analysis.method} was prepared for other observations. Prepare it for this problem.")
    if cause := _input_fault(problem):
        raise InputError(cause)
    if status == Status.NOT_POSITIVE_DEFINITE:
        raise InputError(
            f"{analysis.method} found the problem not positive definite. {INVALID} If B is sound, rounding is the "
            "cause: raise the smallest observation errors, or use float64."
        )
    if status == Status.LINE_SEARCH_FAILED:
        raise AnalysisError(
            f"The line search of {analysis.method} failed: no step lowered the cost. An operator may be "
            "discontinuous, undefined next to the current state, or have a kink there, as a ReLU does. Test it with "
            "dassim.check_taylor, and give a network a smooth activation such as tanh or gelu."
        )
    raise AnalysisError(
        f"The cost or its gradient is not finite in {analysis.method}. An operator may have no derivative at the "
        "state (as sqrt at 0, even where masked), or overflow. Test it with dassim.check_taylor."
    )


def _shortfall(problem: Problem, analysis: Analysis) -> str:
    """Why an analysis stopped short, and what to do about it."""
    norms = np.asarray(analysis.history.gradient_norm)
    with np.errstate(all="ignore"):
        fall = norms[-1] / norms[0]
    start = f"{analysis.method} did not converge in {int(analysis.iterations)} iterations"
    if analysis.status == Status.ITERATION_LIMIT:
        remedy = "It reached its iteration limit: raise max_iterations (or max_outer), or loosen rtol."
        if problem.bounds is not None:
            remedy += " Check too that B lets the state reach its bounds."
    elif underflows(problem, penalty_of(problem)):
        return (
            f"{start}: the background's std is under {least_std(norms.dtype):.0e}, and its square is too small for "
            f"{norms.dtype}. Give that variable in a smaller unit, or use float64."
        )
    else:
        remedy = f"Rounding in {norms.dtype} stopped it: loosen rtol, raise the smallest std, or use float64."
    if fall > 1:
        remedy += " Since it grew, check first that B is symmetric and that H is smooth."
    return f"{start}: the gradient fell to {fall:.1e} of its start, which leaves the answer in doubt. {remedy}"


def warn_if_out_of_reach(problem: Problem, analysis: Analysis) -> None:
    """Warn where few of the observations that depart from the background changed any of it."""
    changed = sum(np.count_nonzero(leaf) for leaf in jax.tree.leaves(analysis.increment))
    if 10 * changed >= min(observation_count(problem), layout_of(problem).size):
        return
    departing = sum(np.count_nonzero(misfit.innovation) for misfit in penalty_of(problem).misfits)
    if 10 * changed < departing:
        warn(
            f"{departing:,} observations changed only {changed:,} entries of the state. Give {analysis.method} a "
            "radius or length that reaches the nearest cells, in the unit of the positions: metres on the sphere."
        )


def _input_fault(problem: Problem) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(problem.background):
        if bad := int(np.sum(~np.isfinite(leaf))):
            return (
                f"The background{jax.tree_util.keystr(path)} is not finite: {bad} of {leaf.size} entries are NaN or "
                "infinite. Fill them, or leave them out of the state. Only observed values may be missing."
            )
    if not all_finite(problem.covariance):
        return "The background covariance is not finite. Remove NaN and infinity from its parameters."
    if problem.covariance is not None and not problem.covariance.is_valid():
        return f"The background covariance is not positive definite (nor semidefinite). {INVALID}"
    for name, misfit in zip(observation_names(problem), penalty_of(problem).misfits, strict=True):
        if not _is_finite(misfit):
            return f"A value or std of {name} is not finite. Mark a missing value with NaN, or mask it."
        if not _is_definite(misfit):
            return (
                f"The error covariance of {name} is not positive definite. It must be finite, and give every "
                "combination of observations some error: add independent noise to its diagonal."
            )
        if (bad := np.flatnonzero(~np.isfinite(misfit.innovation))).size:
            return (
                f"The operator of {name} is not finite at the background for {bad.size} observations, first for "
                f"number {bad[0]}. Mask those that lie outside the grid, or start inside the operator's domain."
            )
    return None
