"""HBHᵀ, the covariance of the background's error as the observations see it."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import matmul, row
from dassim_jax._blocks import by_rows, map_basis, map_blocks, sum_of_squares
from dassim_jax._derivatives import Function, transpose
from dassim_jax._layout import Layout
from dassim_jax.covariances.covariance import Covariance, exact_form, pointwise_form
from dassim_jax.covariances.pointwise import Pointwise, cross_block, cross_product, entry_features
from dassim_jax.grids.stencil import Stencil
from dassim_jax.solvers import vectors

_PRODUCTS = 64
"""The most products with B that are spent on the diagonal, where B cannot be evaluated between places."""


class Signal:
    """G B Gᵀ for G = W H, where H is a linearized operator and W weighs its values. It lives for one trace.

    Each product and block takes the cheapest way that B and H allow: between places, or through the whole state.

    Args:
        covariance: B, bound to the state.
        tangent: G, from an increment to a vector over the observations.
        adjoint: Gᵀ.
        size: m, the number of observations.
        stencil: H, if it is local.
        weigh: W, a linear map of vectors over the observations. The default is the identity.
        product: B's product, if its tables are built already.
    """

    def __init__(
        self,
        covariance: Covariance,
        tangent: Function,
        adjoint: Function,
        size: int,
        stencil: Stencil | None,
        weigh: Function = lambda vector: vector,
        product: Function | None = None,
    ):
        self.covariance = covariance
        self.layout = covariance._layout
        self.tangent = tangent
        self.adjoint = adjoint
        self.size = size
        self.stencil = stencil
        self.weigh = weigh
        self._product = product
        self.form = None if stencil is None else pointwise_form(covariance)
        self.is_pairwise = self.form is not None and covariance._is_pairwise
        # Then only the columns of B that H touches are visited.
        self._is_sparse = self.is_pairwise and stencil is not None and stencil.indices.size < self.layout.size

    def spread(self, coefficients: Array) -> PyTree:
        """B Gᵀ b, the increment that a vector of coefficients stands for."""
        if self._is_sparse:
            return self.layout.unravel(self._spread_to(jnp.arange(self.layout.size), coefficients))
        return self._state_product()(self.adjoint(coefficients))

    def column(self, entry: Array) -> PyTree:
        """The column of B for one entry of the flattened state."""
        if not self.is_pairwise:
            return self._state_product()(
                self.layout.unravel(jax.nn.one_hot(entry, self.layout.size, dtype=self.layout.dtype))
            )
        form, _ = self._local()
        everywhere = entry_features(form, jnp.arange(self.layout.size), self.layout.dtype)
        own = entry_features(form, entry[None], self.layout.dtype)
        return self.layout.unravel(cross_block(form, everywhere, own)[:, 0].astype(self.layout.dtype))

    def times(self, coefficients: Array) -> Array:
        """G B Gᵀ b."""
        if self._is_sparse:
            _, stencil = self._local()
            return self.weigh(_interpolate(stencil, self._spread_to(None, coefficients)))
        return self.tangent(self.spread(coefficients))

    def matrix(self, *, read_off: bool = False) -> Array:
        """G B Gᵀ as an (m, m) matrix. With `read_off`, G is applied to the rows and columns of a stored B."""
        if self._is_cheap_between_places():
            form, stencil = self._local()
            half = jax.vmap(self.weigh)(stencil_block(form, stencil, stencil))
            return jax.vmap(self.weigh, in_axes=1)(half)
        if read_off:
            observe = jax.vmap(lambda entries: self.tangent(self.layout.unravel(entries)))
            return by_rows(observe(observe(self.covariance.to_dense()).T))
        product = self._state_product()

        def column(unit: Array) -> Array:
            return self.tangent(product(self.adjoint(unit)))

        return map_basis(column, self.size, self.layout.dtype, self.covariance._work)

    def block(self, rows: Array, columns: Array) -> Array:
        """HBHᵀ between two lists of observations, with no W. It needs a local H and a pointwise B."""
        form, stencil = self._local()
        return stencil_block(form, row(stencil, rows), row(stencil, columns))

    def pairs(self, rows: Array, columns: Array) -> Array:
        """The entries of HBHᵀ between each of `rows` and the one of `columns` beside it. It needs what `block` does."""
        form, stencil = self._local()
        first = row(stencil, rows)
        second = row(stencil, columns)
        # The nodes of the first run along one axis, and those of the second along another. The pairs come last.
        between = form.between(
            entry_features(form, first.indices.T[:, None], self.layout.dtype),
            entry_features(form, second.indices.T[None], self.layout.dtype),
        )
        return jnp.sum(first.weights.T[:, None] * between * second.weights.T, axis=(0, 1)).astype(self.layout.dtype)

    def cross(self, entries: Array, columns: Array) -> Array:
        """BHᵀ between some entries of the flattened state and some observations. It needs what `block` does."""
        form, stencil = self._local()
        own = Stencil(entries[:, None], jnp.ones((len(entries), 1), self.layout.dtype))
        return stencil_block(form, own, row(stencil, columns))

    def between_entries(self, rows: Array, columns: Array) -> Array:
        """B between two lists of entries of the flattened state. It needs a pointwise B."""
        form, _ = self._local()
        features = (entry_features(form, entries, self.layout.dtype) for entries in (rows, columns))
        return cross_block(form, *features).astype(self.layout.dtype)

    def diagonal(self) -> Array:
        """The diagonal of HBHᵀ, for W = I: between places, or else from at most 64 products or samples."""
        if self.form is not None:
            each = jnp.arange(self.size)[:, None]
            return jax.vmap(self.block)(each, each).ravel()
        covariance = self.covariance
        dtype = self.layout.dtype
        if not covariance.has_sqrt or self.size <= min(covariance.control_size, _PRODUCTS):
            product = self._state_product()

            def one_entry(unit: Array) -> Array:
                sensitivity = self.adjoint(unit)
                return vectors.dot(sensitivity, product(sensitivity))

            return map_basis(one_entry, self.size, dtype, covariance._work)

        def control(i: Array) -> Array:
            if covariance.control_size <= _PRODUCTS:
                return jax.nn.one_hot(i, covariance.control_size, dtype=dtype)
            return jax.random.rademacher(jax.random.key(i), (covariance.control_size,), dtype) / _PRODUCTS**0.5

        root = covariance.as_sqrt()
        draws = jnp.arange(min(covariance.control_size, _PRODUCTS))
        return sum_of_squares(lambda i: self.tangent(root(control(i))), draws, Layout.array((self.size,), dtype))

    def spread_squares(self, directions: Array) -> PyTree:
        """Σ (B Gᵀ v)² over the rows v of a matrix, entry by entry."""
        if not self.is_pairwise:
            return sum_of_squares(self.spread, directions, self.layout)
        form, stencil = self._local()
        nodes = entry_features(form, _nodes(stencil), self.layout.dtype)
        unweighed = jax.vmap(self._weigh_adjoint)(directions).T

        def some_entries(entries: Array) -> Array:
            cross = _interpolated_rows(form, entries, stencil, nodes)
            return jnp.sum(matmul(cross, unweighed) ** 2, axis=1)

        return self.layout.unravel(map_blocks(some_entries, jnp.arange(self.layout.size), self.size))

    def _state_product(self) -> Function:
        return self._product or self.covariance.as_product()

    def _local(self) -> tuple[Pointwise, Stencil]:
        assert self.form is not None
        assert self.stencil is not None
        return self.form, self.stencil

    def _is_cheap_between_places(self) -> bool:
        """Whether evaluating a column of the matrix costs less than a product with B does."""
        if self.stencil is None or exact_form(self.covariance) is None:
            return False
        evaluations = self.stencil.indices.size * self.stencil.indices.shape[1]
        return self.is_pairwise or evaluations <= 4 * self.covariance._work

    def _spread_to(self, entries: Array | None, coefficients: Array) -> Array:
        """B Gᵀ b at some entries, or with None at H's own nodes, from the columns of B that H touches."""
        form, stencil = self._local()
        nodes = entry_features(form, _nodes(stencil), self.layout.dtype)
        sources = (stencil.weights.T * self._weigh_adjoint(coefficients)).ravel()
        targets = nodes if entries is None else entry_features(form, entries, self.layout.dtype)
        return cross_product(form, targets, nodes, sources).astype(self.layout.dtype)

    def _weigh_adjoint(self, coefficients: Array) -> Array:
        return transpose(self.weigh, coefficients)(coefficients)


