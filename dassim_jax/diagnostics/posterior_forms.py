"""The analysis error as a covariance, from the observations' side or from the control vector's."""

import functools
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from dassim_jax._arrays import all_finite, is_traced, matmul, replace, safe_sqrt
from dassim_jax._blocks import map_basis, sum_of_squares
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import Function, linearize, stop_gradient, transpose
from dassim_jax._inputs import require_memory
from dassim_jax._layout import Layout, ravel
from dassim_jax.covariances import Covariance, Mapped
from dassim_jax.covariances.covariance import VarianceKind
from dassim_jax.diagnostics.refinement import balanced_basis, in_basis, without_cancellation
from dassim_jax.errors import AnalysisError, InputError
from dassim_jax.innovations.departures import NEEDS_PLACES
from dassim_jax.innovations.limits import EXACT_LIMIT
from dassim_jax.innovations.neighbor_sets import tiles_of_state
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.innovations.tiles import solve_tiles
from dassim_jax.innovations.variance_rounding import Variance
from dassim_jax.methods import PSAS
from dassim_jax.methods.curvature import control_hessian, gauss_newton_curvature
from dassim_jax.methods.precision import is_single
from dassim_jax.methods.scaling import scaled_root
from dassim_jax.problem import (
    Problem,
    layout_of,
    observation_count,
    penalty_of,
    sqrt_of,
    transform_sources,
    transformed,
)
from dassim_jax.solvers import vectors
from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.factorizations import cholesky, invert_lower, least_pivot, solve_lower
from dassim_jax.solvers.implicit import linear_solve

Estimator = Literal["auto", "exact", "local", "sampled"]


class Posterior(Covariance):
    problem: Problem
    increment: PyTree
    weights: PyTree
    key: PRNGKeyArray
    is_dense: bool = eqx.field(static=True)
    estimator: Estimator = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    solver: PSAS = eqx.field(static=True, default=PSAS())

    def variance(self, after: Function | None = None) -> PyTree:
        """The variance of the state, or of a linear map of it."""
        estimator, problem = self.estimator, self.problem
        tiles = None
        if estimator in ("auto", "local") and not problem.constraints:
            # The local variance is never below the true one. With anchors it could be, by a little.
            tiles = tiles_of_state(problem, may_anchor=estimator == "auto")
        if tiles is not None:
            used = jnp.concatenate([group.used for group in problem.observations])
            variance = solve_tiles(problem, self.increment, used * ravel(self.weights), tiles).variance
        elif estimator == "local":
            raise InputError(f"This problem has no local variance. {NEEDS_PLACES} Use variance='sampled'.")
        elif estimator == "exact" or (estimator == "auto" and not self.has_sqrt and self.is_dense):
            variance = _exact_variance(self, after)
        else:
            sampled = _sampled_variance(self, after)
            variance = Variance(sampled, vectors.zeros_like(sampled))
        if not is_traced(variance) and not all_finite(variance.value):
            raise AnalysisError(
                "The analysis error is not finite. Either the analysis failed, the observations do not determine "
                "the state, or rounding spoiled its solve: raise the smallest errors, or use float64."
            )
        variance.warn_if_doubtful()
        return variance.value

    def linearized_transform(self) -> Function:
        argument = vectors.add(self.problem.background, self.increment)
        _, tangent, _ = linearize(functools.partial(transformed, self.problem), argument)
        return tangent

    def exact_variance(self, after: Function | None) -> Variance:
        """The variance from a dense factorization."""
        raise NotImplementedError

    def _own_layout(self) -> Layout:
        return layout_of(self.problem)


class Transformed(Mapped):
    """The error of the transformed state."""

    def variance(self) -> PyTree:
        assert isinstance(self.covariance, Posterior)
        if transform_sources(self.covariance.problem) is None:
            return self.covariance.variance(self.function)
        return jax.tree.map(jnp.square, self._apply(jax.tree.map(safe_sqrt, self.covariance.variance())))


