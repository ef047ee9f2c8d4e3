"""The ensemble transform Kalman filter, and its local form."""

from typing import TYPE_CHECKING

import jax

from dassim_jax.covariances import Ensemble
from dassim_jax.covariances.ensemble import centered
from dassim_jax.cycling.ensemble_space import combined
from dassim_jax.cycling.filter import one_step, robust_gain
from dassim_jax.cycling.members import EnsembleFilter
from dassim_jax.errors import InputError
from dassim_jax.methods import Estimate
from dassim_jax.problem import Problem, layout_of


class ETKF(EnsembleFilter):
    """The Kalman update of the mean, with the anomalies times the symmetric root of the analysis error's factor.

    It is deterministic, and needs no derivative of H. With more members than unknowns it is the Kalman filter.

    Args:
        members: How many to draw from B. Leave it out if B is a `covariances.Ensemble`.
        inflation: The factor on the anomalies after each analysis.
        localization: A correlation, as `covariances.Ensemble` takes it, whose own is the default. Each place is then
            analyzed alone, with the observations' precisions multiplied by it.
        neighbors: With a localization, the most observations that one place uses.
        rotate: Mix the anomalies by a random rotation that keeps their mean and covariance. It breaks up outliers.
        key: For the random numbers, unless `cycle` is given one.
    """

    if TYPE_CHECKING:  # A type checker would write its own from the fields.
        __init__ = EnsembleFilter.__init__

    def solve(self, problem: Problem) -> Estimate:
        innovation, signal, gain = departures(self, problem)
        deviations = combined(problem, gain * signal, (gain * innovation)[None], lambda t, fit: t + fit, self.neighbors)
        return one_step(problem, *self._finished(problem, deviations), signal / (len(signal) - 1) ** 0.5)


class LETKF(ETKF):
    """The ETKF at each place alone, so that a few members serve a large state. It needs a `localization`."""

    if TYPE_CHECKING:
        __init__ = EnsembleFilter.__init__

    def restricted(self, problem: Problem) -> Problem:
        problem = super().restricted(problem)
        if getattr(problem.covariance, "localization", None) is None:
            raise InputError(
                "LETKF needs a localization, such as covariances.Stationary(grid, kernels.GaspariCohn(half_width)). "
                "With none it is ETKF."
            )
        return problem


def departures(method: EnsembleFilter, problem: Problem) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The innovation from the members' mean prediction, each one's departure from that, and the losses' gain."""
    ensemble, penalty = problem.covariance, method._linear_penalty(problem)
    assert isinstance(ensemble, Ensemble)
    innovation, signal = centered(jax.vmap(penalty.effect)(ensemble.anomalies))
    innovation = penalty.residual(layout_of(problem).zeros()) - innovation
    return innovation, signal, robust_gain(penalty, innovation, signal / (ensemble.size - 1) ** 0.5)
