"""The interface of a covariance, and the sums and multiples that its arithmetic builds."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import (
    Layout,
    all_finite,
    as_float,
    as_float_tree,
    every,
    is_traced,
    map_basis,
    ravel,
    replace,
    require_memory,
    require_not_negative,
    safe_sqrt,
)
from dassim_jax._tracing import Function, transpose
from dassim_jax.covariances.factors import Whitener, dense_whitener, matrix_map, square_root
from dassim_jax.errors import InputError
from dassim_jax.solvers import vectors

FACTOR_LIMIT = 4096
"""The largest state for which a covariance with no square root of its own is factored."""

PROBE_LIMIT = 50_000
"""The largest state for which a variance with no formula is found from one product for each entry."""

INVALID = (
    "A matrix must be symmetric with no negative eigenvalue, a std or weight cannot be negative, and a length "
    "must be positive. The square root of a Stationary covariance with a long length needs a larger `padding`; "
    "PSAS does without."
)


class Covariance(eqx.Module):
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
        bound = self._bind(self.layout.with_dtype(control.dtype))
        state = bound.as_sqrt()(control)
        sound = bound.is_valid() & (all_finite(state) | ~all_finite(control))
        if not is_traced(sound) and not sound:
            raise InputError(f"This {type(self).__name__} covariance has no square root. {INVALID}")
        return jax.tree.map(lambda leaf: leaf * jnp.where(sound, 1, jnp.nan).astype(leaf.dtype), state)

    def variance(self) -> PyTree:
        """The diagonal of B, shaped like the state."""
        layout = self.layout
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
        return self.sqrt(jax.random.normal(key, (self.control_size,), self.layout.dtype))

    def to_dense(self) -> Array:
        """The (n, n) matrix over the flattened state, for small cases."""
        self._require_dense_fits()
        return map_basis(self._flat_product(), self.layout.size, self.layout.dtype, self._work)

    def bind(self, state: PyTree) -> Self:
        """This covariance for states like `state`, in their precision. `Problem` does this itself.

        It gives a shape to a covariance that has none of its own, such as `Diagonal(std=1.0)`.
        """
        return self._bind(Layout.of(as_float_tree(state, "The state")))

    def as_product(self) -> Function:
        """`mv` as a function whose tables are already built."""
        if self._defines("mv"):
            return lambda state: self.layout.cast(self.mv(state))
        if not self.has_sqrt:
            raise NotImplementedError(f"{type(self).__name__} must define `sqrt`, `mv`, or both.")
        root = self.as_sqrt()
        adjoint = transpose(root, jax.ShapeDtypeStruct((self.control_size,), self.layout.dtype))
        return lambda state: root(adjoint(state))

    def as_sqrt(self) -> Function:
        """`sqrt` as a function whose tables are already built. It gives NaN if there is no such root."""
        layout = self.layout
        if self._defines("sqrt"):
            return lambda control: layout.cast(self.sqrt(control))
        if layout.size > FACTOR_LIMIT:
            raise InputError(
                f"{type(self).__name__} has no square root, and {layout.size:,} entries are too many to factor "
                f"(the limit is {FACTOR_LIMIT:,}). Use PSAS() or OI(), which need only products with B."
            )
        root = matrix_map(square_root(self.to_dense()))
        return lambda control: layout.unravel(root(control))

    def whitener(self, mask: Array) -> Whitener:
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
        return self.layout.size

    @property
    def layout(self) -> Layout:
        """The state's structure, shapes and precision."""
        layout = self._bound or self._own_layout()
        if layout is None:
            raise InputError(f"This {type(self).__name__} has no shape yet. Give it one with `.bind(state)`.")
        return layout

    def __add__(self, other: "Covariance") -> "Sum":
        return Sum(self, other)

    def __mul__(self, factor: ArrayLike) -> "Scaled":
        return Scaled(self, factor)

    __rmul__ = __mul__
    __array_ufunc__: ClassVar[None] = None  # A NumPy number on the left then defers to __rmul__.

    def _own_layout(self) -> Layout | None:
        """The layout that the parameters imply, if they do."""
        return None

    def _bind(self, layout: Layout) -> Self:
        own = self._own_layout()
        if own is not None and not own.matches(layout):
            raise InputError(
                f"The {type(self).__name__} covariance describes shape {own}, but is used for shape {layout}. "
                "Make them agree; for several variables, use covariances.Blocks."
            )
        return replace(self, _bound=layout)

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

    def _places(self, sites: PyTree) -> Array | None:
        """(count, dimensions) coordinates in which sites that are near are those that are correlated."""
        return None

    @property
    def _has_exact_sites(self) -> bool:
        return False

    @property
    def _is_pairwise(self) -> bool:
        """Whether a product visits every pair of entries, so that working from sites is the cheaper way."""
        return False

    @property
    def _work(self) -> int:
        """About how many numbers one product holds at once."""
        return 4 * self.layout.size

    def _require_dense_fits(self) -> None:
        n = self.layout.size
        require_memory(2 * n * n, self.layout.dtype, f"A dense covariance of {n:,} entries", "Use `mv` or `variance`.")

    def _flat_product(self) -> Callable[[Array], Array]:
        product = self.as_product()
        return lambda vector: ravel(product(self.layout.unravel(vector)))

    def _defines(self, name: str) -> bool:
        return any(name in vars(cls) for cls in itertools.takewhile(lambda c: c is not Covariance, type(self).__mro__))


