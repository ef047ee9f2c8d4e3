"""`cycle`: forecast and analysis, time after time."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_number, require_count, require_key
from dassim_jax._tracing import as_pytree
from dassim_jax.covariances import Covariance
from dassim_jax.cycling.dynamics import Dynamics, Model, require_valid
from dassim_jax.cycling.filter import Filter
from dassim_jax.cycling.results import CycleError, Run, Step
from dassim_jax.cycling.running import drive, origin_of
from dassim_jax.cycling.scores import Scorer
from dassim_jax.cycling.series import as_series
from dassim_jax.cycling.smoothers import FourDVar, WindowStepper
from dassim_jax.cycling.stepping import Stepper
from dassim_jax.cycling.twin import Twin
from dassim_jax.errors import ConvergenceWarning, InputError, warn
from dassim_jax.methods import Method
from dassim_jax.methods.driver import explaining_loops
from dassim_jax.problem import Problem, lift_problem
from dassim_jax.solvers import Status

_CAUSES = {
    Status.NON_FINITE_INPUT: "The forecast or an observation is not finite. If the model blew up, shorten its step; "
    "mark missing values with NaN.",
    Status.NON_FINITE_COST: "The model or an operator is not finite near the forecast, or has no derivative there. "
    "Mask observations that lie outside the grid, and test both with dassim.check_taylor.",
    Status.NOT_POSITIVE_DEFINITE: "B, R or Q is no covariance, or the observations are too precise for this precision.",
    Status.LINE_SEARCH_FAILED: "No step lowered the cost. Shorten the window, or test the model and the operators with "
    "dassim.check_taylor.",
}


def cycle(
    model: Model,
    background: PyTree,
    covariance: Covariance | None,
    observations: Any,
    method: Method | FourDVar | None = None,
    *,
    key: PRNGKeyArray | None = None,
    model_error: Covariance | None = None,
    forcing: PyTree = None,
    constraints: Function | Sequence[Function] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    background_limit: ArrayLike | None = None,
    keep: Callable[[Step], PyTree] | None = None,
    progress: bool | Callable[[int, int], Any] = False,
    stop: int | None = None,
    resume: Run | None = None,
    restart_file: str | os.PathLike | None = None,
    check: bool = True,
) -> Run:
    """Analyze, forecast to the next time, and repeat, in one compiled `scan`. It works under `jit`, `vmap` and `grad`.

    Args:
        model: Any JAX function or module from the state at one time of observation to that at the next.
        background: The forecast for the first time.
        covariance: B. A filter starts from it, and any other method uses it at every time.
        observations: `Observations` whose values have a first axis of time, or a sequence of such types. Or a list
            with each time's own: one, a tuple of types, or None. Those may differ in number and place. Or a `Series`.
        method: Any method, a filter such as `ETKF(20)`, `FourDVar` or `IEnKF`. The default is the automatic choice.
        key: For a method that draws random numbers.
        model_error: Q for one step. Filters add it or draw from it, and `FourDVar` estimates the errors. A fixed B
            should hold it already, so other methods ignore it.
        forcing: Arrays with a first axis of time. The step from time k is then `model(state, forcing[k])`.
        constraints: As in `Problem`. With windows, they hold at the start of each and not along it.
        bounds: Likewise.
        background_limit: Leave out observations that are this many standard deviations from the forecast; see
            `quality.background_check`.
        keep: A function of each time's `Step`. What it returns is all that is stored. The default is the analysis.
        progress: True shows a counter on standard error. A function gets the times done and their total now and then,
            and stops the run by returning True.
        stop: Stop after this many times, or at the end of that window.
        resume: An earlier `Run`. If that was stopped, give it the same observations, and the result is the whole run.
            If it was finished, give it the next ones. `forcing` counts from the very first time.
        restart_file: Save the run there as it goes. If the file exists, go on from it.
        check: Outside a trace, raise if an analysis failed and warn if any stopped short. Else only `Run.status` tells.

    Raises:
        AnalysisError: An analysis failed. The cycle went on from its forecast, and the error's `run` is the result.
    """
    base = lift_problem(Problem(background, covariance, constraints=constraints, bounds=bounds))
    dynamics, series = Dynamics(model, base, forcing, model_error), as_series(observations, base)
    inner, windows = _split(method, model_error is not None)
    if base.covariance is not None:
        require_valid(base.covariance, "The background covariance")
    origin, length = origin_of(resume, len(series), windows.shift if windows else 1), len(series)
    dynamics.require_steps(origin + length - 1)
    _require_usable_keep(keep, origin + length)
    key = getattr(inner, "key", None) if key is None else key
    key = None if key is None else require_key(key, "The cycle")
    background_limit = None if background_limit is None else as_number(background_limit, "background_limit")
    parts = base, dynamics, series, inner, key, background_limit, as_pytree(keep or _state), jnp.int32(origin)
    stepper = WindowStepper(*parts, windows.window, windows.shift, windows.checkpoint) if windows else Stepper(*parts)
    with explaining_loops():
        end = length if stop is None else require_count(stop, "stop")
        carry, records = drive(stepper, resume, end, progress, restart_file)
    last = carry.last
    run = Run(*records, dynamics.to_state(last.mean), last.covariance, carry.memory, origin, length, stepper.lag)
    if check and not is_traced(run.status):
        _report(run, inner is not None and inner._stops_short)
    return run


def _require_usable_keep(keep: Any, times: int) -> None:
    if getattr(keep, "__name__", None) == "scores" and isinstance(getattr(keep, "__self__", None), Twin):
        raise InputError("keep is the method twin.scores. Call it: keep=twin.scores().")
    if isinstance(keep, Scorer) and (known := len(jax.tree.leaves(keep.truth)[0])) < times:
        warn(f"The twin's truth ends after {known} of these {times} times, so the later scores are NaN.")


def _state(step: Step) -> PyTree:
    return step.state


def _split(method: Any, has_model_error: bool) -> tuple[Method | None, FourDVar | None]:
    """What analyzes, and the windows that it works through."""
    inner, windows = (method.method, method) if isinstance(method, FourDVar) else (method, None)
    if not isinstance(inner, Method | None):
        raise InputError(f"The method must be an instance such as dassim.ETKF(20), not {method!r}.")
    if windows and isinstance(inner, Filter) and has_model_error:
        raise InputError(
            "A filter within a window takes the model as perfect. For a model_error, use the filter by itself or "
            "FourDVar with a fixed B. Or leave it out, and raise the inflation."
        )
    return inner, windows


def _report(run: Run, stops_short: bool) -> None:
    status = np.asarray(run.status)
    if (failed := np.flatnonzero(np.isin(status, list(_CAUSES)))).size:
        first = Status(int(status[failed[0]]))
        raise CycleError(
            f"{len(failed):,} of {len(status):,} analyses failed, the first at time {failed[0]}: "
            f"{first.name.lower().replace('_', ' ')}. {_CAUSES[first]} With check=False the run is returned.",
            run,
        )
    short = np.flatnonzero(np.isin(status, [Status.STALLED] + [Status.ITERATION_LIMIT] * (not stops_short)))
    if short.size:
        warn(
            f"{len(short):,} of {len(status):,} analyses did not converge, the first at time {short[0]}; see "
            "Run.status. Raise max_iterations, loosen rtol, or use float64.",
            ConvergenceWarning,
        )
