"""Whether B and R agree with the innovations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import chi2
from jaxtyping import Array, PyTree

from dassim_jax._compiling import compiled
from dassim_jax._layout import ravel
from dassim_jax.analysis import Analysis
from dassim_jax.diagnostics.arguments import linearization
from dassim_jax.problem import Problem, layout_of, penalty_of, state_at


class ChiSquared(NamedTuple):
    """The penalties before and after an analysis, and the test of the second."""

    prior_penalty: Array
    """dᵀR⁻¹d, the background's misfit."""
    posterior_penalty: Array
    """2J at the analysis. With the right Gaussian statistics its mean is m and its variance 2m."""
    degrees_of_freedom: Array
    """m, the number of observations used, less the number of unknowns if there is no background term."""
    p_value: Array
    """The chance of a posterior penalty at least this far out, on either side. A tiny one rejects the statistics:
    they are too small if the penalty is above m, and too large if it is below."""


def chi_squared(problem: Problem, analysis: Analysis) -> ChiSquared:
    """The χ² test of the statistics. It presumes Gaussian losses, and statistics not fitted to these very data."""
    return _chi_squared(linearization(problem, analysis)[0], 2 * analysis.cost.total)


@compiled
def _chi_squared(problem: Problem, posterior: Array) -> ChiSquared:
    prior = jnp.sum(penalty_of(problem).residual(layout_of(problem).zeros()) ** 2)
    used = sum(jnp.sum(group.used) for group in problem.observations)
    freedom = jnp.asarray(used - (problem.control_size if problem.covariance is None else 0))
    m = jnp.maximum(freedom, 1).astype(posterior.dtype)
    tails = 2 * jnp.minimum(chi2.cdf(posterior, m), chi2.sf(posterior, m))
    return ChiSquared(prior, posterior, freedom, jnp.where(freedom > 0, tails, 1))


class Desroziers(NamedTuple):
    """Mean variances for each type of observation, in its units squared. Few observations can make them negative."""

    observation_variance: Array
    """From (y − H(xa)) d, whose expectation is R."""
    background_variance: Array
    """From (H(xa) − H(xb)) d, whose expectation is HBHᵀ."""


def desroziers(problem: Problem, analysis: Analysis) -> Desroziers:
    """Desroziers' estimates. They match the assumed variances if those are right, and else lean toward the truth."""
    return _desroziers(*linearization(problem, analysis)[:2])


@compiled
def _desroziers(problem: Problem, increment: PyTree) -> Desroziers:
    states, rows = [state_at(problem, u) for u in (layout_of(problem).zeros(), increment)], []
    for group in problem.observations:
        before, after = (jnp.where(group.used, ravel(group.values) - group.predict(state), 0) for state in states)
        sums = jnp.stack([jnp.sum(after * before), jnp.sum((before - after) * before)])
        rows.append(sums / jnp.maximum(jnp.sum(group.used), 1))
    return Desroziers(*jnp.stack(rows, axis=1))
