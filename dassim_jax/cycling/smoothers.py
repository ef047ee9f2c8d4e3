"""Cycling through windows of time: 4D-Var, and the iterative ensemble filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import row
from dassim_jax._inputs import require_count
from dassim_jax.covariances import Covariance
from dassim_jax.cycling.mlef import MLEF
from dassim_jax.cycling.results import Belief
from dassim_jax.cycling.stepping import Carry, Record, Stepper
from dassim_jax.cycling.window import Observer, over_time
from dassim_jax.errors import InputError
from dassim_jax.methods import Method
from dassim_jax.methods.failures import Soundness
from dassim_jax.problem import lift_problem
from dassim_jax.solvers import vectors


class FourDVar(eqx.Module):
    """For `cycle`: analyze the state at the start of a window, through the model, and run it on from there.

    Each window takes in the observations of its last `shift` times, so that each is used once. If the cycle has a
    `model_error`, each step's error is estimated too: the weak constraint. For one window alone, see `cycling.Window`.

    Args:
        window: The number of the model's steps from the start of a window to its last observations.
        shift: By how many it slides. The default is the whole window.
        method: What solves each window. The default is the automatic choice. A filter, such as `Hybrid`, brings its own
            B to the start, and then the model must have no error.
        checkpoint: Keep only 2√window of the states for the adjoint, and run the model again for the rest.
    """

    window: int = eqx.field(static=True)
    shift: int = eqx.field(static=True)
    method: Method | None
    checkpoint: bool = eqx.field(static=True)

    def __init__(
        self, *, window: int = 1, shift: int | None = None, method: Method | None = None, checkpoint: bool = False
    ):
        self.window = require_count(window, "window")
        self.shift = self.window if shift is None else require_count(shift, "shift")
        if self.shift > self.window:
            raise InputError(f"A shift of {shift} would skip times between windows of {window}. Give at most {window}.")
        if not isinstance(method, Method | None):
            raise InputError(f"The method must be an instance such as dassim.Incremental(), not {method!r}.")
        self.method, self.checkpoint = method, checkpoint


class IEnKF(FourDVar):
    """For `cycle`: the iterative ensemble filter, which is `MLEF` through the model from the previous time.

    Choose it where the model is strongly nonlinear between observations. A longer `window` makes it the iterative
    ensemble smoother, sliding by one time. The other arguments are MLEF's.
    """

    def __init__(
        self,
        members: int | None = None,
        *,
        window: int = 1,
        inflation: ArrayLike = 1.0,
        localization: Covariance | None = None,
        neighbors: int = 128,
        rotate: bool = False,
        key: PRNGKeyArray | None = None,
        rtol: float | None = None,
        max_iterations: int = 1000,
        checkpoint: bool = False,
    ):
        settings = {"inflation": inflation, "localization": localization, "neighbors": neighbors, "rotate": rotate}
        method = MLEF(members, **settings, key=key, rtol=rtol, max_iterations=max_iterations)
        super().__init__(window=window, shift=1, method=method, checkpoint=checkpoint)


class WindowStepper(Stepper):
    """Its memory is the state at the start of the next window."""

    window: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)

    @property
    def shift(self) -> int:
        return self.stride

    @property
    def lag(self) -> int:
        return self.window - self.stride

    def turn(self, carry: Carry, index: Array, known: Soundness) -> tuple[Carry, Record]:
        time, lead, prior = self.origin + index, self.lag + 1, carry.memory
        observer = Observer(self.dynamics, self.series, index, time, lead, self.shift, self.checkpoint)
        problem, analysis = self._analyze(lift_problem(over_time(self._problem(prior), observer)), time)
        increment = analysis.increment
        increment, errors = (increment["start"], increment["errors"]) if observer.is_weak else (increment, None)
        posterior = self._updated(prior, increment, analysis)

        def onward(loop: tuple[Belief, Belief, Carry], position: Array) -> tuple[tuple[Belief, Belief, Carry], PyTree]:
            before, after, (memory, last) = loop
            now = time - lead + position
            before, after = self._advance(before, now), self._advance(after, now)
            if errors is not None:
                after = after._replace(mean=vectors.add(after.mean, row(errors, position)))
            memory = vectors.where(position == self.shift - 1, after, memory)
            last = vectors.where(now + 1 - self.origin < len(self.series), after, last)
            return (before, after, Carry(memory, last)), None

        def recorded(
            loop: tuple[Belief, Belief, Carry], position: Array
        ) -> tuple[tuple[Belief, Belief, Carry], Record]:
            loop = onward(loop, position)[0]
            return loop, self._record(time - lead + position + 1, problem, analysis, *loop[:2])

        loop = prior, posterior, carry
        if lead > 1:
            loop = jax.lax.scan(onward, loop, jnp.arange(lead - 1))[0]
        loop, records = jax.lax.scan(recorded, loop, jnp.arange(lead - 1, self.window))
        return loop[2], records