def require_covariance(candidate: Any, name: str) -> Covariance:
    if not isinstance(candidate, Covariance):
        raise InputError(
            f"{name} must be a Covariance, not {type(candidate).__name__}. "
            "Wrap a matrix in covariances.Dense, or standard deviations in covariances.Diagonal."
        )
    return candidate


def joint_sqrt(parts: Iterable[Covariance]) -> Callable[[Array], list[PyTree]]:
    """Apply each part's L to its own stretch of one control vector."""
    parts = list(parts)
    roots = [part.as_sqrt() for part in parts]
    cuts = list(itertools.accumulate(part.control_size for part in parts))[:-1]
    return lambda control: [root(piece) for root, piece in zip(roots, jnp.split(control, cuts), strict=True)]


class Sum(Covariance):
    """The covariance of a sum of independent errors, also written `a + b`."""

    parts: tuple[Covariance, ...]

    def __init__(self, *parts: Covariance):
        self.parts = tuple(require_covariance(part, "Each term of a sum") for part in parts)

    def as_product(self) -> Function:
        products = [part.as_product() for part in self._terms]
        return lambda state: _total(product(state) for product in products)

    def as_sqrt(self) -> Function:
        roots = joint_sqrt(self._terms)
        return lambda control: _total(roots(control))

    def variance(self) -> PyTree:
        return _total(part.variance() for part in self._terms)

    def to_dense(self) -> Array:
        return _total(part.to_dense() for part in self._terms)

    def is_valid(self) -> Array:
        return every(part.is_valid() for part in self._terms)

    @property
    def has_sqrt(self) -> bool:
        return all(part.has_sqrt for part in self.parts)

    @property
    def control_size(self) -> int:
        return sum(part.control_size for part in self._terms)

    @property
    def _terms(self) -> list[Covariance]:
        return [part._bind(self.layout) for part in self.parts]

    def _own_layout(self) -> Layout | None:
        layouts = [layout for part in self.parts if (layout := part._bound or part._own_layout())]
        return max(layouts, key=lambda layout: sum(map(len, layout.shapes)), default=None)

    def _bind(self, layout: Layout) -> Self:
        return replace(self, parts=tuple(part._bind(layout) for part in self.parts), _bound=layout)

    def _sites(self, indices: Array, weights: Array) -> PyTree | None:
        sites = [part._sites(indices, weights) for part in self._terms]
        return None if any(site is None for site in sites) else sites

    def _between(self, a: PyTree, b: PyTree) -> Array:
        return _total(part._between(x, y) for part, x, y in zip(self._terms, a, b, strict=True))

    def _places(self, sites: PyTree) -> Array | None:
        found = (part._places(own) for part, own in zip(self._terms, sites, strict=True))
        return next((places for places in found if places is not None), None)

    @property
    def _has_exact_sites(self) -> bool:
        return all(part._has_exact_sites for part in self.parts)

    @property
    def _is_pairwise(self) -> bool:
        return self._has_exact_sites and any(part._is_pairwise for part in self.parts)


class Scaled(Covariance):
    """A covariance times a number, also written `factor * covariance`. The factor multiplies variances."""

    covariance: Covariance
    factor: Array

    def __init__(self, covariance: Covariance, factor: ArrayLike):
        self.covariance = require_covariance(covariance, "What is scaled")
        self.factor = as_float(factor, "A covariance's factor")
        if self.factor.ndim:
            raise InputError("A covariance's factor must be one number. For a map of them, use `std` or Mapped.")
        require_not_negative(self.factor, "A covariance's factor")

    def as_product(self) -> Function:
        product = self.covariance.as_product()
        return lambda state: vectors.scale(self._factor, product(state))

    def as_sqrt(self) -> Function:
        root = self.covariance.as_sqrt()
        return lambda control: vectors.scale(safe_sqrt(self._factor), root(control))

    def variance(self) -> PyTree:
        return vectors.scale(self._factor, self.covariance.variance())

    def whitener(self, mask: Array) -> Whitener:
        inner, gain = self.covariance.whitener(mask), self._factor**-0.5
        log_det = inner.log_det + jnp.sum(mask) * jnp.log(self._factor)
        return Whitener(lambda x: gain * inner.apply(x), log_det, None if inner.scale is None else gain * inner.scale)

    def is_valid(self) -> Array:
        return self.covariance.is_valid() & (self.factor >= 0)

    @property
    def has_sqrt(self) -> bool:
        return self.covariance.has_sqrt

    @property
    def control_size(self) -> int:
        return self.covariance.control_size

    @property
    def _factor(self) -> Array:
        return self.factor.astype(self.layout.dtype)

    def _own_layout(self) -> Layout | None:
        return self.covariance._bound or self.covariance._own_layout()

    def _bind(self, layout: Layout) -> Self:
        return replace(self, covariance=self.covariance._bind(layout), _bound=layout)

    def _sites(self, indices: Array, weights: Array) -> PyTree | None:
        return self.covariance._sites(indices, weights)

    def _between(self, a: PyTree, b: PyTree) -> Array:
        return self._factor * self.covariance._between(a, b)

    def _places(self, sites: PyTree) -> Array | None:
        return self.covariance._places(sites)

    @property
    def _has_exact_sites(self) -> bool:
        return self.covariance._has_exact_sites

    @property
    def _is_pairwise(self) -> bool:
        return self.covariance._is_pairwise


def _total(terms: Iterable[PyTree]) -> PyTree:
    return functools.reduce(vectors.add, terms)
