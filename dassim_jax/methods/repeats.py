"""Precise observations of one and the same thing, as one observation of their weighted mean.

Two such rows make HBHᵀ + R singular in single precision, and where they disagree their pulls cancel with all the digits
of the rest. With Gaussian errors their mean gives the same analysis and the same analysis error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import for_any, replace
from dassim_jax._derivatives import stop_gradient
from dassim_jax._layout import Layout
from dassim_jax.covariances import Diagonal
from dassim_jax.losses import Gaussian
from dassim_jax.methods.precision import are_precise, is_single, known_std, responses
from dassim_jax.penalty import Misfit, Penalty
from dassim_jax.problem import Problem, observation_count, penalty_of


class _Pools(NamedTuple):
    """For each observation: whether it stands for its set, the change of its value, and its new std."""

    is_leader: Array
    shift: Array
    std: Array


def with_repeats_pooled(problem: Problem) -> Problem:
    """In single precision, the problem with the first of each set of precise repeats standing for all of it."""
    if not is_single(problem) or observation_count(problem) < 2:
        return problem
    frozen = stop_gradient(problem)
    penalty = penalty_of(frozen)
    std = known_std(frozen)
    if std is None or not penalty.is_plain or not any(map(_can_pool, penalty.misfits)):
        return problem
    answers = responses(frozen, penalty, std)
    is_eligible = penalty.join([misfit.used & _can_pool(misfit) for misfit in penalty.misfits]) > 0
    candidates = is_eligible & are_precise(penalty, answers)
    penalty = penalty_of(problem)
    scale = penalty.join([jnp.where(x.used, x.whitener.scale, 1) for x in penalty.misfits])  # type: ignore
    innovation = penalty.join([misfit.innovation for misfit in penalty.misfits])
    pools = jax.lax.cond(
        for_any(jnp.sum(candidates) > 1),
        lambda: _pools(_first_alike(answers, candidates), innovation, scale),
        lambda: _Pools(jnp.ones_like(candidates), jnp.zeros_like(innovation), 1 / scale),
    )
    return _with_pools(problem, penalty, pools)


def _can_pool(misfit: Misfit) -> bool:
    return misfit.is_linear and type(misfit.observations.loss) is Gaussian


def _first_alike(answers: Array, candidates: Array) -> Array:
    """For each candidate, the first that answers every probe with the same number. Any other gets itself."""
    own = jnp.arange(len(candidates), dtype="int32")
    keys = jnp.where(candidates, answers, jnp.nan)  # NaN is unlike everything.
    *keys, order = jax.lax.sort((*keys, own), num_keys=len(keys) + 1)
    in_order = jnp.stack(keys)
    is_new = jnp.append(True, jnp.any(in_order[:, 1:] != in_order[:, :-1], axis=0))
    start_of_set = jax.lax.cummax(jnp.where(is_new, own, 0))
    return own.at[order].set(order[start_of_set])


def _pools(leaders: Array, innovation: Array, scale: Array) -> _Pools:
    """Each leader takes its set's weighted mean and summed precision. `scale` is one over each std."""
    count = len(leaders)
    is_leader = leaders == jnp.arange(count)
    precision = (scale / scale[leaders]) ** 2  # Relative to the leader's, so that it cannot overflow.
    total = jnp.where(is_leader, jax.ops.segment_sum(precision, leaders, count), 1)
    shift = jax.ops.segment_sum(precision * (innovation - innovation[leaders]), leaders, count) / total
    return _Pools(is_leader, shift, 1 / (scale * jnp.sqrt(total)))


def _with_pools(problem: Problem, penalty: Penalty, pools: _Pools) -> Problem:
    """The problem with the leaders' new values and errors, and with the others masked."""
    groups = []
    for misfit, is_leader, shift, std in zip(penalty.misfits, *map(penalty.split, pools), strict=True):
        group = misfit.observations
        if _can_pool(misfit):
            layout = Layout.of(group.values)
            values = jax.tree.map(jnp.add, group.values, layout.unravel(shift))
            errors = Diagonal(layout.unravel(std))._bind(layout)
            group = replace(group, values=values, covariance=errors, mask=misfit.used & is_leader)
        groups.append(group)
    return replace(problem, observations=tuple(groups))
