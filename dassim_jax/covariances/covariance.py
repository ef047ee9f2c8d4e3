"""The interface of a covariance, and its arithmetic: `a + b` is a `Sum`, and `factor * a` is `Scaled`."""

import enum
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import all_finite, every, is_traced, replace, safe_sqrt
from dassim_jax._blocks import map_basis
from dassim_jax._derivatives import Function, transpose
from dassim_jax._extensible import Extensible
from dassim_jax._inputs import as_float, as_float_tree, require_key, require_memory, require_not_negative
from dassim_jax._layout import Layout, ravel
from dassim_jax._storable import Storable
from dassim_jax.covariances.factors import Whitener, dense_whitener, matrix_map, square_root
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.covariances.pointwise import Pointwise, cross_block, cross_product, state_features
from dassim_jax.covariances.pointwise_forms import ScaledForm, SumForm
from dassim_jax.covariances.shortcut import Shortcut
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


class Covariance(Extensible):
    """A covariance B = LLᵀ of a state, applied without being stored.

    To add one, subclass this and define `sqrt`, `mv`, or both. If the control vector's size is not the
    state's, define `control_size` too. If they need tables that are costly to build, define `as_sqrt` and
    `as_product` in their place: methods call those once, outside their loops. If B can be evaluated between
    two places, subclass `covariances.Pointwise` too, which gives it the fast paths of the built-in kernels.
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
        if isinstance(self, Pointwise):
            entries = state_features(self, layout)
            return layout.unravel(self.between(entries, entries).astype(layout.dtype))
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
        if isinstance(self, Pointwise) and self._is_pairwise:
            entries = state_features(self, self._layout)
            return cross_block(self, entries, entries).astype(self._layout.dtype)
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
        if isinstance(self, Pointwise) and not self.has_sqrt:
            layout = self._layout
            entries = state_features(self, layout)
            return lambda state: layout.cast(layout.unravel(cross_product(self, entries, entries, ravel(state))))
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
    def _known_layout(self) -> Layout | None:
        """The layout that it is bound to, or else the one that its parameters imply, if they do."""
        return self._bound or self._own_layout()

    @property
    def _layout(self) -> Layout:
        """The state's structure, shapes and precision."""
        layout = self._known_layout
        if layout is None:
            raise InputError(f"This {type(self).__name__} has no shape yet. Give it one with `.bind(state)`.")
        return layout

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum(self, other)

    def __mul__(self, factor: ArrayLike) -> "Covariance":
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
        if self._defines("variance") or isinstance(self, Pointwise):
            return VarianceKind.FORMULA
        return VarianceKind.PROBES

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        """See `pointwise_form`."""
        return self if isinstance(self, Pointwise) else None

    def _made_for(self) -> Iterator[MadeFor]:
        """The places and units of each part whose entries are those of the state, as far as it knows them."""
        yield from ()

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        """A shortcut for an interpolation H, if there is one."""
        return None

    @property
    def _is_pairwise(self) -> bool:
        """Whether a product visits every pair of entries, so that evaluating only those that matter is cheaper."""
        has_own_product = self.has_sqrt or self._defines("mv") or self._defines("as_product")
        return isinstance(self, Pointwise) and not has_own_product

    @property
    def _takes_cpu_options(self) -> bool:
        """Whether programs with this covariance gain by `CPU_OPTIONS`."""
        return self._is_pairwise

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


def pointwise_form(covariance: Covariance | None, *, approximate: bool = False) -> Pointwise | None:
    """How a bound covariance is evaluated between places, or None if it cannot be.

    Args:
        covariance: Any covariance, also one that is made of others.
        approximate: Accept a rough surrogate, which is good enough only for a preconditioner.
    """
    return None if covariance is None else covariance._pointwise(approximate)


def exact_form(covariance: Covariance | None) -> Pointwise | None:
    """The `pointwise_form`, if it gives the very entries of the matrix that products use."""
    form = pointwise_form(covariance)
    return form if form is not None and form._is_exact else None


def require_covariance(candidate: Any, name: str) -> Covariance:
    """The candidate, or an error that says how to make a covariance of it."""
    if not isinstance(candidate, Covariance):
        remedy = "Wrap a matrix in covariances.Dense, or standard deviations in covariances.Diagonal."
        if isinstance(candidate, Kernel):
            remedy = "Put a kernel on a grid with covariances.Stationary, Pairwise or Spherical."
        elif isinstance(candidate, Pointwise):
            remedy = "Subclass both, as in `class Mine(dassim.Covariance, dassim.covariances.Pointwise)`."
        elif isinstance(candidate, dict | list | tuple) and any(
            isinstance(x, Covariance) for x in jax.tree.leaves(candidate, lambda x: isinstance(x, Covariance))
        ):
            remedy = "Wrap one for each variable in covariances.Blocks."
        raise InputError(f"{name} must be a Covariance, not {type(candidate).__name__}. {remedy}")
    return candidate


