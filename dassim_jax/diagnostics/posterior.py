"""The analysis error."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PyTree

from dassim_jax._arrays import Layout, all_finite, is_traced, map_basis, matmul, require_memory, sum_of_squares
from dassim_jax._tracing import Function, linearize
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Covariance, Mapped
from dassim_jax.errors import AnalysisError, InputError
from dassim_jax.methods.incremental import control_hessian, gauss_newton_curvature
from dassim_jax.methods.observation_space import ObservationSpace, observation_space
from dassim_jax.problem import Problem
from dassim_jax.solvers import vectors


def posterior(problem: Problem, analysis: Analysis) -> Covariance:
    """The covariance of the analysis error, Pa = (B⁻¹ + HᵀR⁻¹H)⁻¹.

    It is exact for a linear Gaussian problem. Otherwise H, the transform and the losses' weights are taken
    at the analysis. It factors a dense matrix over the observations or the control vector, whichever is
    smaller, so one of them should number no more than a few thousand.
    """
    if not Layout.of(analysis.increment).matches(problem._layout):
        raise InputError("This analysis is not shaped like the problem's background. Give the problem that it solved.")
    covariance, m = problem.covariance, sum(group.size for group in problem.observations)
    if covariance is None or problem.constraints or (covariance.has_sqrt and covariance.control_size <= m):
        error = _FromControl(problem._lifted(), analysis.increment)
    else:
        error = _FromObservations(problem._lifted(), analysis.increment)
    if problem.transform is None:
        return error
    return Mapped(error, linearize(problem._transform, vectors.add(problem.background, analysis.increment))[1])


class _Posterior(Covariance):
    problem: Problem
    increment: PyTree

    def variance(self) -> PyTree:
        variance = eqx.filter_jit(type(self)._variance)(self)
        if not is_traced(variance) and not all_finite(variance):
            raise AnalysisError(
                "The analysis error is not finite. Either the analysis failed, the observations do not determine "
                "the state, or rounding spoiled the factorization: raise the smallest errors, or use float64."
            )
        return variance

    def _variance(self) -> PyTree:
        raise NotImplementedError

    def _own_layout(self) -> Layout:
        return self.problem._layout


class _FromObservations(_Posterior):
    """Pa = B − B Gᵀ S⁻¹ G B."""

    def as_product(self) -> Function:
        space, inverse_root = self._factor()

        def product(state: PyTree) -> PyTree:
            prior = space.product(space.layout.cast(state))
            coefficients = matmul(matmul(inverse_root, space.tangent(prior)), inverse_root)
            return self.layout.cast(vectors.add(prior, space.spread(coefficients), -1))

        return product

    def _variance(self) -> PyTree:
        space, inverse_root = self._factor()
        variance = vectors.add(space.covariance.variance(), space.spread_squares(inverse_root), -1)
        return jax.tree.map(lambda leaf: jnp.maximum(leaf, 0), variance)

    def _factor(self) -> tuple[ObservationSpace, Array]:
        space = observation_space(self.problem, self.increment)
        return space, _inverse_root(space.dense())


class _FromControl(_Posterior):
    """Pa = L (I + LᵀGᵀG L)⁻¹ Lᵀ."""

    def as_sqrt(self) -> Function:
        root, inverse_root = self._factor()
        return lambda control: self.layout.cast(root(matmul(control.astype(inverse_root.dtype), inverse_root)))

    @property
    def control_size(self) -> int:
        return self.problem.control_size

    def _variance(self) -> PyTree:
        return sum_of_squares(*self._factor(), self.problem._layout)

    def _factor(self) -> tuple[Function, Array]:
        problem, size, dtype = self.problem, self.control_size, self.problem._layout.dtype
        require_memory(5 * size**2, dtype, f"The analysis error for {size:,} control variables", "Use a coarser state.")
        root = problem._sqrt()
        hessian = control_hessian(problem, root, gauss_newton_curvature(problem._penalty(), self.increment))
        work = 4 * problem._layout.size + sum(group.size for group in problem.observations)
        return root, _inverse_root(map_basis(hessian, size, dtype, work))


def _inverse_root(matrix: Array) -> Array:
    """W with WᵀW = matrix⁻¹."""
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
