"""An observation operator that is given as its weighted sums."""

from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._layout import Layout, ravel
from dassim_jax.grids import Stencil
from dassim_jax.grids.local import LocalOperator


class WeightedSums(LocalOperator):
    """Each value is a fixed weighted sum of a few entries of the flattened state.

    It interpolates a field in any order of axes and on any vertical coordinate, since its maker found the weights.
    """

    stencil: Stencil
    points: Array
    """Where the observations are, for the user's information. Changing them changes nothing."""
    _neighbors: Array

    def __call__(self, state: PyTree) -> Array:
        return self.stencil.apply(ravel(state))

    def shifted(self, start: int) -> "WeightedSums":
        """The same sums in a larger state, in which the entries of this one begin at `start`."""
        return replace(self, stencil=Stencil(self.stencil.indices + start, self.stencil.weights))

    def _earlier_neighbors(self) -> Array:
        return self._neighbors

    def _stencil_in(self, layout: Layout) -> Stencil:
        return self.stencil
