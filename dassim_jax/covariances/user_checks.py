"""Checks of the covariances that users define, so that a slip is reported where it was made."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np

from dassim_jax._arrays import is_traced
from dassim_jax._derivatives import transpose
from dassim_jax._layout import Layout, ravel
from dassim_jax._tracing import is_own, tracing
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.errors import InputError, warn
from dassim_jax.solvers import vectors

_TOLERANCE = 0.02
"""A share of the product's size. It lets approximations pass."""

_sound: weakref.WeakKeyDictionary[type, Layout] = weakref.WeakKeyDictionary()
"""The classes whose values have passed, and for which state. That takes a few products, so it is not repeated."""


def check_definitions(covariance: Covariance) -> None:
    """Trace the `sqrt` and `mv` of each part of a bound covariance that this package does not define."""
    for part in covariance._leaves():
        if not is_own(part):
            _check_shapes(part)
            if _sound.get(type(part)) != part._layout and not is_traced(part):
                _check_values(part)


def _has_product(part: Covariance) -> bool:
    return part._defines("mv") or part._defines("as_product")


def _check_shapes(part: Covariance) -> None:
    name, layout = type(part).__name__, part._layout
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
    if is_traced(faults):
        return
    if found := [fault for fault, is_found in faults.items() if is_found]:
        warn(f"{name}.{found[0]}.")
    else:
        _sound[type(part)] = layout


def _require_state(returned: object, layout: Layout, name: str) -> None:
    if not Layout.of(returned).matches(layout):
        raise InputError(f"{name} returns shape {Layout.of(returned)}. Make it return the state's, {layout}.")