class FromObservations(Posterior):
    """Pa = B − B Gᵀ S⁻¹ G B."""

    def as_product(self) -> Function:
        space, solve = self._solver()
        reduce = self._reduction(space, solve)
        if not (self.is_dense and is_single(self.problem)):
            return lambda state: reduce(space.product(space.layout.cast(state)))

        def in_joseph_form(state: PyTree) -> PyTree:
            """(I − KG) B (I − KG)ᵀ + KKᵀ, in which precise observations leave no difference of large terms."""
            state = space.layout.cast(state)
            gain = solve(space.tangent(space.product(state)))
            return reduce(space.product(vectors.add(state, space.adjoint(gain), -1)), gain)

        return in_joseph_form

    def as_sqrt(self) -> Function:
        """The analysis error for a background error L w and whitened observation errors e."""
        if not self.has_sqrt and self._layout.size <= EXACT_LIMIT:
            return super().as_sqrt()
        root = sqrt_of(self.problem)
        space, solve = self._solver()
        reduce = self._reduction(space, solve)

        def error(control: Array) -> PyTree:
            w, e = jnp.split(control.astype(space.layout.dtype), [self.problem.control_size])
            return reduce(root(w), e)

        return error

    @property
    def has_sqrt(self) -> bool:
        return self.problem.covariance is not None and self.problem.covariance.has_sqrt

    @property
    def control_size(self) -> int:
        return self.problem.control_size + observation_count(self.problem) if self.has_sqrt else self._layout.size

    def _solver(self) -> tuple[ObservationSpace, Function]:
        """The system, and the product with S⁻¹."""
        space = ObservationSpace(self.problem, self.increment)
        if self.is_dense:
            return space, _gram(invert_lower(cholesky(space.dense())))
        frozen = ObservationSpace(*stop_gradient((self.problem, self.increment)))
        return space, functools.partial(linear_solve, space.matvec, self.solver._linear_solver(frozen, self.solver))

    def _reduction(self, space: ObservationSpace, solve: Function) -> Callable[..., PyTree]:
        """x + B Gᵀ S⁻¹ (e − G x), as a function of x and e."""
        return lambda x, e=0: self._layout.cast(vectors.add(x, space.spread(solve(e - space.tangent(x)))))

    def exact_variance(self, after: Function | None) -> Variance:
        space = ObservationSpace(self.problem, self.increment)
        root = cholesky(space.dense())
        directions = invert_lower(root)
        if after is None:
            prior, explained = space.covariance.variance(), space.signal.spread_squares(directions)
        else:
            prior = Mapped(space.covariance, after).variance()
            explained = sum_of_squares(lambda v: after(space.spread(v)), directions, Layout.of(prior))
        variance = Variance.by_difference(ravel(prior), ravel(explained), least_pivot(root))
        if is_single(self.problem):
            frozen = ObservationSpace(*stop_gradient((self.problem, self.increment)))
            variance = without_cancellation(variance, ravel(prior), frozen, root, after)
        return Variance(*map(Layout.of(prior).unravel, variance))


