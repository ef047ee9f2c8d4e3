"""The result of any method."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax.covariances import Covariance
from dassim_jax.solvers import History, Status


class Cost(eqx.Module):
    """The terms of J at the analysis."""

    background: Array
    """Jb."""
    observations: Array
    """Jo for each type of observation, in the problem's order."""
    constraints: Array
    """Jc."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The name of each type of observation."""

    @property
    def total(self) -> Array:
        """J = Jb + Σ Jo + Jc."""
        return self.background + jnp.sum(self.observations, axis=-1) + self.constraints


class Analysis(eqx.Module):
    """The best estimate of the state, and how it was reached. Trust it only where `converged` is true."""

    state: PyTree
    """Shaped like the background, or like the output of the problem's transform."""
    increment: PyTree
    """What was added to the background."""
    cost: Cost
    weights: tuple[PyTree, ...]
    """For each type of observation, shaped like its values: the share of its Gaussian weight that the loss left
    each one. It is 0 for those that are missing or masked."""
    status: Array
    """An integer that compares with the members of `Status`."""
    iterations: Array
    """Inner iterations, over all outer loops."""
    history: History
    method: str = eqx.field(static=True)
    """The name of the method that ran."""
    covariance: Covariance | None = None
    """From a filter, the analysis error that it carries on, such as its ensemble. For others, see `posterior`."""
    variance: PyTree | None = None
    """From `Tiled`, which finds it on the way: the variance of the analysis error, shaped like the state."""

    @property
    def converged(self) -> Array:
        """Whether the true gradient or residual fell by the method's `rtol`, and the estimated error is small."""
        return self.status == Status.CONVERGED

    @property
    def reason(self) -> str:
        """The status of a single analysis in words, outside a trace."""
        return Status(int(self.status)).name.lower().replace("_", " ")


def relative_norms(analysis: Analysis) -> np.ndarray:
    """The gradient's norm at the start and after each iteration of a single analysis, over the first."""
    norms = np.asarray(analysis.history.gradient_norm)[: int(analysis.iterations) + 1]
    return norms / (norms[0] or 1)
