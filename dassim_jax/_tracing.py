"""What tracing tells about a user's function: its hidden arrays, its linearity, and its derivatives."""

import functools
import math
import os
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jaxtyping import PyTree

Function = Callable[[Any], Any]

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def transpose(function: Function, like: PyTree) -> Function:
    """The adjoint of a linear function whose input looks like `like`."""
    adjoint = jax.linear_transpose(function, like)
    return lambda cotangent: adjoint(cotangent)[0]


def self_adjoint(function: Function, vector: PyTree) -> PyTree:
    """Apply a symmetric linear function, which JAX may then transpose whatever loops it has.

    It poses as a linear solver, the only such wrapper that `vmap` supports. What it captures gets no derivative.
    """
    return jax.lax.custom_linear_solve(lambda x: x, vector, lambda _, x: function(x), symmetric=True)


def linearize(function: Function, point: PyTree) -> tuple[PyTree, Function, Function]:
    """A function's value, tangent and adjoint at a point.

    The tangent is the adjoint transposed, which serves a `custom_vjp` too.
    """
    value, pullback = jax.vjp(function, point)

    def adjoint(cotangent: PyTree) -> PyTree:
        return pullback(cotangent)[0]

    return value, lambda direction: transpose(adjoint, value)(direction), adjoint


def stop_gradient(tree: PyTree) -> PyTree:
    """`lax.stop_gradient` for a pytree whose leaves need not be arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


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


def _open(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _jax_source(params: dict[str, Any]) -> str | None:
    """Names a function whose derivative rule is JAX's own, as `relu`'s is. Such a rule captures nothing."""
    if "jvp_jaxpr_fun" not in params:
        return None
    function, rule = _open(params["call_jaxpr"]).debug_info, params["jvp_jaxpr_fun"].debug_info
    own = all((about.func_filename or "").startswith(_JAX_FOLDER) for about in (function, rule))
    return function.func_src_info if own else None


def _describe(jaxpr: Jaxpr, origin: Hashable) -> Iterator[Hashable]:
    """Spell a jaxpr out as values that can be compared."""
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else numbers[atom]

    def setting(value: Any, origin: Hashable) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return tuple(_describe(_open(value), origin)), tuple(map(_Same, getattr(value, "consts", ())))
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


_LINEAR = frozenset(
    """add add_any broadcast_in_dim by_lines complex concatenate conj convert_element_type copy cumsum device_put
    dynamic_slice dynamic_update_slice fft gather imag neg pad real reduce_sum reduce_window_sum reshape rev scatter
    scatter-add select_n sharding_constraint slice split squeeze stack sub tile transpose
    unstack""".split()  # noqa: SIM905
)
_BILINEAR = frozenset(["conv_general_dilated", "dot_general", "mul"])
_CALLS = frozenset(["checkpoint", "jit", "remat2"])


def work(function: Function, like: PyTree) -> float:
    """About how many numbers a function computes. It is infinite where that is not plain to see, as with a loop."""
    return _work(jax.make_jaxpr(function)(like).jaxpr)


def _work(jaxpr: Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name in ("while", "scan", "conv_general_dilated", "custom_linear_solve") or "callback" in name:
            return math.inf
        arrays = equation.invars if name == "dot_general" else equation.outvars
        total += sum(map(_work, inner)) if inner else sum(getattr(array.aval, "size", 0) for array in arrays)
    return total


_CONSTANT, _AFFINE, _OTHER = range(3)


def is_affine(function: Function, like: PyTree) -> bool:
    """Whether a function is provably a linear map plus a constant. When in doubt, it is not."""
    jaxpr = jax.make_jaxpr(function)(like).jaxpr
    return _OTHER not in _dependence(jaxpr, [_AFFINE] * len(jaxpr.invars))


def _dependence(jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
    """How each output depends on the state, given how the inputs do."""
    kinds = dict(zip(jaxpr.invars, inputs, strict=True))

    def look_up(atoms: Any) -> list[int]:
        return [_CONSTANT if isinstance(atom, Literal) else kinds.get(atom, _CONSTANT) for atom in atoms]

    for equation in jaxpr.eqns:
        operands, name = look_up(equation.invars), equation.primitive.name
        if not any(operands):
            continue
        if name in _CALLS:
            results = _dependence(_open(equation.params["jaxpr"]), operands)
        elif name == "cond" and not operands[0]:
            branches = [_dependence(_open(branch), operands[1:]) for branch in equation.params["branches"]]
            results = [max(kinds) for kinds in zip(*branches, strict=True)]
        elif name == "scan" and "num_carry" in equation.params:
            results = _through_scan(equation.params, operands)
        else:
            linear = name in _LINEAR or (name in _BILINEAR and sum(operands) == 1)
            linear |= name == "div" and not operands[1]
            rounds = any(not jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)  # type: ignore
            results = [max(operands) if linear and not rounds else _OTHER] * len(equation.outvars)
        kinds.update(zip(equation.outvars, results, strict=True))
    return look_up(jaxpr.outvars)


def _through_scan(params: dict[str, Any], inputs: list[int]) -> list[int]:
    """What is carried depends on the state as it does after any number of steps."""
    carried = slice(params["num_consts"], params["num_consts"] + params["num_carry"])
    while True:
        outputs = _dependence(_open(params["jaxpr"]), inputs)
        merged = list(map(max, inputs[carried], outputs))
        if merged == inputs[carried]:
            return merged + outputs[len(merged) :]
        inputs = [*inputs[: carried.start], *merged, *inputs[carried.stop :]]
