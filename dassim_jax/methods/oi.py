"""Optimal interpolation: the analysis from a dense factorization."""

import jax.numpy as jnp

from dassim_jax.covariances.factors import matrix_map
from dassim_jax.innovations.observation_space import ObservationSpace
from dassim_jax.innovations.system import System
from dassim_jax.methods.psas import PSAS
from dassim_jax.solvers.cg import Rough
from dassim_jax.solvers.factorizations import cholesky, solve_factored


class OI(PSAS):
    """xa = xb + BHᵀ(HBHᵀ + R)⁻¹d, by Cholesky's factorization of that m × m matrix.

    Choose it for few observations, or very precise ones. It refuses a matrix that cannot fit in memory.
    The factor serves as the preconditioner of `PSAS`, so one iteration is usual, and the answer is checked
    against its true residual like any other.
    """

    def _system(self, space: ObservationSpace) -> System:
        matrix = space.dense()
        root = cholesky(matrix)
        # If rounding or an indefinite B spoils the factor, plain CG either recovers or finds the cause.
        is_sound = jnp.isfinite(root).all()
        root = jnp.where(is_sound, root, jnp.eye(space.size, dtype=root.dtype))
        return System(matrix_map(matrix), lambda residual: solve_factored(root, residual), Rough(None, ~is_sound))
