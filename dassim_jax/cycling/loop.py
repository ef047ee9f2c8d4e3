"""`cycle`: forecast and analysis, time after time."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import Layout, as_number, is_traced, require_count, row
from dassim_jax._compiling import compiled
from dassim_jax._tracing import Function, as_pytree
from dassim_jax.covariances import Covariance
from dassim_jax.cycling.dynamics import Dynamics, Model, require_key, require_valid
from dassim_jax.cycling.filter import Filter
from dassim_jax.cycling.restart import RestartFile
from dassim_jax.cycling.results import Run, Step
from dassim_jax.cycling.series import as_series
from dassim_jax.cycling.smoothers import FourDVar, WindowStepper
from dassim_jax.cycling.stepping import Carry, Record, Stepper
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.methods import Method
from dassim_jax.methods.driver import explaining_loops
from dassim_jax.problem import Problem
from dassim_jax.solvers import Status

_STRETCHES = 50
"""A run that reports or saves its progress does so this often."""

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
    reject: ArrayLike | None = None,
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
        constraints, bounds: As in `Problem`. With windows, they hold at the start of each and not along it.
        reject: Leave out observations this many standard deviations from the forecast; see `quality.background_check`.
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
    base = Problem(background, covariance, constraints=constraints, bounds=bounds)._lifted()
    dynamics, series = Dynamics(model, base, forcing, model_error), as_series(observations, base)
    windowed, inner = (method, method.method) if isinstance(method, FourDVar) else (None, method)
    if not isinstance(inner, Method | None):
        raise InputError(f"The method must be an instance such as dassim.ETKF(20), not {method!r}.")
    if windowed and isinstance(inner, Filter) and model_error is not None:
        raise InputError(
            "A filter within a window takes the model as perfect. For a model_error, use the filter by itself or "
            "FourDVar with a fixed B. Or leave it out, and raise the inflation."
        )
    if base.covariance is not None:
        require_valid(base.covariance, "The background covariance")
    origin, length = _origin(resume, len(series), windowed.shift if windowed else 1), len(series)
    dynamics.require_steps(origin + length - 1)
    key = getattr(inner, "key", None) if key is None else key
    parts = (
        *(base, dynamics, series, inner, None if key is None else require_key(key, "The cycle")),
        *(None if reject is None else as_number(reject, "reject"), as_pytree(keep or _state), jnp.int32(origin)),
    )
    stepper = (
        WindowStepper(*parts, windowed.window, windowed.shift, windowed.checkpoint) if windowed else Stepper(*parts)
    )
    end = length if stop is None else min(require_count(stop, "stop"), length)
    with explaining_loops():
        carry, records = _drive(stepper, resume, end, _reporter(progress), restart_file)
    last = carry.last
    run = Run(*records, dynamics.to_state(last.mean), last.covariance, carry.memory, origin, length, stepper.lag)
    if check and not is_traced(run.status):
        _report(run, inner is not None and inner.stops_short)
    return run


def _state(step: Step) -> PyTree:
    return step.state


def _origin(resume: Run | None, length: int, shift: int) -> int:
    if resume is None:
        return 0
    if not isinstance(resume, Run):
        raise InputError("resume takes the Run that cycle returned. To go on from a file, give it as restart_file.")
    done = resume.status.shape[-1]
    if not resume.finished and length != resume._length:
        raise InputError(
            f"That run was stopped at {done} of {resume._length} times, but these observations have {length}. Give it "
            "all the same observations."
        )
    if done % shift:
        raise InputError(f"That run ended within a window, after {done} times. Give each part a multiple of {shift}.")
    return resume._origin + resume.finished * done


def _drive(
    stepper: Stepper, resume: Run | None, end: int, report: Callable[[int, int], Any] | None, path: Any
) -> tuple[Carry, Record]:
    """In one scan, or in stretches with the host's work between them."""
    carry, parts, shift = _start(stepper), [], stepper.shift
    if resume is not None:
        if not Layout.of(resume._memory).matches(Layout.of(carry.memory)) or resume._lag != stepper.lag:
            raise InputError(
                "That run had another state, kind of method or overlap of windows. Resume it with the same ones, or "
                "start a new cycle from model(run.state)."
            )
        last = carry.last._replace(mean=stepper.dynamics.from_state(resume.state), covariance=resume.covariance)
        carry, parts = (
            Carry(resume._memory, last),
            [] if resume.finished else [Record(resume.kept, resume.status, resume.iterations)],
        )
    in_stretches, file = report is not None or path is not None, None
    if in_stretches and is_traced((stepper, carry)):
        raise InputError("progress and restart_file work outside jit, vmap and grad. Leave them out here.")
    if path is not None:
        file = RestartFile(path, (stepper, resume and resume._memory))
        if stored := file.read(eqx.filter_eval_shape(_scan, stepper, carry, jnp.int32(0), None, 1)):
            carry, parts = stored[0], [stored[1]]
    done = sum(len(part.status) for part in parts)
    turns = -(-len(stepper.series) // (shift * _STRETCHES)) if in_stretches else -((done - end) // shift)
    while done < end:
        carry, records = _scan(stepper, carry, jnp.int32(done), jnp.int32(end) if in_stretches else None, turns)
        count = min(turns * shift, len(stepper.series) - done, -((done - end) // shift) * shift)
        parts, done = [*parts, row(records, slice(count))], done + count
        if file is not None:
            parts = [_joined(parts)]
            file.write((carry, parts[0]))
        if report is not None and report(jax.block_until_ready((carry, done))[1], len(stepper.series)):
            break
    return carry, _joined(parts)


def _joined(parts: list[Record]) -> Record:
    if len({jax.tree.structure(part) for part in parts}) > 1:
        raise InputError("That run kept other things. Resume it with the same `keep`.")
    xp = jnp if is_traced(parts) else np
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: jnp.asarray(xp.concatenate(x)), *parts)


@compiled
def _start(stepper: Stepper) -> Carry:
    return stepper.start()


@compiled
def _scan(stepper: Stepper, carry: Carry, first: Array, end: Any, turns: int) -> tuple[Carry, Record]:
    """Turns from `end` on are skipped, so that the last stretch of a run shares the others' program."""

    # A gradient then stores only what is carried from one turn to the next.
    @jax.checkpoint
    def turn(carry: Carry, index: Array) -> tuple[Carry, Record]:
        return stepper.turn(carry, index)

    def unless_past(carry: Carry, index: Array) -> tuple[Carry, Record]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, carry, index)[1])
        return jax.lax.cond(index < end, turn, lambda *_: (carry, blank), carry, index)

    indices = first + stepper.shift * jnp.arange(turns, dtype=jnp.int32)
    carry, records = jax.lax.scan(turn if end is None else unless_past, carry, indices)
    return carry, jax.tree.map(lambda x: x.reshape(turns * stepper.shift, *x.shape[2:]), records)


def _reporter(progress: Any) -> Callable[[int, int], Any] | None:
    def count(done: int, total: int) -> None:
        print(f"\rCycle {done:,} of {total:,}", end="\n" * (done == total), file=sys.stderr, flush=True)

    return progress if callable(progress) else count if progress else None


def _report(run: Run, stops_short: bool) -> None:
    status = np.asarray(run.status)
    if (failed := np.flatnonzero(np.isin(status, list(_CAUSES)))).size:
        first = Status(int(status[failed[0]]))
        error = AnalysisError(
            f"{len(failed):,} of {len(status):,} analyses failed, the first at time {failed[0]}: "
            f"{first.name.lower().replace('_', ' ')}. {_CAUSES[first]} With check=False the run is returned."
        )
        error.run = run  # type: ignore
        raise error
    if (
        short := np.flatnonzero((status == Status.STALLED) | ((status == Status.ITERATION_LIMIT) & (not stops_short)))
    ).size:
        warnings.warn(
            f"{len(short):,} of {len(status):,} analyses did not converge, the first at time {short[0]}; see "
            "Run.status. Raise max_iterations, loosen rtol, or use float64.",
            ConvergenceWarning,
            stacklevel=3,
        )
