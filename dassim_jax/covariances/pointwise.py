"""B between two places, and the blocks and products that follow from that."""

import abc
import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._extensible import Extensible
from dassim_jax._layout import Layout
from dassim_jax.grids.stencil import Stencil
from dassim_jax.neighbors.near_pairs import NearPairs, is_worth_sorting


class Pointwise(Extensible):
    """What a covariance offers if it can be evaluated between two places, without a product with the whole state.

    Subclass it beside `Covariance`, and define `features`, `between` and `coordinates`. The covariance then gets what
    the built-in kernels get: the preconditioner of `PSAS`, `Tiled`, `LocalOI` in linear time, the likelihood of linear
    cost, and the checks against neighbors. Its `variance` follows, and so does its product, pair by pair, unless it
    defines a faster `mv` or `sqrt`.
    """

    @abc.abstractmethod
    def features(self, stencil: Stencil) -> PyTree:
        """Describe places by whatever `between` needs of them: a position, a std, a local length, an embedding.

        Args:
            stencil: Each place as a weighted mean of entries of the flattened state. `stencil.apply(flat)`
                interpolates any flat map to the places. A place of one entry must be described exactly. Any other
                may be approximate, since it only serves to precondition and to find neighbors.

        Returns:
            Any pytree of arrays, whose leading axes are those of the places.
        """

    @abc.abstractmethod
    def between(self, a: PyTree, b: PyTree) -> Array:
        """The covariance between places, in the state's units squared.

        Args:
            a: The `features` of some places.
            b: Those of others. The leading axes of the two broadcast against each other, and give the result's shape.
        """

    def coordinates(self, features: PyTree) -> Array | None:
        """(places, dimensions) coordinates in which correlated places are near, such as positions over the length.

        Neighbors and tiles are found in them. The default is None, for a covariance that has no such coordinates.
        """
        return None

    def reach(self) -> ArrayLike | None:
        """The distance in `coordinates` beyond which the correlation is below 1e-13, or None if that is not known.

        A large product that goes pair by pair leaves out the pairs that are farther apart.
        """
        return None

    @property
    def _is_exact(self) -> bool:
        """Whether `between` of two entries is that entry of B up to rounding, and not only close to it."""
        return True

    def _metric_coordinates(self, features: PyTree) -> Array | None:
        """`coordinates` in the units of the positions, in which a user gives a radius.

        One length along any axis, such as the vertical, counts as much as the longest one.
        """
        return None

    def _within_reach(self, features: PyTree) -> list[Array] | None:
        """Sets of (places, dimensions) coordinates. Places that are over 1 apart in all of them are uncorrelated."""
        reach = self.reach()
        coordinates = None if reach is None else self.coordinates(features)
        if reach is None or coordinates is None:
            return None
        return [coordinates / reach]


def entry_features(form: Pointwise, indices: Array, dtype: DTypeLike) -> PyTree:
    """The features of these entries of the flattened state, each as a place of its own."""
    return form.features(Stencil(indices[..., None], jnp.ones((*indices.shape, 1), dtype)))


def state_features(form: Pointwise, layout: Layout) -> PyTree:
    """The features of every entry of the flattened state."""
    return entry_features(form, jnp.arange(layout.size), layout.dtype)


def cross_block(form: Pointwise, rows: PyTree, columns: PyTree) -> Array:
    """The matrix of covariances between two lists of places, given by their features."""
    return form.between(jax.tree.map(lambda leaf: leaf[:, None], rows), columns)


def cross_product(form: Pointwise, rows: PyTree, columns: PyTree, vector: Array) -> Array:
    """`cross_block(form, rows, columns) @ vector`, without storing the matrix."""
    block = functools.partial(cross_block, form)
    if is_worth_sorting(len(jax.tree.leaves(rows)[0]) * len(vector)):
        row_places = form._within_reach(rows)
        column_places = form._within_reach(columns)
        if row_places is not None and column_places is not None:
            return NearPairs.between(row_places, column_places).product(block, rows, columns, vector)
    return map_blocks(lambda some: matmul(block(some, columns), vector), rows, len(vector))
