"""One turn of the cycle."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from dassim_jax._arrays import all_finite, replace
from dassim_jax.analysis import Analysis
from dassim_jax.cycling.dynamics import Dynamics
from dassim_jax.cycling.filter import Filter
from dassim_jax.cycling.results import Belief, Step
from dassim_jax.cycling.series import Series
from dassim_jax.methods import Method
from dassim_jax.methods.driver import run
from dassim_jax.methods.failures import Soundness
from dassim_jax.problem import Problem, layout_of
from dassim_jax.quality import background_check
from dassim_jax.solvers import vectors

_SMALL = 1000
"""Up to this many unknowns, a turn's time goes to the number of its operations and not to their size."""


class Record(NamedTuple):
    kept: PyTree
    status: Array
    iterations: Array


class Carry(NamedTuple):
    memory: Belief
    """What the next turn starts from."""
    last: Belief
    """The last analysis."""


class Stepper(eqx.Module):
    """Forecast to the next time, and analyze there. A turn covers `shift` times."""

    base: Problem
    """B, the constraints and the bounds, with the first background."""
    dynamics: Dynamics
    series: Series
    method: Method | None
    key: PRNGKeyArray | None
    background_limit: Array | None
    keep: Callable[[Step], PyTree]
    origin: Array
    """The number of cycles before the series."""

    @property
    def shift(self) -> int:
        return 1

    @property
    def lag(self) -> int:
        """By how many times the memory is older than the last analysis."""
        return 0

    @property
    def _takes_cpu_options(self) -> bool:
        covariance = self.base.covariance
        return layout_of(self.base).size <= _SMALL or (covariance is not None and covariance._is_pairwise)

    def start(self) -> Carry:
        method = self._method_at(0)
        belief = Belief(
            self.base.background, method.restricted(self.base).covariance if isinstance(method, Filter) else None
        )
        return Carry(belief, belief)

    def turn(self, carry: Carry, index: Array, known: Soundness) -> tuple[Carry, Record]:
        """The records have a first axis of length `shift`. What is `known` is about the fixed B."""
        time = self.origin + index
        prior = self._advance(carry.memory, time - 1)
        problem = replace(self._problem(prior), observations=self.series[index])
        problem, analysis = self._analyze(problem, time, None if prior.covariance else known)
        posterior = self._updated(prior, analysis.increment, analysis)
        record = self._record(time, problem, analysis, prior, posterior)
        return Carry(posterior, posterior), jax.tree.map(lambda x: jnp.asarray(x)[None], record)

    def _method_at(self, time: Array | int) -> Method | None:
        if not isinstance(self.method, Filter) or self.key is None:
            return self.method
        return self.method._with_key(jax.random.fold_in(self.key, time))

    def _advance(self, belief: Belief, time: Array) -> Belief:
        """From this time to the next. The first background is valid at time 0, and nothing happens before it."""

        def forward() -> Belief:
            method = self._method_at(time + 1)
            if not isinstance(method, Filter):
                return Belief(self.dynamics(belief.mean, time), None)
            assert belief.covariance is not None
            return Belief(
                *method.forecast(lambda x: self.dynamics(x, time), belief.mean, belief.covariance, self.dynamics.error)
            )

        return jax.lax.cond(time >= 0, forward, lambda: belief)

    def _problem(self, prior: Belief) -> Problem:
        return replace(self.base, background=prior.mean, covariance=prior.covariance or self.base.covariance)

    def _analyze(self, problem: Problem, time: Array, known: Soundness | None = None) -> tuple[Problem, Analysis]:
        limit = self.background_limit
        problem = problem if limit is None else background_check(problem, limit=limit)
        return problem, run(problem, self._method_at(time), None, known)

    def _updated(self, prior: Belief, increment: PyTree, analysis: Analysis) -> Belief:
        """An analysis that is not finite is passed over, so that one bad time does not cost the rest."""
        mean = vectors.add(prior.mean, increment)
        if self.base.bounds is not None:
            mean = self.dynamics.from_state(self.base.bounds.clip(self.dynamics.to_state(mean)))
        posterior = Belief(mean, analysis.covariance)
        is_finite = all_finite(posterior)
        return jax.tree.map(lambda new, old: new if new is old else jnp.where(is_finite, new, old), posterior, prior)

    def _record(self, time: Array, problem: Problem, analysis: Analysis, prior: Belief, posterior: Belief) -> Record:
        step = Step(time, problem, analysis, prior, posterior, self.dynamics.logarithms)
        return Record(self.keep(step), analysis.status, analysis.iterations)
