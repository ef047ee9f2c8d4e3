"""How near a cycle stays to a known truth, and whether it knows that."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import row, safe_sqrt
from dassim_jax._derivatives import Function
from dassim_jax._inputs import require_count
from dassim_jax._layout import Layout
from dassim_jax.covariances import Ensemble
from dassim_jax.covariances.factored import Factored
from dassim_jax.cycling.dynamics import Dynamics
from dassim_jax.cycling.results import Step
from dassim_jax.errors import InputError

_MAX_BINS = 50


class Scores(NamedTuple):
    """With a first axis of time, until `mean` is taken. All but χ² are pytrees with an entry for each variable."""

    error: PyTree
    """The analysis's root mean square error."""
    background_error: PyTree
    spread: PyTree | None
    """From a filter: the error that it expects of its analysis."""
    ranks: PyTree | None
    """From an ensemble: the share of the entries at which the truth has each rank among the forecast's members. It is
    flat if they are reliable. Beyond 49 members, ranks share 50 bins."""
    chi_squared: Array
    """2J for each observation used, and NaN where there is none. It is about 1 if B and R are right."""
    forecast_error: PyTree
    """By lead time, from 0 for the analysis itself. It is NaN where the truth has ended."""

    def mean(self, *, burn_in: int = 0) -> "Scores":
        """Over time, without this many cycles at the start. A batch's own axes come first, and stay."""
        axis, count = self.chi_squared.ndim - 1, self.chi_squared.shape[-1]
        if require_count(burn_in, "burn_in", 0) >= count:
            raise InputError(f"burn_in is {burn_in}, but there are only {count} times. Give fewer, or run for longer.")
        later = jax.tree.map(lambda x: jax.lax.slice_in_dim(x, burn_in, None, axis=axis), self)
        known = jax.tree.map(lambda x: jnp.nanmean(x, axis), (later.chi_squared, later.forecast_error))
        means = Scores(*jax.tree.map(lambda x: jnp.mean(x, axis), later[:4]), *known)
        # A run that blew up must not pass for one whose truth has ended.
        spoiled = jax.tree.map(lambda x, error: x + 0 * error[..., None], means.forecast_error, means.error)
        return means._replace(forecast_error=spoiled)


class Scorer(eqx.Module):
    truth: PyTree
    dynamics: Dynamics
    of: Function
    leads: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Scores:
        count = sum(jnp.sum(group.used) for group in step.problem.observations)
        chi_squared = jnp.where(count > 0, 2 * step.analysis.cost.total / jnp.maximum(count, 1), jnp.nan)
        error = self._error(step.state, step.time)
        by_lead = jax.tree.map(lambda x: x[None], error)
        if self.leads:
            by_lead = jax.tree.map(jnp.append, by_lead, self._forecast_errors(step))
        return Scores(
            error, self._error(step.background, step.time), self._spread(step), self._ranks(step), chi_squared, by_lead
        )

    def _error(self, state: PyTree, time: Array) -> PyTree:
        is_known = time < len(jax.tree.leaves(self.truth)[0])
        errors = jax.tree.map(
            lambda x, truth: safe_sqrt(jnp.mean((x - truth) ** 2)), self.of(state), self.of(row(self.truth, time))
        )
        return jax.tree.map(lambda x: jnp.where(is_known, x, jnp.nan), errors)

    def _forecast_errors(self, step: Step) -> PyTree:
        def onward(state: PyTree, time: Array) -> tuple[PyTree, PyTree]:
            state = self.dynamics(state, time)
            return state, self._error(state, time + 1)

        return jax.lax.scan(onward, Layout.of(self.truth).cast(step.state), step.time + jnp.arange(self.leads))[1]

    def _spread(self, step: Step) -> PyTree | None:
        covariance = step.covariance
        if not isinstance(covariance, Ensemble | Factored):
            return None
        tangent = jax.linearize(lambda x: self.of(step._to_state(x)), step._posterior.mean)[1]
        patterns = jax.vmap(lambda x: tangent(covariance._layout.unravel(x)))(covariance._rows)
        return jax.tree.map(lambda x: safe_sqrt(jnp.mean(jnp.sum(x**2, axis=0))), patterns)

    def _ranks(self, step: Step) -> PyTree | None:
        ensemble = step.background_covariance
        if not isinstance(ensemble, Ensemble):
            return None
        size, bins = ensemble.size, min(ensemble.size + 1, _MAX_BINS)
        weights = jnp.ones(size, ensemble._layout.dtype) if ensemble.weights is None else size * ensemble.weights

        def shares(members: Array, truth: Array) -> Array:
            """Rank r fills [r, r + 1) of the N + 1, and each bin gets what lies within it."""
            rank = jnp.sum(weights[:, None] * (members < truth).reshape(size, -1), axis=0)
            edges = jnp.linspace(0, size + 1, bins + 1, dtype=rank.dtype)
            return jnp.diff(jnp.mean(jnp.clip(edges[:, None] - rank, 0, 1), axis=1))

        return jax.tree.map(shares, jax.vmap(self.of)(step._forecast_members()), self.of(row(self.truth, step.time)))
