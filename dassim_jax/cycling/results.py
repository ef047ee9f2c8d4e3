"""What a cycle shows of each time, and what it returns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Covariance, Ensemble
from dassim_jax.errors import AnalysisError
from dassim_jax.logarithms import Exponentials
from dassim_jax.problem import Problem
from dassim_jax.solvers import Status


class Belief(NamedTuple):
    """A state in the variables that B describes, and from a filter its error."""

    mean: PyTree
    covariance: Covariance | None


class Step(eqx.Module):
    """One time of a cycle, as `keep` sees it. Whatever `keep` does not use is never computed."""

    time: Array
    """The number of cycles before this one."""
    problem: Problem
    """What was solved. With 4D-Var or an iterative filter, it is the whole window's."""
    analysis: Analysis
    """Its result, with the cost and each observation's weight."""
    _prior: Belief
    _posterior: Belief
    _logarithms: Exponentials | None

    @property
    def background(self) -> PyTree:
        """The forecast for this time."""
        return self._to_state(self._prior.mean)

    @property
    def state(self) -> PyTree:
        """The analysis at this time."""
        return self._to_state(self._posterior.mean)

    @property
    def background_covariance(self) -> Covariance | None:
        """A filter's forecast error. For a method with a fixed B it is None."""
        return self._prior.covariance

    @property
    def covariance(self) -> Covariance | None:
        """A filter's analysis error."""
        return self._posterior.covariance

    def _to_state(self, x: PyTree) -> PyTree:
        return x if self._logarithms is None else self._logarithms(x)

    def _forecast_members(self) -> PyTree | None:
        ensemble = self._prior.covariance
        if not isinstance(ensemble, Ensemble):
            return None
        return self._to_state(jax.tree.map(jnp.add, self._prior.mean, ensemble.anomalies))


class Run(eqx.Module):
    """The result of `cycle`. Its first three fields have a first axis with one entry for each time that has run."""

    kept: PyTree
    """What `keep` returned: by default, the analyses."""
    status: Array
    """Integers that compare with `Status`."""
    iterations: Array
    state: PyTree
    """The last analysis."""
    covariance: Covariance | None
    """From a filter, its error."""
    _memory: Belief = eqx.field(repr=False)
    _origin: int = eqx.field(static=True, repr=False)
    """The number of cycles before these observations."""
    _length: int = eqx.field(static=True, repr=False)
    _lag: int = eqx.field(static=True, repr=False)

    @property
    def converged(self) -> Array:
        """For each time, whether its status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def finished(self) -> bool:
        """Whether it reached the last of its observations."""
        return self.status.shape[-1] == self._length


class CycleError(AnalysisError):
    """Some of a cycle's analyses failed. `run` is its result all the same."""

    run: Run | None = None

    def __init__(self, message: str, run: Run | None = None):
        super().__init__(message)
        self.run = run
