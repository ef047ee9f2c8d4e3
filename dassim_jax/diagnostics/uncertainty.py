"""The analysis error, and the choice of the form that it takes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from dassim_jax._arrays import is_traced, replace
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.covariance import PROBE_LIMIT, VarianceKind
from dassim_jax.diagnostics.arguments import require_solved
from dassim_jax.diagnostics.posterior_forms import Estimator, FromControl, FromObservations, Posterior, Transformed
from dassim_jax.errors import InputError, warn
from dassim_jax.innovations.limits import DENSE_WORK, EXACT_LIMIT, is_exact_affordable
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.methods.precision import PRECISE, is_single, largest_rounding
from dassim_jax.methods.repeats import with_repeats_pooled
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem, layout_of, lift_problem, observation_count, penalty_of, transform_sources
from dassim_jax.solvers.factorizations import invert_definite

_TOLERATED = 5e-4
"""The share of the analysis error that rounding may come to by a rough estimate. It was up to 30 times as much."""

_TOLERATED_IN_CONTROL = 1.5e-5
"""The same on the control vector's side, where a variance was measured to be off by up to 2.7 times its root."""

_LEAST_PIVOT = 200
"""A factor whose pivots are this many rounding errors gives the analysis error to 1%."""


def posterior(
    problem: Problem,
    analysis: Analysis,
    *,
    variance: Estimator = "auto",
    samples: int = 100,
    key: PRNGKeyArray | None = None,
) -> Covariance:
    """The covariance of the analysis error, Pa = (B⁻¹ + HᵀR⁻¹H)⁻¹.

    It is that of a linear Gaussian problem with H, the transform and the losses' weights taken at the analysis.
    Products and samples are exact at any size: beyond 4,096 observations each costs about one analysis.

    Args:
        problem: The problem.
        analysis: Its analysis.
        variance: How `variance()` is found. "exact" factors a dense matrix over the observations or the control
            vector. "local" is exact for the 504 observations that matter most to each tile of the state, and so
            slightly too large; it needs their positions and a B built from kernels. "sampled" serves any
            problem, with a relative error of √(2 / samples) at each entry, and less where the observations explain
            little of a known variance. "auto" is exact if that is cheap, and else the first of the others that
            applies.
        samples: The number of samples for "sampled".
        key: Seeds them.
    """
    require_solved(problem, analysis)
    if variance not in ("auto", "exact", "local", "sampled") or not isinstance(samples, int) or samples < 1:
        raise InputError("Give variance as 'auto', 'exact', 'local' or 'sampled', and samples as a whole number.")
    covariance, m = problem.covariance, observation_count(problem)
    use_control = (
        covariance is None or bool(problem.constraints) or (covariance.has_sqrt and covariance.control_size <= m)
    )
    size = problem.control_size if use_control else m
    is_cheap = layout_of(problem).size * size <= DENSE_WORK or (covariance is not None and covariance._is_pairwise)
    is_dense = (size <= EXACT_LIMIT and is_cheap) or variance == "exact"
    is_possible = is_dense and (use_control or _has_exact_prior(problem))
    if variance == "auto" and is_possible and is_exact_affordable(layout_of(problem).size, size):
        variance = "exact"
    lifted = lift_problem(problem)
    rounding = 0.0
    if is_single(problem):
        observations, rounding = _pooled_observations(lifted)
        lifted = replace(lifted, observations=observations)
    error = (FromControl if use_control else FromObservations)(
        lifted,
        analysis.increment,
        analysis.weights,
        jax.random.key(0) if key is None else key,
        is_dense,
        variance,
        samples,
    )
    if not is_traced(rounding) and rounding > PRECISE:
        _warn_if_spoiled(error, float(rounding))
    return error if problem.transform is None else Transformed(error, error.linearized_transform())


@compiled
def _pooled_observations(problem: Problem) -> tuple[tuple[Observations, ...], Array]:
    """The observations with precise repeats pooled, and their `largest_rounding`."""
    frozen = stop_gradient(problem)
    return with_repeats_pooled(problem).observations, largest_rounding(frozen, penalty_of(frozen))


def _warn_if_spoiled(error: Posterior, rounding: float) -> None:
    """Products and samples have no check of their own, so precise observations are judged beforehand."""
    eps = float(jnp.finfo(layout_of(error.problem).dtype).eps)
    is_sound = eps * rounding < (_TOLERATED_IN_CONTROL if isinstance(error, FromControl) else _TOLERATED)
    if is_sound and error.is_dense and isinstance(error, FromObservations):
        pivot = _least_pivot(stop_gradient(error))
        is_sound = is_traced(pivot) or pivot > _LEAST_PIVOT
    if not is_sound:
        warn(
            "Some observations are too precise beside the background for float32, and rounding may spoil the "
            "analysis error. Raise the smallest observation errors, or use float64."
        )


@compiled
def _least_pivot(error: Posterior) -> Array:
    """The smallest share of an observation's variance that all the others leave, in units of the rounding error."""
    matrix = ObservationSpace(error.problem, error.increment).dense()
    shares = 1 / (jnp.diag(matrix) * jnp.diag(invert_definite(matrix)))
    return jnp.min(shares) / jnp.finfo(matrix.dtype).eps


def _has_exact_prior(problem: Problem) -> bool:
    """Whether the variance of the background's state is there to subtract from."""
    kind = (
        VarianceKind.PROBES
        if problem.covariance is None or transform_sources(problem) is None
        else problem.covariance._variance_kind
    )
    return kind == VarianceKind.FORMULA or (kind == VarianceKind.PROBES and layout_of(problem).size <= PROBE_LIMIT)
