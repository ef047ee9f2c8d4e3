"""An exact analysis error that keeps its digits in single precision, beside observations that are very precise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._arrays import matmul, safe_sqrt
from dassim_jax._blocks import map_blocks
from dassim_jax._derivatives import Function, stop_gradient, transpose
from dassim_jax._layout import Layout, ravel
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.innovations.variance_rounding import Variance
from dassim_jax.solvers import vectors
from dassim_jax.solvers.factorizations import cholesky, least_pivot, solve_factored, solve_lower
from dassim_jax.solvers.implicit import with_derivative

_CANCELED = 1e-3
"""A variance below this share of the background's has lost three of its seven digits in the difference."""

_SHIFT = 1e-4
"""Added to the diagonal of a rough factorization, as a share of it. It is well above the rounding in the matrix."""

_MAX_ROUNDS = 3
"""Each but the last takes 1 / `_SHIFT` off the condition number. Beyond that, the products' own rounding spoils it."""


class _Basis(NamedTuple):
    directions: Array
    is_stiff: Array
    rounds: Array


class _Loop(NamedTuple):
    variance: Variance
    shares: Array
    """Each variance over the background's, or infinity once it has been refined."""
    refined: Array


def without_cancellation(
    variance: Variance, prior: Array, space: ObservationSpace, root: Array, after: Function | None
) -> Variance:
    """The flat variance with its smallest entries found again in Joseph's form, as a sum of positive terms.

    For the entry fᵀx with the gain k = S⁻¹GBf and v = f − Gᵀk, that is vᵀBv + kᵀk. An error in k can only raise it.

    Args:
        variance: As found by a difference. The derivative stays that of this.
        prior: The background's variance at the same entries.
        space: The system, with no derivative.
        root: The Cholesky factor of its S.
        after: The linear map of the state whose variance this is, if any.
    """
    known, prior, root = stop_gradient((variance, prior, root))
    layout = space.layout
    eps = jnp.finfo(layout.dtype).eps
    state_std = safe_sqrt(prior if after is None else jnp.zeros(layout.size, layout.dtype))

    def functional(entry: Array) -> tuple[Any, Any]:
        """f and B f."""
        unit = jax.nn.one_hot(entry, len(prior), dtype=layout.dtype)
        if after is None:
            return layout.unravel(unit), space.signal.column(entry)
        outputs = Layout.of(jax.eval_shape(after, layout.abstract))
        f = jax.lax.stop_gradient(transpose(after, layout.abstract)(outputs.unravel(unit)))
        return f, space.product(f)

    def covariance_with(remainder: Any, column: Any, gain: Array) -> Any:
        """B v."""
        if space.signal.is_pairwise:  # A product would visit every pair of entries.
            return vectors.add(column, space.spread(gain), -1)
        return space.product(remainder)

    def refine(loop: _Loop) -> _Loop:
        entry = jnp.argmin(loop.shares)
        f, column = functional(entry)
        gain = solve_factored(root, space.tangent(column))
        remainder = vectors.add(f, space.adjoint(gain), -1)
        value = vectors.dot(remainder, covariance_with(remainder, column, gain)) + vectors.dot(gain, gain)
        doubt = eps * jnp.sum(jnp.abs(ravel(remainder)) * state_std) * jnp.sqrt(prior[entry]) + value / least_pivot(
            root
        )
        found = jax.tree.map(lambda whole, one: whole.at[entry].set(one), loop.variance, Variance(value, doubt))
        return _Loop(found, loop.shares.at[entry].set(jnp.inf), loop.refined + 1)

    def unfinished(loop: _Loop) -> Array:
        # Precise observations fix no more entries than there are of them, unless B ties entries together.
        return (jnp.min(loop.shares) < _CANCELED) & (loop.refined < 4 * space.size)

    shares = jnp.where(prior > 0, known.value / prior, jnp.inf)
    refined = jax.lax.while_loop(unfinished, refine, _Loop(known, shares, jnp.int32(0))).variance
    return Variance(with_derivative(refined.value, variance.value), refined.doubt)


def balanced_basis(hessian: Function, size: int, dtype: Any, work: int) -> Array:
    """Directions, as rows, in which a Hessian is well conditioned.

    Formed in the plain basis, a Hessian with precise observations would lose its identity to rounding. Each round
    factors it roughly and forms it again in the directions that this gives, as shifted CholeskyQR does (Fukaya and
    others, 2020). A well-conditioned one takes a single round, and keeps the plain basis. One that is beyond
    this precision gives NaN.
    """

    def improve(loop: _Basis) -> _Basis:
        matrix = in_basis(hessian, loop.directions, work)
        rough = cholesky(matrix + _SHIFT * jnp.diag(jnp.diag(matrix)))
        is_stiff = least_pivot(rough) * eps < 100 * _SHIFT
        directions = jnp.where(is_stiff, solve_lower(rough, loop.directions), loop.directions)
        return _Basis(directions, is_stiff, loop.rounds + 1)

    eps = jnp.finfo(dtype).eps
    start = _Basis(jnp.eye(size, dtype=dtype), jnp.array(True), jnp.int32(0))
    end = jax.lax.while_loop(lambda loop: loop.is_stiff & (loop.rounds < _MAX_ROUNDS), improve, start)
    return jnp.where(end.is_stiff, jnp.nan, end.directions)


def in_basis(hessian: Function, basis: Array, work: int) -> Array:
    """W A Wᵀ for the directions in the rows of W. One product with A works on `work` numbers."""
    return matmul(map_blocks(jax.vmap(hessian), basis, work), basis.T)