def stencil_block(form: Pointwise, rows: Stencil, columns: Stencil) -> Array:
    """The covariances between two lists of weighted sums of entries, such as a block of HBHᵀ."""
    nodes = entry_features(form, _nodes(columns), columns.weights.dtype)

    def some_rows(rows: Stencil) -> Array:
        halves = _interpolated_rows(form, _nodes(rows), columns, nodes)
        return _weighted_sum(rows.weights.T[..., None], jnp.split(halves, rows.indices.shape[1]))

    return map_blocks(some_rows, rows, rows.indices.shape[1] * columns.indices.size)


def _nodes(stencil: Stencil) -> Array:
    """The entries that a stencil reads: every observation's first one, then every second one, and so on."""
    return stencil.indices.T.ravel()


def _interpolated_rows(form: Pointwise, entries: Array, stencil: Stencil, nodes: PyTree) -> Array:
    """These rows of BHᵀ, given the features of H's nodes."""
    dtype = stencil.weights.dtype
    return _interpolate(stencil, cross_block(form, entry_features(form, entries, dtype), nodes).astype(dtype))


def _interpolate(stencil: Stencil, at_nodes: Array) -> Array:
    """Apply H along the last axis, which follows `_nodes`."""
    return _weighted_sum(stencil.weights.T, jnp.split(at_nodes, stencil.weights.shape[1], axis=-1))


def _weighted_sum(weights: Array, parts: list[Array]) -> Array:
    """Spelling the sum out lets the compiler fuse it with the kernel."""
    return functools.reduce(jnp.add, [share * part for share, part in zip(weights, parts, strict=True)])
