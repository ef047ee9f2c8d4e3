"""Maximum likelihood and weighted least squares, for a few unknowns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import is_traced, matmul, safe_sqrt
from dassim_jax._blocks import map_basis
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import linearize
from dassim_jax._inputs import as_float, require_memory, require_not_negative
from dassim_jax.covariances import Dense
from dassim_jax.covariances.factors import is_semidefinite
from dassim_jax.errors import InputError
from dassim_jax.methods import Method, analyze
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem, layout_of, lift_problem, observation_count, penalty_of
from dassim_jax.solvers.factorizations import invert_definite, invert_lower, one_at_a_time, qr


class Fit(NamedTuple):
    """Where the data do not determine the estimate, or the search for it failed, it and its covariance are NaN."""

    estimate: PyTree
    covariance: Array
    """(HᵀR⁻¹H)⁻¹ over the flattened estimate."""
    determined: Array


def maximum_likelihood(
    first_guess: PyTree, observations: Observations | Sequence[Observations], method: Method | None = None
) -> Fit:
    """The state that makes the observations most likely, with no background: the analysis of a `Problem` with no B.

    Raises:
        InputError: Outside a trace, if the observations do not determine it.
    """
    problem = Problem(first_guess, None, observations)
    size, count = layout_of(problem).size, observation_count(problem)
    remedy = "Use dassim.analyze and dassim.posterior, which need none."
    require_memory(4 * size * (size + count), layout_of(problem).dtype, f"A dense fit of {size:,} unknowns", remedy)
    analysis = analyze(problem, method, check=False)
    rows = _jacobian(lift_problem(problem), analysis.increment)
    fit = require_determined(solved(rows, jnp.zeros(count, rows.dtype)), rows)
    if not is_traced(analysis.status) and not analysis.converged:
        analyze(problem, method)
    determined = fit.determined & analysis.converged
    estimate, covariance = jax.tree.map(lambda x: jnp.where(determined, x, jnp.nan), (analysis.state, fit.covariance))
    return Fit(estimate, covariance, determined)


def least_squares(matrix: ArrayLike, values: ArrayLike, *, weights: Any = 1.0) -> Fit:
    """x = (HᵀWH)⁻¹HᵀWy, by an orthogonal factorization. Its covariance holds if W = R⁻¹.

    Args:
        matrix: H, of shape (m, n).
        values: y. NaN means missing.
        weights: W: one number, one for each value, or an (m, m) matrix.

    Raises:
        InputError: Outside a trace, if the values do not determine x.
    """
    rows, targets = whitened(matrix, values, weights)
    return require_determined(solved(rows, targets), rows)


def whitened(matrix: ArrayLike, values: ArrayLike, weights: Any) -> tuple[Array, Array]:
    """W^½ H and W^½ y, with zeros for missing values."""
    matrix, values, weights = (
        as_float(matrix, "The matrix"),
        as_float(values, "The values"),
        as_float(weights, "The weights"),
    )
    count = values.size
    if matrix.ndim != 2 or values.shape != matrix.shape[:1] or weights.shape not in [(), (count,), (count, count)]:
        raise InputError(
            f"The matrix has shape {matrix.shape}, the values {values.shape} and the weights {weights.shape}. Give "
            "(m, n), (m,), and one weight, (m,) or (m, m)."
        )
    used, table = ~jnp.isnan(values), jnp.column_stack([matrix, values])
    if weights.ndim == 2:
        weights = weights.astype(table.dtype)
        errors = jnp.where(is_semidefinite(weights, table.dtype), invert_definite(weights), jnp.nan)
        white = jax.vmap(Dense(errors)._whitener(used).apply, 1, 1)(table)
    else:
        require_not_negative(weights, "A weight")
        white = jnp.where(used[:, None], table, 0) * safe_sqrt(jnp.where(used, weights, 0))[:, None].astype(table.dtype)
    if not is_traced(white) and not jnp.isfinite(white).all():
        raise InputError(
            "The matrix, the values or the weights are not finite, or the weights not positive definite. Only a value "
            "may be missing, as NaN."
        )
    return white[:, :-1], white[:, -1]


@jax.jit
def solved(rows: Array, targets: Array) -> Fit:
    """Least squares with unit weights. The unknowns' units do not matter."""
    scaled, scale = _equilibrated(rows)
    determined = _singular(scaled)[0].all()
    q, r = qr(jnp.where(determined, scaled, jnp.eye(*scaled.shape, dtype=rows.dtype)))
    root = invert_lower(r.T).T / scale[:, None]
    estimate = matmul(root, matmul(targets, q[: len(targets)]))
    return Fit(
        jnp.where(determined, estimate, jnp.nan), jnp.where(determined, matmul(root, root.T), jnp.nan), determined
    )


def require_determined(fit: Fit, rows: Array) -> Fit:
    if is_traced(fit.determined) or fit.determined:
        return fit
    sound, directions = _singular(_equilibrated(jax.lax.stop_gradient(rows))[0])
    involved = jnp.flatnonzero(jnp.sum(directions[~sound] ** 2, axis=0) > 1e-4).tolist()
    raise InputError(
        f"The problem is undetermined: the data fix only {int(sound.sum())} combinations of its {len(sound)} unknowns, "
        f"and leave open those numbered {involved[:10]}. Add observations or a background, or drop some unknowns."
    )


def _equilibrated(rows: Array) -> tuple[Array, Array]:
    """With columns of like size, and no fewer rows than columns."""
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(rows), axis=0, initial=0))
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.pad(rows / scale, [(0, max(rows.shape[1] - len(rows), 0)), (0, 0)]), scale


def _singular(rows: Array) -> tuple[Array, Array]:
    """Which singular values stand above rounding, and their directions."""
    values, directions = one_at_a_time(lambda x: jnp.linalg.svd(x, full_matrices=False)[1:])(
        jax.lax.stop_gradient(rows)
    )
    return values > 10 * len(values) ** 0.5 * jnp.finfo(rows.dtype).eps * values[0], directions


@compiled
def _jacobian(problem: Problem, increment: PyTree) -> Array:
    penalty, layout = penalty_of(problem), layout_of(problem)
    sqrt_weights = safe_sqrt(penalty.weights(increment))
    residual, tangent, _ = linearize(penalty.residual, increment)

    def column(unit: Array) -> Array:
        return sqrt_weights * tangent(layout.unravel(unit))

    return map_basis(column, layout.size, layout.dtype, len(residual)).T
