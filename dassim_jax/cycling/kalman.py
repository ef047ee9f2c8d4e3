"""The Kalman filter and the extended one, in square-root form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul, replace
from dassim_jax._blocks import by_rows
from dassim_jax._derivatives import Function
from dassim_jax._inputs import require_memory
from dassim_jax._layout import ravel
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.factored import Factored
from dassim_jax.covariances.factors import square_root
from dassim_jax.cycling.filter import Filter, as_inflation, one_step, robust_gain
from dassim_jax.methods import Estimate
from dassim_jax.problem import Problem, layout_of, observation_count
from dassim_jax.solvers.factorizations import qr


class Kalman(Filter):
    """Pa = (I − KH) Pf, and then Pf = M Pa Mᵀ + Q. Autodiff linearizes a nonlinear M or H: the extended filter.

    It carries an n × n square root, so covariances stay symmetric and positive in float32, and a cycle takes n
    tangent runs of the model.

    Args:
        inflation: The factor on the standard deviations after each analysis.
    """

    inflation: Array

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
        gain = robust_gain(penalty, innovation, signal)
        # With [HL; I] = [Q₁; Q₂] R, the analysis error's root is L Q₂, and the gain is L Q₂ Q₁ᵀ.
        stacked = jnp.vstack([(gain * signal).T, jnp.eye(len(signal), dtype=layout.dtype)])
        upper, lower = jnp.split(qr(stacked)[0], [len(innovation)])
        rows = matmul(lower.T, prior._rows)
        increment = layout.unravel(matmul(matmul(gain * innovation, upper), rows))
        return one_step(problem, increment, replace(prior, _rows=self.inflation.astype(layout.dtype) * rows))

    def forecast(
        self, model: Function, state: PyTree, covariance: Covariance, model_error: Covariance | None
    ) -> tuple[PyTree, Covariance]:
        assert isinstance(covariance, Factored)
        state, tangent = jax.linearize(model, state)
        rows = _each_row(tangent, covariance)
        if model_error is not None:
            rows = qr(jnp.vstack([rows, square_root(model_error.to_dense()).T]))[1]
        return state, replace(covariance, _rows=rows)


def _each_row(tangent: Function, covariance: Factored) -> Array:
    return by_rows(jax.vmap(lambda pattern: ravel(tangent(covariance._layout.unravel(pattern))))(covariance._rows))
