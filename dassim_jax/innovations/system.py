"""The linear system in observation space, as conjugate gradients works with it."""

from typing import Any, NamedTuple

from jaxtyping import Array

from dassim_jax._arrays import safe_sqrt
from dassim_jax._derivatives import Function
from dassim_jax._tracing import Lifted
from dassim_jax.solvers import Solution, vectors
from dassim_jax.solvers.cg import Rough, conjugate_gradient


class System(NamedTuple):
    """S b = rhs, for S = G B Gᵀ + I."""

    matvec: Function
    """The product with S."""
    preconditioner: Function | None
    rough: Rough | None
    """A cheaper product."""

    def solve(self, rhs: Array, *, rtol: float, max_iterations: int, **more: Any) -> Solution:
        """Find b. Further arguments are those of `conjugate_gradient`."""
        unit, factor = vectors.normalize(rhs)
        return conjugate_gradient(
            self.matvec,
            rhs,
            rtol=rtol,
            max_iterations=max_iterations,
            preconditioner=self.preconditioner,
            rough=self.rough,
            size=lambda b: factor * safe_sqrt(vectors.dot(unit, b / factor)),
            **more,
        )

    def lifted(self, like: Array) -> "System":
        """The same system as a pytree of its tables, which can be handed to a derivative's rule."""

        def lift(function: Function | None) -> Function | None:
            return function and Lifted(function, like)

        rough = self.rough and self.rough._replace(operator=lift(self.rough.operator))
        return System(Lifted(self.matvec, like), lift(self.preconditioner), rough)
