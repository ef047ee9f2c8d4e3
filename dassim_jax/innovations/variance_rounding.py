"""How far rounding can move an analysis variance that is found as a difference, and the warning where that matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._layout import ravel
from dassim_jax.errors import warn

_ROUNDINGS = 4
"""The variance that observations explain was measured to be off by up to this many rounding errors."""

_TOLERATED = 0.01
"""The share of a variance that may be rounding."""


class Variance(NamedTuple):
    """An analysis variance, and how much of it may be rounding. Both are shaped like the state."""

    value: PyTree
    doubt: PyTree

    @classmethod
    def by_difference(cls, prior: Array, explained: Array, pivot: Array) -> "Variance":
        """prior − explained, rounded up so that it is not below the truth.

        Args:
            prior: The background's variance.
            explained: What the observations take off it.
            pivot: The `least_pivot` of the factor that gave that.
        """
        difference = jnp.maximum(prior - explained, 0)
        in_the_sum = jnp.finfo(prior.dtype).eps * explained
        in_the_factor = jnp.minimum(difference, explained) / pivot
        doubt = jax.lax.stop_gradient(_ROUNDINGS * (in_the_sum + in_the_factor))
        return cls(difference + doubt, doubt)

    @property
    def doubtful(self) -> Array:
        """How many entries rounding may have moved by more than is tolerated."""
        return jnp.sum(ravel(self.doubt) > _TOLERATED * ravel(self.value))

    def warn_if_doubtful(self) -> None:
        """Outside a trace, say if rounding may have spoiled some entries."""
        doubtful = self.doubtful
        if not is_traced(doubtful) and doubtful:
            warn(
                f"Rounding in {np.dtype(ravel(self.value).dtype)} leaves the analysis variance in doubt at "
                f"{int(doubtful):,} entries, where the observations are far more precise than the background. "
                "Raise the smallest observation errors, or use float64."
            )