class Composite(Covariance):
    """Its control vector is those of the covariances among its fields, one after the other."""

    def is_valid(self) -> Array:
        return every(part.is_valid() for part in self._parts)

    def coarsened(self, factor: float) -> Self:
        return self._map_parts(lambda part: part.coarsened(factor))

    @property
    def has_sqrt(self) -> bool:
        return all(part.has_sqrt for part in self._parts)

    @property
    def control_size(self) -> int:
        return sum(part.control_size for part in self._parts)

    @property
    def _parts(self) -> list[Covariance]:
        return list(filter(self._is_part, jax.tree.leaves(self, is_leaf=self._is_part)))

    def _is_part(self, node: object) -> bool:
        return node is not self and isinstance(node, Covariance)

    def _map_parts(self, function: Callable[[Covariance], Covariance]) -> Self:
        return jax.tree.map(lambda x: function(x) if self._is_part(x) else x, self, is_leaf=self._is_part)

    def _leaves(self) -> Iterator[Covariance]:
        return (leaf for part in self._parts for leaf in part._leaves())

    def _divide(self, control: Array) -> list[Array]:
        return jnp.split(control, list(itertools.accumulate(part.control_size for part in self._parts))[:-1])

    def _roots(self) -> Callable[[Array], list[PyTree]]:
        """Apply each part's L to its own stretch of the control vector."""
        roots = [part.as_sqrt() for part in self._parts]
        return lambda control: [root(piece) for root, piece in zip(roots, self._divide(control), strict=True)]

    def _refine(self, fine: Covariance, control: Array) -> Array:
        assert isinstance(fine, Composite)
        parts = zip(self._parts, fine._parts, self._divide(control), strict=True)
        return jnp.concatenate([part._refine(other, piece) for part, other, piece in parts])


class Combination(Composite):
    """Each entry is a sum of the parts' entries, so whatever can be had of all the parts can be had of the whole."""

    def _made_for(self) -> Iterator[MadeFor]:
        for part in self._parts:
            yield from part._made_for()

    def _forms_of_parts(self, approximate: bool) -> tuple[Pointwise, ...] | None:
        """The pointwise form of each part, if all have one."""
        forms = [part._pointwise(approximate) for part in self._parts]
        known = tuple(form for form in forms if form is not None)
        return known if len(known) == len(forms) else None

    @property
    def _variance_kind(self) -> VarianceKind:
        return max(part._variance_kind for part in self._parts)

    @property
    def _is_pairwise(self) -> bool:
        return any(part._is_pairwise for part in self._parts) and exact_form(self) is not None

    @property
    def _takes_cpu_options(self) -> bool:
        return self._is_pairwise or all(part._takes_cpu_options for part in self._parts)


class Sum(Combination, Storable):
    """The covariance of a sum of independent errors, also written `a + b`."""

    parts: tuple[Covariance, ...]

    def __init__(self, *parts: Covariance):
        self.parts = tuple(require_covariance(part, "Each term of a sum") for part in parts)

    def as_product(self) -> Function:
        products = [part.as_product() for part in self._parts]
        return lambda state: _total(product(state) for product in products)

    def as_sqrt(self) -> Function:
        roots = self._roots()
        return lambda control: _total(roots(control))

    def variance(self) -> PyTree:
        return _total(part.variance() for part in self._parts)

    def to_dense(self) -> Array:
        return _total(part.to_dense() for part in self._parts)

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Sum":
        return cls(*arguments["parts"])

    @property
    def _is_stored(self) -> bool:
        return all(part._is_stored for part in self.parts)

    @property
    def _parts(self) -> list[Covariance]:
        layout = self._known_layout
        return [part._bind(layout) if layout else part for part in self.parts]

    def _own_layout(self) -> Layout | None:
        layouts = [layout for part in self.parts if (layout := part._known_layout)]
        return max(layouts, key=lambda layout: sum(map(len, layout.shapes)), default=None)

    def _bind(self, layout: Layout) -> Self:
        return replace(self, parts=tuple(part._bind(layout) for part in self.parts), _bound=layout)

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        forms = self._forms_of_parts(approximate)
        return None if forms is None else SumForm(forms)

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        return Shortcut.total([part._interpolated(stencil) for part in self._parts])


class Scaled(Combination, Storable):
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

    def to_dense(self) -> Array:
        return self._factor * self.covariance.to_dense()

    def _whitener(self, mask: Array) -> Whitener:
        inner, gain = self.covariance._whitener(mask), self._factor**-0.5
        log_det = inner.log_det + jnp.sum(mask) * jnp.log(self._factor)
        return Whitener(lambda x: gain * inner.apply(x), log_det, None if inner.scale is None else gain * inner.scale)

    def is_valid(self) -> Array:
        return self.covariance.is_valid() & (self.factor >= 0)

    @property
    def _is_stored(self) -> bool:
        return self.covariance._is_stored

    @property
    def _factor(self) -> Array:
        return self.factor.astype(self._layout.dtype)

    def _own_layout(self) -> Layout | None:
        return self.covariance._known_layout

    def _bind(self, layout: Layout) -> Self:
        return replace(self, covariance=self.covariance._bind(layout), _bound=layout)

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        form = self.covariance._pointwise(approximate)
        return None if form is None else ScaledForm(form, self._factor)

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        return self.covariance._interpolated(stencil._replace(weights=safe_sqrt(self._factor) * stencil.weights))


def _total(terms: Iterable[PyTree]) -> PyTree:
    return functools.reduce(vectors.add, terms)
