"""Hybrid 3D-Var: a fixed B and a cycling ensemble's, in a weighted sum."""

from typing import Self

from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_share
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.covariance import require_covariance
from dassim_jax.cycling.filter import Filter
from dassim_jax.cycling.members import EnsembleFilter
from dassim_jax.errors import InputError
from dassim_jax.methods import Estimate, Method
from dassim_jax.methods.driver import run
from dassim_jax.problem import Problem, layout_of
from dassim_jax.solvers import Status, vectors
from dassim_jax.solvers.solution import first_status


class Hybrid(Filter):
    """The analysis with B = (1 − weight) · static + weight · the localized ensemble's.

    The filter updates the anomalies, and the members are centered on that analysis.

    Args:
        filter: An ensemble filter with its settings, such as `LETKF(10, localization=...)`.
        static: The fixed covariance.
        weight: The ensemble's share, from 0 to 1.
        method: What minimizes. The default is the automatic choice.
    """

    filter: EnsembleFilter
    static: Covariance
    weight: Array
    method: Method | None

    def __init__(
        self, filter: EnsembleFilter, static: Covariance, *, weight: ArrayLike = 0.5, method: Method | None = None
    ):
        if (
            not isinstance(filter, EnsembleFilter)
            or not isinstance(method, Method | None)
            or isinstance(method, Filter)
        ):
            raise InputError("Hybrid takes an ensemble filter and a fixed B, as in Hybrid(ETKF(10), B, method=PSAS()).")
        self.filter, self.static, self.method = filter, require_covariance(static, "The static part"), method
        self.weight, self.key = as_share(weight, "The weight"), filter.key

    def restricted(self, problem: Problem) -> Problem:
        return self.filter.restricted(problem)

    def solve(self, problem: Problem) -> Estimate:
        mixed = (1 - self.weight) * self.static + self.weight * self._prior(problem)
        found = run(replace(problem, covariance=mixed._bind(layout_of(problem))), self.method)
        own = self.filter.solve(replace(problem, constraints=()))
        ensemble = replace(own.covariance, mean=vectors.add(problem.background, found.increment))
        is_sound = (own.status == Status.CONVERGED) | (own.status == Status.LINEARIZED)
        status = first_status((found.converged & ~is_sound, own.status), otherwise=found.status)
        return replace(Estimate.from_analysis(found), status=status, covariance=ensemble)

    def forecast(
        self, model: Function, state: PyTree, covariance: Covariance, model_error: Covariance | None
    ) -> tuple[PyTree, Covariance]:
        return self.filter.forecast(model, state, covariance, model_error)

    def _with_key(self, key: PRNGKeyArray | None) -> Self:
        return replace(self, key=key, filter=self.filter._with_key(key))
