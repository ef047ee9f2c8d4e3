"""The scan over a cycle's turns: in one go, or in stretches with the host's work between them."""

import math
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import is_traced, row
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax._layout import Layout
from dassim_jax.cycling.restart import RestartFile
from dassim_jax.cycling.results import Belief, Run
from dassim_jax.cycling.stepping import Carry, Record, Stepper
from dassim_jax.errors import InputError
from dassim_jax.methods.failures import Soundness

_STRETCHES = 50
"""A run that reports or saves its progress does so this often."""


def drive(stepper: Stepper, resume: Run | None, end: int, progress: Any, path: Any) -> tuple[Carry, Record]:
    """Run until time `end` of the series, or the end of that turn. The last two are `cycle`'s arguments."""
    (carry, parts), length, shift = _starting_point(stepper, resume), len(stepper.series), stepper.shift
    report, file = progress if callable(progress) else _count if progress else None, None
    in_stretches, end = report is not None or path is not None, min(end + -end % shift, length)
    if in_stretches and is_traced((stepper, carry)):
        raise InputError("progress and restart_file work outside jit, vmap and grad. Leave them out here.")
    if path is not None:
        file = RestartFile(path, (stepper, resume and resume._memory))
        if stored := file.read(eqx.filter_eval_shape(_scan, stepper, carry, jnp.int32(0), None, 1)):
            carry, parts = stored[0], [stored[1]]
    done = sum(len(part.status) for part in parts)
    turns = math.ceil((length / _STRETCHES if in_stretches else end - done) / shift)
    while done < end:
        carry, records = _scan(stepper, carry, jnp.int32(done), jnp.int32(end) if in_stretches else None, turns)
        parts.append(row(jax.block_until_ready(records), slice(end - done)))
        done += len(parts[-1].status)
        if file is not None:
            parts = [_joined(parts)]
            file.write((carry, parts[0]))
        if report is not None and report(done, length):
            break
    return carry, _joined(parts)


def origin_of(resume: Run | None, length: int, shift: int) -> int:
    """The number of cycles before a series of this length."""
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


def _starting_point(stepper: Stepper, resume: Run | None) -> tuple[Carry, list[Record]]:
    """And the records of this series so far."""
    fresh = _start(stepper)
    if resume is None:
        return fresh, []
    if not Layout.of(resume._memory).matches(Layout.of(fresh.memory)) or resume._lag != stepper.lag:
        raise InputError(
            "That run had another state, kind of method or overlap of windows. Resume it with the same ones, or start "
            "a new cycle from model(run.state)."
        )
    carry = Carry(resume._memory, Belief(stepper.dynamics.from_state(resume.state), resume.covariance))
    return carry, [] if resume.finished else [Record(resume.kept, resume.status, resume.iterations)]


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
    known = Soundness.of(stop_gradient(stepper.base.covariance))

    # A gradient then stores only what is carried from one turn to the next.
    @jax.checkpoint
    def turn(carry: Carry, index: Array) -> tuple[Carry, Record]:
        return stepper.turn(carry, index, known)

    def unless_past(carry: Carry, index: Array) -> tuple[Carry, Record]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, carry, index)[1])
        return jax.lax.cond(index < end, turn, lambda *_: (carry, blank), carry, index)

    indices = first + stepper.shift * jnp.arange(turns, dtype=jnp.int32)
    carry, records = jax.lax.scan(turn if end is None else unless_past, carry, indices)
    return carry, jax.tree.map(lambda x: x.reshape(turns * stepper.shift, *x.shape[2:]), records)


def _count(done: int, total: int) -> None:
    print(f"\rCycle {done:,} of {total:,}", end="\n" * (done == total), file=sys.stderr, flush=True)
