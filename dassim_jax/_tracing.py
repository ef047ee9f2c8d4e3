"""A user's function as a pytree whose leaves are the arrays that it captures."""

import contextlib
import functools
import os
from collections.abc import Hashable, Iterator
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.errors import ConcretizationTypeError, TracerArrayConversionError, TracerIntegerConversionError
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from dassim_jax._derivatives import Function
from dassim_jax.errors import InputError

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

_REMEDIES = {
    "__init__()": "Give an instance in place of the class",
    "required positional argument": "Bind its other arguments with a lambda",
    "immutable": "Write x = x.at[i].set(y) in place of x[i] = y",
}


def as_pytree(function: Function) -> Function:
    """Make a plain function a pytree with no leaves, so that whatever holds it can pass through `jax.jit`."""
    return _Static(_Same(function)) if jax.tree_util.all_leaves([function]) else function


class _Static(eqx.Module):
    function: "_Same" = eqx.field(static=True)

    def __call__(self, *arguments: Any, **named: Any) -> PyTree:
        return self.function.value(*arguments, **named)


class Lifted(eqx.Module):
    """A traced function whose captured arrays have become leaves.

    Two closures that do the same arithmetic on different arrays then share one compiled program, and
    those arrays are arguments that derivatives reach, not constants.
    """

    constants: list[Any]
    program: "_Program" = eqx.field(static=True)

    def __init__(self, function: Function, like: PyTree):
        # A fresh lambda gets past JAX's cache of traces, which would miss a changed global.
        with jax.default_matmul_precision("highest"):
            traced, output = jax.make_jaxpr(lambda x: function(x), return_shape=True)(like)
        self.constants = [jnp.asarray(constant) for constant in traced.consts]
        self.program = _Program(traced.jaxpr, jax.tree.structure(output), function)

    def __call__(self, argument: PyTree) -> PyTree:
        outputs = eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(argument))
        return self.program.output.unflatten(outputs)


class _Program:
    """A jaxpr that compares equal to any other that computes the same thing."""

    def __init__(self, jaxpr: Jaxpr, output: Any, source: Function):
        self.jaxpr, self.output = jaxpr, output
        # Derivative rules and callbacks cannot be compared, so the function they came from stands in.
        leaves, structure = jax.tree.flatten(source)
        origin = structure, tuple(_Same(leaf) for leaf in leaves if not eqx.is_array(leaf))
        self._key = output, tuple(_describe(jaxpr, origin))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"{self.jaxpr} {self.output}"


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __repr__(self) -> str:
        return repr(self.value)


def opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _jax_source(params: dict[str, Any]) -> str | None:
    """Names a function whose derivative rule is JAX's own, as `relu`'s is. Such a rule captures nothing."""
    if "jvp_jaxpr_fun" not in params:
        return None
    function, rule = opened(params["call_jaxpr"]).debug_info, params["jvp_jaxpr_fun"].debug_info
    own = all((about.func_filename or "").startswith(_JAX_FOLDER) for about in (function, rule))
    return function.func_src_info if own else None


def _describe(jaxpr: Jaxpr, origin: Hashable) -> Iterator[Hashable]:
    """Spell a jaxpr out as values that can be compared."""
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else numbers[atom]

    def setting(value: Any, origin: Hashable) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return tuple(_describe(opened(value), origin)), tuple(map(_Same, getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return tuple(setting(item, origin) for item in value)
        if isinstance(value, FunctionType | functools.partial) or hasattr(value, "call_wrapped"):
            return origin
        return value if isinstance(value, Hashable) else _Same(value)

    yield tuple(variable.aval for variable in numbers)
    for equation in jaxpr.eqns:
        source = _jax_source(equation.params) or origin
        settings = tuple((name, setting(value, source)) for name, value in equation.params.items())
        yield equation.primitive, tuple(map(operand, equation.invars)), settings
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    yield tuple(map(operand, jaxpr.outvars))


@contextlib.contextmanager
def tracing(what: str, on: str = "a state shaped like the background") -> Iterator[None]:
    """Explain the usual ways in which a user's function fails on an abstract argument."""
    try:
        yield
    except (TracerArrayConversionError, TracerIntegerConversionError, ConcretizationTypeError) as error:
        raise InputError(
            f"{what} cannot be traced by JAX. Write it with jax.numpy in place of numpy or math, wrap a NumPy "
            "array that the state indexes in jnp.asarray, and use jnp.where in place of `if`."
        ) from error
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        remedy = next((text for sign, text in _REMEDIES.items() if sign in str(error)), "Make them agree")
        raise InputError(f"{what} fails on {on}. {remedy}: {error!r}") from error


def is_own(module: object) -> bool:
    """Whether this package defines its class."""
    return type(module).__module__.startswith("dassim_jax.")
