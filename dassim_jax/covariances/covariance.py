"""The interface of a covariance."""

import enum
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import all_finite, is_traced, replace
from dassim_jax._blocks import map_basis
from dassim_jax._derivatives import Function, transpose
from dassim_jax._extensible import Extensible
from dassim_jax._inputs import as_float, as_float_tree, require_key, require_memory
from dassim_jax._layout import Layout, ravel
from dassim_jax.covariances.factors import Whitener, dense_whitener, matrix_map, square_root
from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel
from dassim_jax.solvers import vectors

FACTOR_LIMIT = 4096
"""The largest state for which a covariance with no square root of its own is factored."""

PROBE_LIMIT = 50_000
"""The largest state for which a variance with no formula is found from one product for each entry."""

INVALID = (
    "A matrix, or a kernel or `mv` of your own, must be symmetric with no negative eigenvalue. A std or weight cannot "
    "be negative, and a length must be positive. The square root of a Stationary covariance with a long length needs "
    "a larger `padding`; PSAS does without."
)


class VarianceKind(enum.IntEnum):
    """Where a covariance's `variance` comes from, from the best to the worst."""

    FORMULA = 0
    ESTIMATE = 1
    PROBES = 2


class Shortcut(NamedTuple):
    """A product with H B Hᵀ that never forms a state. It need have no derivatives."""

    product: Function
    error: Array | None = None
    """As a share of B, or None if it is exact."""

    @classmethod
    def total(cls, terms: "list[Shortcut | None]") -> "Shortcut | None":
        known = [term for term in terms if term is not None]
        if len(known) < len(terms):
            return None
        errors = [term.error for term in known if term.error is not None]
        error = jnp.max(jnp.stack(errors)) if errors else None
        return cls(lambda vector: sum(term.product(vector) for term in known), error)


