"""The Kalman filter and the extended one, in square-root form."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import for_any, matmul, replace
from dassim_jax._blocks import by_rows
from dassim_jax._derivatives import Function
from dassim_jax._inputs import require_memory
from dassim_jax._layout import ravel
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.factored import Factored
from dassim_jax.covariances.factors import square_root
from dassim_jax.cycling.filter import Filter, as_inflation, is_stiff, one_step, robust_gain
from dassim_jax.methods import Estimate
from dassim_jax.problem import Problem, layout_of, observation_count
from dassim_jax.solvers.factorizations import qr, solve_lower


class Kalman(Filter):
    """Pa = (I − KH) Pf, and then Pf = M Pa Mᵀ + Q. Autodiff linearizes a nonlinear M or H: the extended filter.

    It carries an n × n square root, so covariances stay symmetric and positive in float32, and a cycle takes n
    tangent runs of the model.

    Args:
        inflation: The factor on the standard deviations after each analysis.
    """

    inflation: Array
    _pools_repeats: ClassVar[bool] = True

    def __init__(self, *, inflation: ArrayLike = 1.0):
        self.inflation = as_inflation(inflation)

    def restricted(self, problem: Problem) -> Problem:
        covariance, layout = self._prior(problem), layout_of(problem)
        if isinstance(covariance, Factored):
            return problem
        entries = 6 * layout.size * (layout.size + observation_count(problem))
        require_memory(entries, layout.dtype, f"A Kalman filter for {layout.size:,} unknowns", "Use LETKF or ETKF.")
        rows = jnp.where(covariance.is_valid(), square_root(covariance.to_dense()).T, jnp.nan)
        return replace(problem, covariance=Factored(rows, _bound=layout))

    def solve(self, problem: Problem) -> Estimate:
        prior, layout, penalty = problem.covariance, layout_of(problem), self._linear_penalty(problem)
        assert isinstance(prior, Factored)
        innovation, tangent = jax.linearize(penalty.residual, layout.zeros())
        signal = -_each_row(tangent, prior)
        sqrt_weights = robust_gain(penalty, innovation, signal)

        weighted = sqrt_weights * signal

        def observe(pattern: Array) -> Array:
            return -sqrt_weights * tangent(layout.unravel(pattern))

        def plain() -> tuple[Array, Array]:
            return _update(prior._rows, weighted, sqrt_weights * innovation)

        def careful() -> tuple[Array, Array]:
            return _stiff_update(prior._rows, weighted, sqrt_weights * innovation, observe)

        change, rows = jax.lax.cond(for_any(is_stiff(weighted)), careful, plain)
        error = replace(prior, _rows=self.inflation.astype(layout.dtype) * rows)
        return one_step(problem, layout.unravel(change), error, signal, is_refined=True)

    def forecast(
        self, model: Function, state: PyTree, covariance: Covariance, model_error: Covariance | None
    ) -> tuple[PyTree, Covariance]:
        assert isinstance(covariance, Factored)
        state, tangent = jax.linearize(model, state)
        rows = _each_row(tangent, covariance)
        if model_error is not None:
            rows = qr(jnp.vstack([rows, square_root(model_error.to_dense()).T]))[1]
        return state, replace(covariance, _rows=rows)


def _update(rows: Array, signal: Array, innovation: Array) -> tuple[Array, Array]:
    """The increment and the analysis error's root, from the forecast error's L = rowsᵀ and the whitened HL = signalᵀ.

    With [HL; I] = [Q₁; Q₂] R, the new root is L Q₂, and the gain is L Q₂ Q₁ᵀ.
    """
    q, _ = qr(jnp.vstack([signal.T, jnp.eye(len(rows), dtype=rows.dtype)]))
    upper, lower = jnp.split(q, [len(innovation)])
    rows = matmul(lower.T, rows)
    return matmul(matmul(innovation, upper), rows), rows


def _stiff_update(rows: Array, signal: Array, innovation: Array, observe: Function) -> tuple[Array, Array]:
    """The same as `_update`, with the digits that precise observations would cost.

    The control variable is first turned so that the most precise observations see only its first entries. With its
    rows and columns in that order, Householder's factorization keeps each row's digits (Powell and Reid, 1969). The
    increment then gets one step of iterative refinement. `observe` is the whitened H of a flat state.
    """
    count, size = len(innovation), len(rows)
    known = jax.lax.stop_gradient(signal)
    order = jnp.argsort(-jnp.sum(known**2, axis=0))
    identity = jnp.eye(size, dtype=rows.dtype)
    rotation, _ = qr(jnp.hstack([known[:, order], identity])[:, :size])
    rows = matmul(rotation.T, rows)
    turned_signal = by_rows(jax.vmap(observe)(rows))
    q, r = qr(jnp.vstack([turned_signal.T[order], identity]))
    upper, lower = jnp.split(q, [count])
    rows = solve_lower(r.T, rows)  # Q₂ is R⁻¹, but with errors that are large beside its small entries.
    weights = matmul(innovation[order], upper)
    residual = innovation - observe(matmul(weights, rows))
    correction = matmul(residual[order], upper) - matmul(matmul(lower, weights), lower)
    return matmul(weights + correction, rows), rows


def _each_row(tangent: Function, covariance: Factored) -> Array:
    return by_rows(jax.vmap(lambda pattern: ravel(tangent(covariance._layout.unravel(pattern))))(covariance._rows))
