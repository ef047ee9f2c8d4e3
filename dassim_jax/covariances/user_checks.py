"""Checks of the covariances that users define, so that a slip is reported where it was made."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._derivatives import transpose
from dassim_jax._layout import Layout, ravel
from dassim_jax._tracing import is_own, tracing
from dassim_jax.covariances.covariance import Covariance, exact_form
from dassim_jax.covariances.pointwise import Pointwise, cross_block, entry_features, state_features
from dassim_jax.errors import InputError, warn
from dassim_jax.grids.stencil import Stencil
from dassim_jax.solvers import vectors

_TOLERANCE = 0.02
"""A share of the product's size. It lets approximations pass."""

_sound: weakref.WeakKeyDictionary[type, Layout] = weakref.WeakKeyDictionary()
"""The classes whose values have passed, and for which state. That takes a few products, so it is not repeated."""


def check_definitions(covariance: Covariance) -> None:
    """Trace the `sqrt`, `mv` and `between` of each part of a bound covariance that this package does not define."""
    for part in covariance._leaves():
        if not is_own(part):
            _check_shapes(part)
            if _sound.get(type(part)) != part._layout and not is_traced(part):
                _check_values(part)


def _has_product(part: Covariance) -> bool:
    return part._defines("mv") or part._defines("as_product")


def _check_shapes(part: Covariance) -> None:
    name, layout = type(part).__name__, part._layout
    if isinstance(part, Pointwise):
        _check_pointwise_shapes(part, layout)
    if _has_product(part):
        with tracing(f"{name}.mv"):
            _require_state(jax.eval_shape(lambda x: part.as_product()(x), layout.abstract), layout, f"{name}.mv")
    if not part.has_sqrt:
        return
    control = jax.ShapeDtypeStruct((part.control_size,), layout.dtype)
    with tracing(f"{name}.sqrt", on=f"a flat control vector of shape {control.shape}, which `control_size` sets"):
        _require_state(jax.eval_shape(lambda w: part.as_sqrt()(w), control), layout, f"{name}.sqrt")
    if not _has_product(part) and not _has_adjoint(part):
        raise InputError(
            f"{name}.sqrt must be linear in the control vector. Give a nonlinear map as Problem(transform=...)."
        )


def _check_pointwise_shapes(part: Pointwise, layout: Layout) -> None:
    """The sizes 5, 7 and 11 are unlike each other and unlike any number of dimensions, so no slip broadcasts."""
    name = type(part).__name__

    def places(*shape: int) -> PyTree:
        return part.features(Stencil(jnp.zeros((*shape, 4), "int32"), jnp.full((*shape, 4), 0.25, layout.dtype)))

    with tracing(f"{name}.features", on="a stencil of 5 × 7 places"):
        features = jax.tree.leaves(jax.eval_shape(lambda: places(5, 7)))
    if not features or any(feature.shape[:2] != (5, 7) for feature in features):
        raise InputError(
            f"{name}.features returns shapes {[feature.shape for feature in features]} for 5 × 7 places. Start every "
            "array with the places' axes, as stencil.apply(flat_map) does. Keep what all places share in `between`."
        )
    with tracing(f"{name}.between", on="the features of 5 × 1 and of 11 places"):
        block = jax.eval_shape(lambda: cross_block(part, places(5), places(11)))
    if getattr(block, "shape", None) != (5, 11):
        raise InputError(
            f"{name}.between returns shape {Layout.of(block)} for 5 × 1 and 11 places. Let the two broadcast to "
            "(5, 11), and sum over a feature's own axis with axis=-1."
        )
    with tracing(f"{name}.coordinates", on="the features of 11 places"):
        coordinates = jax.eval_shape(lambda: part.coordinates(places(11)))
    if coordinates is not None and getattr(coordinates, "shape", ())[:-1] != (11,):
        raise InputError(
            f"{name}.coordinates returns shape {Layout.of(coordinates)} for 11 places. Give (11, dimensions), as "
            "from jnp.stack(positions, axis=-1)."
        )


def _pointwise_faults(part: Covariance) -> dict[str, Array]:
    """Compare `between` with itself, transposed, and with the product, on a few columns of B."""
    assert isinstance(part, Pointwise)
    layout = part._layout
    chosen = jnp.asarray(np.random.default_rng(0).choice(layout.size, min(layout.size, 4), replace=False))
    everywhere = state_features(part, layout)
    some = entry_features(part, chosen, layout.dtype)
    columns = cross_block(part, everywhere, some)
    allowed = _TOLERANCE * vectors.norm(columns)
    faults = {
        "between must be symmetric in a and b": vectors.norm(columns - cross_block(part, some, everywhere).T) > allowed
    }
    if exact_form(part) is not None and not part._is_pairwise:
        product = part._flat_product()(jnp.zeros(layout.size, layout.dtype).at[chosen].set(1))
        faults["between differs from the matrix that its mv or sqrt applies. Make them agree"] = (
            vectors.norm(columns.sum(axis=1) - product) > allowed
        )
    return faults


def _has_adjoint(part: Covariance) -> bool:
    control = jax.ShapeDtypeStruct((part.control_size,), part._layout.dtype)
    try:
        jax.eval_shape(lambda x: transpose(part.as_sqrt(), control)(x), part._layout.abstract)
    except (AssertionError, NotImplementedError, RuntimeError, ValueError):
        return False
    return True


def _check_values(part: Covariance) -> None:
    """Warn of what would let the methods converge to different answers."""
    name, layout, faults = type(part).__name__, part._layout, {}
    u, v = jnp.asarray(np.random.default_rng(0).normal(size=(2, layout.size)), layout.dtype)
    zero = jnp.zeros(part.control_size, layout.dtype)
    if part.has_sqrt:
        faults["sqrt must be linear, but is not 0 at 0. Put a mean into the background"] = jnp.any(
            jnp.abs(ravel(part.as_sqrt()(zero))) > 0
        )
    if _has_product(part):
        bu, bv = map(part._flat_product(), (u, v))
        allowed = _TOLERANCE * vectors.norm(bv)
        asymmetry = jnp.abs(vectors.dot(u, bv) - vectors.dot(v, bu))
        faults["mv must be linear and symmetric, as s * (C @ (s * x)) is"] = asymmetry > allowed
        if part.has_sqrt and _has_adjoint(part):
            root = part.as_sqrt()
            squared = ravel(root(transpose(root, zero)(layout.unravel(v))))
            faults["mv differs from L Lᵀ, where L is its sqrt. Define only one, or make them agree"] = (
                vectors.norm(squared - bv) > allowed
            )
    if isinstance(part, Pointwise):
        faults |= _pointwise_faults(part)
    if is_traced(faults):
        return
    if found := [fault for fault, is_found in faults.items() if is_found]:
        warn(f"{name}.{found[0]}.")
    else:
        _sound[type(part)] = layout


def _require_state(returned: object, layout: Layout, name: str) -> None:
    if not Layout.of(returned).matches(layout):
        raise InputError(f"{name} returns shape {Layout.of(returned)}. Make it return the state's, {layout}.")
