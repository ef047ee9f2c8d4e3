"""The regularized particle filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import matmul, replace
from dassim_jax._blocks import by_rows
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_number, as_share
from dassim_jax._layout import ravel
from dassim_jax.covariances import Covariance, Ensemble
from dassim_jax.covariances.ensemble import centered
from dassim_jax.cycling.members import Draw, Members
from dassim_jax.methods import Estimate
from dassim_jax.problem import Problem, layout_of, penalty_of
from dassim_jax.solvers import vectors
from dassim_jax.solvers.factorizations import qr

_COLLAPSED = 0.99
"""Where one particle has this much of the weight, their weighted spread says nothing."""


class ParticleFilter(Members):
    """Weight each particle by its likelihood. The analysis is their weighted mean.

    It assumes nothing of H, the model or the distribution, and needs ever more particles as observations grow in
    number. Before a forecast, uneven particles are resampled systematically, and those drawn twice or more are
    jittered. Resampling is discrete: a derivative ignores its choices, and so is biased.

    Args:
        members: How many particles to draw from B. Leave it out if B is a `covariances.Ensemble`.
        bandwidth: The jitter's std, as a multiple of Scott's rule: N^(−1/(n + 4)) of the particles' own.
        threshold: Resample when the effective size, 1 / Σw², is below this share of N.
        key: For the random numbers, unless `cycle` is given one.
    """

    bandwidth: Array
    threshold: Array

    def __init__(
        self,
        members: int | None = None,
        *,
        bandwidth: ArrayLike = 1.0,
        threshold: ArrayLike = 0.5,
        key: PRNGKeyArray | None = None,
    ):
        self.members, self.key = members, key
        self.bandwidth = as_number(bandwidth, "The bandwidth", zero=True)
        self.threshold = as_share(threshold, "The threshold")

    def restricted(self, problem: Problem) -> Problem:
        problem = super().restricted(problem)
        particles = problem.covariance
        assert isinstance(particles, Ensemble)
        even = jnp.full(particles.size, 1 / particles.size, layout_of(problem).dtype)
        weights = even if particles.weights is None else particles.weights
        return replace(problem, covariance=replace(particles, weights=weights, localization=None))

    def solve(self, problem: Problem) -> Estimate:
        particles = problem.covariance
        assert isinstance(particles, Ensemble)
        assert particles.weights is not None
        cost, alive = jax.vmap(penalty_of(problem))(particles.anomalies), particles.weights > 0
        # A particle outside the domain of H cannot have given these observations.
        scores = jnp.where(alive & ~jnp.isnan(cost), jnp.log(jnp.where(alive, particles.weights, 1)) - cost, -jnp.inf)
        weights = jax.nn.softmax(scores)
        increment, anomalies = centered(particles.anomalies, weights)
        posterior = replace(
            particles, mean=vectors.add(problem.background, increment), anomalies=anomalies, weights=weights
        )
        return Estimate.from_increment(problem, increment, covariance=posterior)

    def forecast(
        self, model: Function, state: PyTree, covariance: Covariance, model_error: Covariance | None
    ) -> tuple[PyTree, Covariance]:
        assert isinstance(covariance, Ensemble)
        assert covariance.weights is not None
        uneven = 1 / jnp.sum(covariance.weights**2) < self.threshold * covariance.size
        return super().forecast(
            model, state, jax.lax.cond(uneven, lambda: self._resampled(covariance), lambda: covariance), model_error
        )

    def _resampled(self, particles: Ensemble) -> Ensemble:
        weights, count, layout = particles.weights, particles.size, particles._layout
        assert weights is not None
        pick, shake = jax.random.split(self._key(Draw.RESAMPLING))
        marks = (jnp.arange(count) + jax.random.uniform(pick, dtype=layout.dtype)) / count
        edges = jnp.cumsum(weights)
        parents = jnp.minimum(jnp.searchsorted(edges / edges[-1], marks), count - 1)
        even = replace(particles, weights=jnp.full_like(weights, 1 / count))
        root = jax.lax.stop_gradient(jnp.where(jnp.max(weights) > _COLLAPSED, even._rows, particles._rows))
        root = qr(by_rows(root))[1] if count > layout.size else root
        jitter = matmul(jax.random.normal(shake, (count, len(root)), layout.dtype), root)
        is_copy = jnp.bincount(parents, length=count)[parents] > 1
        size = (self.bandwidth * count ** (-1 / (layout.size + 4))).astype(layout.dtype)
        rows = jax.vmap(ravel)(particles.anomalies)[parents] + size * is_copy[:, None] * jitter
        return replace(even, anomalies=jax.vmap(layout.unravel)(rows))
