"""The maximum likelihood ensemble filter."""

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from dassim_jax._arrays import replace, safe_sqrt
from dassim_jax.covariances import Covariance, Ensemble
from dassim_jax.cycling.ensemble_space import combined
from dassim_jax.cycling.members import EnsembleFilter
from dassim_jax.methods import PSAS, Estimate, Incremental
from dassim_jax.methods.driver import run
from dassim_jax.problem import Problem, penalty_of


class MLEF(EnsembleFilter):
    """Minimize J with the ensemble as B, and transform the anomalies by the Hessian at that minimum.

    Choose it for a nonlinear H, a robust loss or constraints. With a linear H and no localization it is the ETKF.
    The members are centered on the minimum, and their mean is the next background. For the arguments, see
    `ETKF`, and for `rtol` and `max_iterations` `Method`.
    """

    def __init__(
        self,
        members: int | None = None,
        *,
        inflation: ArrayLike = 1.0,
        localization: Covariance | None = None,
        neighbors: int = 128,
        rotate: bool = False,
        key: PRNGKeyArray | None = None,
        rtol: float | None = None,
        max_iterations: int = 1000,
    ):
        super().__init__(
            members, inflation=inflation, localization=localization, neighbors=neighbors, rotate=rotate, key=key
        )
        self.rtol, self.max_iterations = rtol, max_iterations

    def solve(self, problem: Problem) -> Estimate:
        ensemble, penalty = problem.covariance, penalty_of(problem)
        assert isinstance(ensemble, Ensemble)
        minimizer = Incremental if ensemble.has_sqrt or problem.constraints else PSAS
        found = run(problem, minimizer(rtol=self.rtol, max_iterations=self.max_iterations))
        tangent = jax.linearize(penalty.residual, found.increment)[1]
        signal = safe_sqrt(penalty.weights(found.increment)) * jax.vmap(tangent)(ensemble.anomalies)
        deviations = combined(problem, signal, signal[:0], lambda transform, _: transform, self.neighbors)
        return replace(
            Estimate.from_analysis(found), covariance=self._finished(problem, deviations, found.increment)[1]
        )