class FromControl(Posterior):
    """Pa = L A⁻¹ Lᵀ, with the Hessian A = I + LᵀGᵀG L."""

    def as_product(self) -> Function:
        root, solve = self._inverse()
        adjoint = transpose(root, jax.ShapeDtypeStruct((self.problem.control_size,), layout_of(self.problem).dtype))
        return lambda state: self._layout.cast(root(solve(adjoint(layout_of(self.problem).cast(state)))))

    def as_sqrt(self) -> Function:
        problem, dtype = self.problem, layout_of(self.problem).dtype
        if self.is_dense:
            root, inverse_root, _ = self._factor()
            return lambda control: self._layout.cast(root(matmul(control.astype(dtype), inverse_root)))
        if problem.constraints:
            raise InputError(
                "The analysis error of a large problem with constraints has products, but no samples or variance. "
                "Give the constraints as observations of zero, or use variance='exact' if that fits in memory."
            )
        root, solve = self._inverse()
        penalty = penalty_of(problem)
        _, _, adjoint = linearize(penalty.residual, self.increment)
        sqrt_weights = safe_sqrt(penalty.weights(self.increment))

        def error(control: Array) -> PyTree:
            """w + LᵀGᵀe has the covariance A."""
            w, e = jnp.split(control.astype(dtype), [problem.control_size])
            force = transpose(root, w)(adjoint(sqrt_weights * e))
            return self._layout.cast(root(solve(force if problem.covariance is None else w + force)))

        return error

    @property
    def control_size(self) -> int:
        return self.problem.control_size + (0 if self.is_dense else observation_count(self.problem))

    def exact_variance(self, after: Function | None) -> Variance:
        root, inverse_root, pivot = self._factor()
        variance = _column_squares(root, inverse_root, after)
        return Variance(variance, vectors.scale(1 / pivot, variance))

    def _inverse(self) -> tuple[Function, Function]:
        if self.is_dense:
            root, inverse_root, _ = self._factor()
            return root, _gram(inverse_root)
        (root, hessian), (_, frozen), stopping = self._hessian(), stop_gradient(self)._hessian(), self.solver
        limits = {"rtol": stopping.tolerance(layout_of(self.problem).dtype), "max_iterations": stopping.max_iterations}
        size = None if self.problem.covariance is None else vectors.norm
        solve = functools.partial(conjugate_gradient, frozen, size=size, **limits)
        return root, functools.partial(linear_solve, hessian, solve)

    def _factor(self) -> tuple[Function, Array, Array]:
        """L, the matrix W with WᵀW = A⁻¹, and the `least_pivot` of the factor that gave it."""
        size, layout = self.problem.control_size, layout_of(self.problem)
        what = f"The exact analysis error for {size:,} control variables"
        require_memory(5 * size**2, layout.dtype, what, "Use variance='auto'.")
        root, hessian = self._hessian()
        work = 4 * layout.size + observation_count(self.problem)
        if not is_single(self.problem):
            factor = cholesky(map_basis(hessian, size, layout.dtype, work))
            return root, invert_lower(factor), least_pivot(factor)
        basis = balanced_basis(stop_gradient(self)._hessian()[1], size, layout.dtype, work)
        factor = cholesky(in_basis(hessian, basis, work))
        return root, solve_lower(factor, basis), least_pivot(factor)

    def _hessian(self) -> tuple[Function, Function]:
        root, _ = scaled_root(self.problem)
        curvature = gauss_newton_curvature(penalty_of(self.problem), self.increment)
        return root, control_hessian(self.problem, root, curvature)


@compiled
def _exact_variance(error: Posterior, after: Function | None) -> Variance:
    return error.exact_variance(after)


@compiled
def _sampled_variance(error: Posterior, after: Function | None) -> PyTree:
    """A background error is an analysis error plus an independent increment, so samples can share B's variance out."""
    error, prior = replace(error, solver=PSAS(rtol=1e-3)), error.problem.covariance
    root, keys = error.as_sqrt(), jax.random.split(error.key, error.samples)

    def draw(key: PRNGKeyArray) -> Array:
        return jax.random.normal(key, (error.control_size,), error._layout.dtype) / error.samples**0.5

    is_known = after is None and prior is not None and prior.has_sqrt and prior._variance_kind != VarianceKind.PROBES
    if prior is None or not is_known or error.control_size == prior.control_size:
        return _column_squares(lambda key: root(draw(key)), keys, after)
    prior_root = prior.as_sqrt()

    def both(key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        left = root(control := draw(key))
        return left, vectors.add(prior_root(control[: prior.control_size]), left, -1)

    def share(variance: Array, left: Array, explained: Array) -> Array:
        """Two estimates, each weighted by its precision: that of the smaller part is the better one."""
        weight = (explained / jnp.where(explained == 0, 1, jnp.hypot(left, explained))) ** 2
        return jnp.clip(weight * left + (1 - weight) * (variance - explained), 0, variance)

    return jax.tree.map(share, prior.variance(), *_column_squares(both, keys, None))


def _column_squares(column: Function, rows: Array, after: Function | None) -> PyTree:
    function = column if after is None else lambda row: after(column(row))
    return sum_of_squares(function, rows, Layout.of(jax.eval_shape(function, rows[0])))


def _gram(matrix: Array) -> Function:
    return lambda vector: matmul(matmul(matrix, vector), matrix)
