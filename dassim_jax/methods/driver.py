"""`analyze`: choose a method, run it, check it, and attach derivatives."""

import contextlib
from collections.abc import Iterator

import jax.numpy as jnp

from dassim_jax._arrays import is_traced, replace
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax._sharding import on_mesh_of
from dassim_jax.analysis import Analysis, Cost
from dassim_jax.errors import InputError
from dassim_jax.methods.choice import choose
from dassim_jax.methods.derivative import Implicit, attach_derivatives
from dassim_jax.methods.failures import Soundness, checked_status, report, warn_if_out_of_reach
from dassim_jax.methods.method import Estimate, Method, Stopping
from dassim_jax.methods.repeats import with_repeats_pooled
from dassim_jax.problem import Problem, layout_of, lift_problem, observation_names, penalty_of, state_at
from dassim_jax.solvers import Status, vectors
from dassim_jax.solvers.implicit import with_derivative


def analyze(
    problem: Problem, method: Method | None = None, *, derivative: Implicit | None = None, check: bool = True
) -> Analysis:
    """Find the state that best fits the background and the observations.

    It runs compiled, and works under `jit`, `vmap`, `scan`, `grad` and `jvp`.

    Args:
        problem: What to solve.
        method: How. The default is the exact method that is likely to be fastest for this problem.
        derivative: The tolerance and limit of the solve behind each derivative. The default is the method's.
            If that solve or the analysis did not converge, the derivative is NaN.
        check: Outside a trace, raise if the analysis failed and warn if it stopped short. Inside one, or
            with False, only `Analysis.status` tells.

    Raises:
        InputError: The problem's values are not finite, or a covariance is not one.
        AnalysisError: The minimization broke down.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"analyze takes a dassim.Problem, not {type(problem).__name__}.")
    if not isinstance(method, Method | None):
        raise InputError(
            f"The method must be an instance such as dassim.PSAS() or dassim.ThreeDVar(), not {method!r}. FourDVar "
            "and IEnKF are for dassim.cycle: for one window, analyze a cycling.Window."
        )
    if not isinstance(derivative, Implicit | None):
        raise InputError(f"derivative must be a dassim.Implicit(...), not {derivative!r}.")
    if method is not None and not method.implicit and derivative is not None:
        raise InputError(f"{type(method).__name__} is differentiated through its steps. Leave `derivative` out.")
    with explaining_loops(), on_mesh_of(problem):
        problem = lift_problem(problem)
        analysis = run(problem, method and method.prepared(problem)._started(problem), derivative)
    if not check or is_traced(analysis.status):
        return analysis
    if method is not None and method._stops_short and analysis.status == Status.ITERATION_LIMIT:
        return analysis  # The user asked for a fixed number of steps.
    report(stop_gradient(problem), stop_gradient(analysis))
    if method is not None and method._has_radius:
        warn_if_out_of_reach(stop_gradient(problem), stop_gradient(analysis))
    return analysis


@contextlib.contextmanager
def explaining_loops() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "lax.while_loop" not in str(error):
            raise
        raise InputError(
            "JAX has no adjoint for a while_loop. Write the operator's or the model's loop with jax.lax.scan."
        ) from error


@compiled
def run(
    problem: Problem, method: Method | None, derivative: Implicit | None = None, known: Soundness | None = None
) -> Analysis:
    """`analyze` for a problem whose arrays are all leaves, with no work on the host. A loop checks its B beforehand."""
    method = choose(stop_gradient(problem)) if method is None else method
    if problem.bounds is not None and not method._takes_bounds:
        raise InputError(
            f"{type(method).__name__} cannot keep to bounds. Use Incremental() or ThreeDVar(), or keep the state "
            "positive by analyzing its logarithm."
        )
    problem = method.restricted(problem)
    solved = with_repeats_pooled(problem) if method._pools_repeats else problem
    if method.implicit:
        stopping = derivative or Implicit(rtol=method.rtol, max_iterations=method.max_iterations)
        estimate = _solve_implicitly(solved, stop_gradient(method), stopping, known)
    else:
        estimate = _solve_in_view(solved, method, known)
    penalty, increment = penalty_of(problem), estimate.increment
    cost = Cost(
        estimate.background_cost,
        penalty.observation_costs(increment),
        penalty.constraint_cost(increment),
        observation_names(problem),
    )
    state = state_at(problem, increment)
    if problem.bounds is not None:
        state = problem.bounds.clip(state)
    weights = estimate._weights or tuple(misfit.final_weights(increment) for misfit in penalty.misfits)
    return Analysis(
        state=state,
        increment=increment,
        cost=cost,
        weights=weights,
        status=estimate.status,
        iterations=estimate.iterations,
        history=estimate.history,
        method=type(method).__name__,
        covariance=estimate.covariance,
        variance=estimate._variance,
    )


def _solve_in_view(problem: Problem, method: Method, known: Soundness | None) -> Estimate:
    """Let derivatives pass through the method's steps, unless those failed."""
    estimate = method.solve(problem)
    status = checked_status(*stop_gradient((problem, method, estimate, known)))
    sound = (status == Status.CONVERGED) | (status == Status.ITERATION_LIMIT) | (status == Status.LINEARIZED)
    flagged = vectors.scale(jnp.where(sound, 1, jnp.nan).astype(layout_of(problem).dtype), estimate.increment)
    return replace(estimate, increment=with_derivative(estimate.increment, flagged), status=status)


def _solve_implicitly(problem: Problem, method: Method, stopping: Stopping, known: Soundness | None) -> Estimate:
    """Solve with no derivative, and then give the answer those of the minimum."""
    frozen = stop_gradient(problem)
    estimate = method.solve(frozen)
    estimate = replace(estimate, status=checked_status(frozen, method, estimate, known))
    return attach_derivatives(problem, estimate, method, stopping)
