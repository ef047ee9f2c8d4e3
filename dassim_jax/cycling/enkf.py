"""The ensemble Kalman filter with perturbed observations."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from dassim_jax.covariances.ensemble import centered
from dassim_jax.cycling.ensemble_space import combined
from dassim_jax.cycling.etkf import departures
from dassim_jax.cycling.filter import one_step
from dassim_jax.cycling.members import Draw, EnsembleFilter
from dassim_jax.methods import Estimate
from dassim_jax.problem import Problem


class EnKF(EnsembleFilter):
    """Each member takes the Kalman update toward its own noisy copy of the observations. The noise has no mean.

    That noise costs accuracy in a small ensemble, and keeps a large one well mixed. The arguments are `ETKF`'s.
    """

    if TYPE_CHECKING:  # A type checker would write its own from the fields.
        __init__ = EnsembleFilter.__init__

    def solve(self, problem: Problem) -> Estimate:
        innovation, signal, gain = departures(self, problem)
        noise = centered(jax.random.normal(self._key(Draw.PERTURBATION), signal.shape, signal.dtype))[1]
        targets, identity = gain * (innovation - signal) + noise, jnp.eye(len(signal), dtype=signal.dtype)
        deviations = combined(problem, gain * signal, targets, lambda _, fits: identity + fits, self.neighbors)
        return one_step(problem, *self._finished(problem, deviations), signal / (len(signal) - 1) ** 0.5)
