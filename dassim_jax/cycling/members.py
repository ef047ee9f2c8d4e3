"""What the filters that carry an ensemble share: drawing it, running it, inflating and rotating it."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function
from dassim_jax._inputs import require_count, require_memory
from dassim_jax._sharding import alike, mixing
from dassim_jax.covariances import Covariance, Ensemble
from dassim_jax.covariances.ensemble import as_localization, centered, warn_unless_correlation
from dassim_jax.cycling.dynamics import sampler
from dassim_jax.cycling.filter import Filter, as_inflation
from dassim_jax.errors import InputError
from dassim_jax.problem import Problem, layout_of
from dassim_jax.solvers import vectors
from dassim_jax.solvers.polar import polar
from dassim_jax.solvers.rotation import random_rotation


class Draw(enum.IntEnum):
    """Each use of a key gets its own random numbers."""

    START = 0
    MODEL_ERROR = 1
    ROTATION = 2
    PERTURBATION = 3
    RESAMPLING = 4


class Members(Filter):
    """B is an `Ensemble` around the background. Any other B is sampled once."""

    members: int | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.members is not None:
            require_count(self.members, "members", 2)

    def restricted(self, problem: Problem) -> Problem:
        prior, name = self._prior(problem), type(self).__name__
        if not isinstance(prior, Ensemble):
            return replace(problem, covariance=self._drawn(problem, prior))
        if self.members not in (None, prior.size):
            raise InputError(
                f"{name} has {self.members} members, but the Ensemble has {prior.size}. Leave the number out."
            )
        return problem

    def forecast(
        self, model: Function, state: PyTree, covariance: Covariance, model_error: Covariance | None
    ) -> tuple[PyTree, Covariance]:
        assert isinstance(covariance, Ensemble)
        members = jax.vmap(model)(vectors.add(state, covariance.anomalies))
        mean, anomalies = centered(members, covariance.weights)
        if model_error is not None:
            noise = jax.vmap(sampler(model_error))(jax.random.split(self._key(Draw.MODEL_ERROR), covariance.size))
            anomalies = vectors.add(anomalies, centered(noise, covariance.weights)[1])
        return mean, replace(covariance, mean=mean, anomalies=anomalies)

    def _drawn(self, problem: Problem, prior: Covariance) -> Ensemble:
        """With more members than B has columns, their covariance is made exactly B."""
        count, size, layout, name = self.members, prior.control_size, layout_of(problem), type(self).__name__
        if count is None:
            raise InputError(f"Give the number of members, as in {name}(20), or a covariances.Ensemble as B.")
        require_memory(
            4 * count * max(size, layout.size), layout.dtype, f"An ensemble of {count:,}", "Use fewer members."
        )
        draws = centered(jax.random.normal(self._key(Draw.START), (count, size), layout.dtype))[1]
        if count > size:
            draws = (count - 1) ** 0.5 * polar(draws, count**0.5 - size**0.5)
        anomalies = jax.vmap(prior.as_sqrt())(jnp.where(prior.is_valid(), draws, jnp.nan))
        return replace(Ensemble(anomalies), mean=problem.background)._bind(layout)


class EnsembleFilter(Members):
    """What the ensemble Kalman filters share. `ETKF` describes the settings."""

    inflation: Array
    localization: Covariance | None
    neighbors: int = eqx.field(static=True)
    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        members: int | None = None,
        *,
        inflation: ArrayLike = 1.0,
        localization: Covariance | None = None,
        neighbors: int = 128,
        rotate: bool = False,
        key: PRNGKeyArray | None = None,
    ):
        self.members, self.key, self.inflation = members, key, as_inflation(inflation)
        warn_unless_correlation(localization)
        self.localization, self.neighbors, self.rotate = localization, require_count(neighbors, "neighbors"), rotate

    def restricted(self, problem: Problem) -> Problem:
        problem = super().restricted(problem)
        ensemble = problem.covariance
        assert isinstance(ensemble, Ensemble)
        if ensemble.weights is not None:
            raise InputError(f"{type(self).__name__} takes members of equal weight. Leave the weights out.")
        if self.localization is not None:
            ensemble = replace(ensemble, localization=as_localization(self.localization, layout_of(problem)))
        return replace(problem, covariance=ensemble)

    def _finished(
        self, problem: Problem, deviations: PyTree, increment: PyTree | None = None
    ) -> tuple[PyTree, Ensemble]:
        """The increment and the ensemble, from each member less the background. Their mean is the default."""
        ensemble, layout = problem.covariance, layout_of(problem)
        assert isinstance(ensemble, Ensemble)
        shift, anomalies = centered(deviations)
        if self.rotate:
            anomalies = recombined(random_rotation(self._key(Draw.ROTATION), ensemble.size, layout.dtype), anomalies)
        increment = shift if increment is None else increment
        anomalies = alike(vectors.scale(self.inflation.astype(layout.dtype), anomalies), ensemble.anomalies)
        return increment, replace(ensemble, mean=vectors.add(problem.background, increment), anomalies=anomalies)


def recombined(weights: Array, members: PyTree) -> PyTree:
    """A new member for each row of weights."""
    return jax.tree.map(
        lambda leaf: mixing(lambda x: jnp.tensordot(weights, x, 1, precision="highest"), leaf, 0), members
    )
