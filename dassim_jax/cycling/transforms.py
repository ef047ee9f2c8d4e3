"""The algebra of one ensemble transform.

With Y the anomalies as the observations see them, whitened and over √(N − 1), and A = I + YYᵀ, the transform is
T = A^(−½). The fit of an innovation t is A⁻¹Y t.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dassim_jax._arrays import for_any, matmul
from dassim_jax.solvers.inverse_root import inverse_root
from dassim_jax.solvers.polar import polar

_DIGITS_LOST = 0.25
"""The share of its digits that forming A may cost a transform. In float64, that leaves an error of 2e-12."""


def transform_and_fits(signal: Float[Array, "N m"], targets: Float[Array, "c m"]) -> tuple[Array, Array]:
    """T, and the fit of each row of `targets`, which keep their digits however precise the observations are."""
    # The polar factor of [Yᵀ; I] is [Yᵀ T; T]. Unlike A, it does not square the condition number.
    stacked = jnp.vstack([signal.T, jnp.eye(len(signal), dtype=signal.dtype)])
    upper, transform = jnp.split(polar(stacked, 1.0), [signal.shape[1]])
    return transform, matmul(matmul(targets, upper), transform)


@jax.custom_jvp
def quick_transform_and_fits(signal: Float[Array, "N m"], targets: Float[Array, "c m"]) -> tuple[Array, Array]:
    """`transform_and_fits`, from A itself where that is well conditioned. Each step is then N × N, whatever m is."""
    matrix = jnp.eye(len(signal), dtype=signal.dtype) + matmul(signal, signal.T)
    # No eigenvalue of A is below 1, so a bound on the largest one bounds the condition number too.
    largest = jnp.max(jnp.sum(jnp.abs(matrix), axis=0))
    limit = float(jnp.finfo(signal.dtype).eps) ** -_DIGITS_LOST
    is_mild = largest <= limit

    def from_matrix(signal: Array, targets: Array) -> tuple[Array, Array]:
        transform = inverse_root(matrix, largest, limit)
        return transform, matmul(matmul(matmul(targets, signal.T), transform), transform)

    return jax.lax.cond(for_any(~is_mild), transform_and_fits, from_matrix, signal, targets)


@quick_transform_and_fits.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    return jax.jvp(transform_and_fits, primals, tangents)
