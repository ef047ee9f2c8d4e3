"""Checks of the covariances that users define, so that a slip is reported where it was made."""

import jax

from dassim_jax._derivatives import transpose
from dassim_jax._layout import Layout
from dassim_jax._tracing import is_own, tracing
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.errors import InputError


def check_definitions(covariance: Covariance) -> None:
    """Trace the `sqrt` and `mv` of each part of a bound covariance that this package does not define."""
    for part in covariance._leaves():
        if not is_own(part):
            _check(part)


def _check(part: Covariance) -> None:
    name, layout = type(part).__name__, part._layout
    has_product = part._defines("mv") or part._defines("as_product")
    if has_product:
        with tracing(f"{name}.mv"):
            _require_state(jax.eval_shape(lambda x: part.as_product()(x), layout.abstract), layout, f"{name}.mv")
    if not part.has_sqrt:
        return
    control = jax.ShapeDtypeStruct((part.control_size,), layout.dtype)
    with tracing(f"{name}.sqrt", on=f"a flat control vector of shape {control.shape}, which `control_size` sets"):
        _require_state(jax.eval_shape(lambda w: part.as_sqrt()(w), control), layout, f"{name}.sqrt")
    if not has_product:
        try:
            jax.eval_shape(lambda x: transpose(part.as_sqrt(), control)(x), layout.abstract)
        except (AssertionError, NotImplementedError) as error:
            raise InputError(
                f"{name}.sqrt must be linear in the control vector. Give a nonlinear map as Problem(transform=...)."
            ) from error


def _require_state(returned: object, layout: Layout, name: str) -> None:
    if not Layout.of(returned).matches(layout):
        raise InputError(f"{name} returns shape {Layout.of(returned)}. Make it return the state's, {layout}.")
