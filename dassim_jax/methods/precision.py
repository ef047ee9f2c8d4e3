"""How near a problem's sizes come to the limits of its floating-point type. All of it is cheap, and only rough."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import for_any, safe_sqrt
from dassim_jax._layout import Layout
from dassim_jax.covariances.covariance import VarianceKind
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of

PRECISE = 1e-3
"""An observation is precise if rounding its share of HBHᵀ changes its error's variance by this much. In float32 its
std is then under a hundredth of the background's."""

_PROBES = 4


def is_single(problem: Problem) -> bool:
    """Whether the problem is computed in single precision."""
    return jnp.finfo(layout_of(problem).dtype).bits <= 32


def known_std(problem: Problem) -> PyTree | None:
    """The background's standard deviation at each entry, if B has a formula for it."""
    covariance = problem.covariance
    if covariance is None or covariance._variance_kind != VarianceKind.FORMULA:
        return None
    return jax.tree.map(safe_sqrt, covariance.variance())


def fixed_noise(layout: Layout, seed: int | Array) -> PyTree:
    """A state of numbers that look random, with mean 0 and variance 1.

    Each is a hash of its own index, so the compiler works out only those that an operator reads.
    """

    def scrambled(index: Array) -> Array:
        for factor in (0x85EBCA6B, 0xC2B2AE35):  # Those of MurmurHash3's last step, by Austin Appleby.
            index = (index ^ (index >> 15)) * jnp.uint32(factor)
        return index ^ (index >> 15)

    start = scrambled(jnp.asarray(seed, jnp.uint32) + 1)
    uniform = scrambled(start + jnp.arange(layout.size, dtype=jnp.uint32)).astype(layout.dtype) / 2.0**32
    return layout.unravel(12**0.5 * (uniform - 0.5))


def responses(problem: Problem, penalty: Penalty, std: PyTree) -> Array:
    """How each observation answers to a few fixed errors of the background's size, as (probes, m) in its own unit."""

    def response(seed: Array) -> Array:
        error = jax.tree.map(jnp.multiply, std, fixed_noise(layout_of(problem), seed))
        return penalty.join([misfit.change(error) for misfit in penalty.misfits])

    return jax.vmap(response)(jnp.arange(_PROBES))


def are_precise(penalty: Penalty, answers: Array) -> Array:
    """Which observations are so precise that HBHᵀ + R loses most of R to rounding, judged by their `responses`."""
    return jnp.finfo(penalty.dtype).eps * _signal_to_noise(penalty, answers) > PRECISE


def largest_rounding(problem: Problem, penalty: Penalty) -> Array:
    """The most that rounding in HBHᵀ comes to, as a share of an observation's error variance.

    It is zero where that is not cheap to tell.
    """
    std = known_std(problem)
    if std is None or not penalty.is_plain:
        return jnp.zeros((), penalty.dtype)
    ratios = _signal_to_noise(penalty, responses(problem, penalty, std))
    return jnp.finfo(penalty.dtype).eps * jnp.max(ratios, initial=0)


def _signal_to_noise(penalty: Penalty, answers: Array) -> Array:
    whitened = jax.vmap(lambda answer: penalty.whiten(penalty.split(answer)))(answers)
    return jnp.mean(whitened**2, axis=0)


def underflows(problem: Problem, penalty: Penalty) -> Array:
    """Whether a variable is observed at a size whose variance this precision cannot hold."""
    std = known_std(problem)
    if std is None or not is_single(problem) or not penalty.is_plain:
        return jnp.array(False)
    least = least_std(penalty.dtype)
    is_tiny = jax.tree.map(lambda x: jnp.max(x, initial=0) < least, std)

    def is_observed() -> Array:
        """An error of that size would matter if it came to a thousandth of an observation's."""
        lost = jax.tree.map(lambda x, tiny: jnp.full_like(x, least) * tiny, std, is_tiny)
        return jnp.any(jnp.abs(penalty.effect(lost)) > 1e-3)

    return jax.lax.cond(for_any(jnp.any(jnp.array(jax.tree.leaves(is_tiny)))), is_observed, lambda: jnp.array(False))


def least_std(dtype: Any) -> float:
    """Below this standard deviation, the smaller covariances are flushed to zero. It is 3e-16 in float32."""
    limits = jnp.finfo(dtype)
    return (float(limits.tiny) / float(limits.eps)) ** 0.5