class Covariance(Extensible):
    """A covariance B = LLᵀ of a state, applied without being stored.

    To add one, subclass this and define `sqrt`, `mv`, or both. If the control vector's size is not the
    state's, define `control_size` too. If they need tables that are costly to build, define `as_sqrt` and
    `as_product` in their place: methods call those once, outside their loops.
    """

    _bound: Layout | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def mv(self, state: PyTree) -> PyTree:
        """B times a state."""
        state = as_float_tree(state, "The state")
        return self.bind(state).as_product()(Layout.of(state).cast(state))

    def sqrt(self, control: Array) -> PyTree:
        """L times a control vector of shape (control_size,)."""
        control = as_float(control, "The control vector")
        if control.shape != (self.control_size,):
            raise InputError(f"The control vector has shape {control.shape}. Give ({self.control_size},).")
        bound = self._bind(self._layout.with_dtype(control.dtype))
        state = bound.as_sqrt()(control)
        sound = bound.is_valid() & (all_finite(state) | ~all_finite(control))
        if not is_traced(sound) and not sound:
            raise InputError(f"This {type(self).__name__} covariance has no square root. {INVALID}")
        return jax.tree.map(lambda leaf: leaf * jnp.where(sound, 1, jnp.nan).astype(leaf.dtype), state)

    def variance(self) -> PyTree:
        """The diagonal of B, shaped like the state."""
        layout = self._layout
        if layout.size > PROBE_LIMIT:
            raise InputError(
                f"{type(self).__name__} has no formula for its variance, and {layout.size:,} entries are too many "
                "to probe one by one. Estimate it from samples."
            )
        product = self._flat_product()
        diagonal = map_basis(lambda unit: vectors.dot(unit, product(unit)), layout.size, layout.dtype, self._work)
        return layout.unravel(diagonal)

    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw from the Gaussian with this covariance and mean zero."""
        key = require_key(key, "A sample")
        return self.sqrt(jax.random.normal(key, (self.control_size,), self._layout.dtype))

    def to_dense(self) -> Array:
        """The (n, n) matrix over the flattened state, for small cases."""
        self._require_dense_fits()
        return map_basis(self._flat_product(), self._layout.size, self._layout.dtype, self._work)

    def bind(self, state: PyTree) -> Self:
        """This covariance for states like `state`, in their precision. `Problem` does this itself.

        It gives a shape to a covariance that has none of its own, such as `Diagonal(std=1.0)`.
        """
        return self._bind(Layout.of(as_float_tree(state, "The state")))

    def coarsened(self, factor: float) -> "Covariance":
        """The covariance of increments at a resolution that is lower by this factor, for the same state.

        `Spherical` lowers its truncation, and `Stationary` works on a coarser grid. Those made of others pass it on,
        and the rest stay as they are.
        """
        return self

    def as_product(self) -> Function:
        """`mv` as a function whose tables are already built."""
        if self._defines("mv"):
            return lambda state: self._layout.cast(self.mv(state))
        if not self.has_sqrt:
            raise NotImplementedError(f"{type(self).__name__} must define `sqrt`, `mv`, or both.")
        root = self.as_sqrt()
        adjoint = transpose(root, jax.ShapeDtypeStruct((self.control_size,), self._layout.dtype))
        return lambda state: root(adjoint(state))

    def as_sqrt(self) -> Function:
        """`sqrt` as a function whose tables are already built. It gives NaN if there is no such root."""
        layout = self._layout
        if self._defines("sqrt"):
            return lambda control: layout.cast(self.sqrt(control))
        if layout.size > FACTOR_LIMIT:
            raise InputError(
                f"{type(self).__name__} has no square root, and {layout.size:,} entries are too many to factor "
                f"(the limit is {FACTOR_LIMIT:,}). Use PSAS(), OI() or LocalOI(), which need only products with B."
            )
        root = matrix_map(square_root(self.to_dense()))
        return lambda control: layout.unravel(root(control))

    def _whitener(self, mask: Array) -> Whitener:
        """What it takes to serve as R, given which of the flattened entries are observed."""
        return dense_whitener(self.to_dense(), mask)

    def is_valid(self) -> Array:
        """Whether the parameters describe a covariance. It is data, so it serves inside a trace too."""
        return jnp.array(True)

    @property
    def has_sqrt(self) -> bool:
        """Whether L is available without factoring B."""
        return self._defines("sqrt") or self._defines("as_sqrt")

    @property
    def control_size(self) -> int:
        """The number of columns of L."""
        return self._layout.size

    @property
    def _layout(self) -> Layout:
        """The state's structure, shapes and precision."""
        layout = self._bound or self._own_layout()
        if layout is None:
            raise InputError(f"This {type(self).__name__} has no shape yet. Give it one with `.bind(state)`.")
        return layout

    def __add__(self, other: "Covariance") -> "Covariance":
        from dassim_jax.covariances.composite import Sum

        return Sum(self, other)

    def __mul__(self, factor: ArrayLike) -> "Covariance":
        from dassim_jax.covariances.composite import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__
    __array_ufunc__: ClassVar[None] = None  # A NumPy number on the left then defers to __rmul__.

    def _own_layout(self) -> Layout | None:
        """The layout that the parameters imply, if they do."""
        return None

    def _bind(self, layout: Layout) -> Self:
        own = self._own_layout()
        if own is not None and not own.matches(layout):
            remedy = "Make them agree; for several variables, use covariances.Blocks."
            if own.is_array and layout.is_array and own.size == layout.size:
                remedy = f"{'Transpose' if own.shapes[0] == layout.shapes[0][::-1] else 'Reshape'} the state."
            raise InputError(
                f"The {type(self).__name__} covariance describes shape {own}, but is used for shape {layout}. {remedy}"
            )
        return replace(self, _bound=layout)

    def _leaves(self) -> Iterator["Covariance"]:
        """The covariances that this one is made of, and that are not made of others."""
        yield self

    def _refine(self, fine: "Covariance", control: Array) -> Array:
        """The control vector that gives about the same increment in `fine`, from which this one was coarsened."""
        return control

    @property
    def _variance_kind(self) -> VarianceKind:
        return VarianceKind.FORMULA if self._defines("variance") else VarianceKind.PROBES

    def _sites(self, indices: Array, weights: Array) -> PyTree | None:
        """Describe places at which B can be evaluated directly, or return None if it cannot.

        A site is a weighted mean of entries of the flattened state, listed along the last axis. The
        description's arrays keep the leading axes. It may be approximate, but for a single entry of a
        covariance that `_has_exact_sites`.
        """
        return None

    def _between(self, a: PyTree, b: PyTree) -> Array:
        """The covariance between sites, broadcast over their leading axes."""
        raise NotImplementedError

    def _places(self, sites: PyTree, physical: bool = False) -> Array | None:
        """(count, dimensions) coordinates in which sites that are near are those that are correlated.

        They are in lengths, or if `physical` in the units of the positions. One length along any axis, such as the
        vertical, then counts as much as the longest one.
        """
        return None

    def _within_reach(self, sites: PyTree) -> list[Array] | None:
        """Sets of (count, dimensions) coordinates. Sites that are over 1 apart in all of them are uncorrelated."""
        return None

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        """A shortcut for an interpolation H, if there is one."""
        return None

    def _with_sites(self) -> Self:
        """Where this has no `_sites`, a likeness of it that has, if there is one. It serves only to precondition."""
        return self

    @property
    def _has_exact_sites(self) -> bool:
        return False

    @property
    def _is_pairwise(self) -> bool:
        """Whether a product visits every pair of entries, so that working from sites is the cheaper way."""
        return False

    @property
    def _is_stored(self) -> bool:
        """Whether `to_dense` only reads a matrix."""
        return False

    @property
    def _work(self) -> int:
        """About how many numbers one product holds at once."""
        return 4 * self._layout.size

    def _require_dense_fits(self) -> None:
        n = self._layout.size
        require_memory(2 * n * n, self._layout.dtype, f"A dense covariance of {n:,} entries", "Use `mv` or `variance`.")

    def _flat_product(self) -> Callable[[Array], Array]:
        product = self.as_product()
        return lambda vector: ravel(product(self._layout.unravel(vector)))

    def _defines(self, name: str) -> bool:
        return any(name in vars(cls) for cls in itertools.takewhile(lambda c: c is not Covariance, type(self).__mro__))


def require_covariance(candidate: Any, name: str) -> Covariance:
    if not isinstance(candidate, Covariance):
        remedy = "Wrap a matrix in covariances.Dense, or standard deviations in covariances.Diagonal."
        if isinstance(candidate, Kernel):
            remedy = "Put a kernel on a grid with covariances.Stationary, Pairwise or Spherical."
        elif isinstance(candidate, dict | list | tuple) and any(
            isinstance(x, Covariance) for x in jax.tree.leaves(candidate, lambda x: isinstance(x, Covariance))
        ):
            remedy = "Wrap one for each variable in covariances.Blocks."
        raise InputError(f"{name} must be a Covariance, not {type(candidate).__name__}. {remedy}")
    return candidate
