"""What a function's traced program shows: whether it is linear, whether it acts entry by entry, and its cost."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import PyTree

from dassim_jax._derivatives import Function
from dassim_jax._tracing import opened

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
        if name in ("while", "scan", "conv_general_dilated", "custom_linear_solve", "near_sum") or "callback" in name:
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
            results = _dependence(opened(equation.params["jaxpr"]), operands)
        elif name == "cond" and not operands[0]:
            branches = [_dependence(opened(branch), operands[1:]) for branch in equation.params["branches"]]
            results = [max(kinds) for kinds in zip(*branches, strict=True)]
        elif name == "scan":
            results = _through_scan(equation, operands)
        else:
            linear = name in _LINEAR or (name in _BILINEAR and sum(operands) == 1)
            linear |= name == "div" and not operands[1]
            rounds = any(not jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)  # type: ignore
            results = [max(operands) if linear and not rounds else _OTHER] * len(equation.outvars)
        kinds.update(zip(equation.outvars, results, strict=True))
    return look_up(jaxpr.outvars)


def _through_scan(equation: JaxprEqn, inputs: list[int]) -> list[int]:
    """What is carried depends on the state as it does after any number of steps."""
    body = opened(equation.params["jaxpr"])
    # A scan takes constants, the carry and stacked inputs, and returns the carry and stacked outputs. Where JAX notes
    # their numbers differs between its versions, but the stacked ones always have one axis more outside than inside.
    end = _count_unstacked(equation.invars, body.invars)
    carried = slice(end - _count_unstacked(equation.outvars, body.outvars), end)
    while True:
        outputs = _dependence(body, inputs)
        merged = list(map(max, inputs[carried], outputs))
        if merged == inputs[carried]:
            return merged + outputs[len(merged) :]
        inputs = [*inputs[: carried.start], *merged, *inputs[carried.stop :]]


def _count_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    ranks = [[len(getattr(atom.aval, "shape", ())) for atom in atoms] for atoms in (outside, inside)]
    return sum(outer == inner for outer, inner in zip(*ranks, strict=True))


_ENTRYWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt clamp convert_element_type copy cos cosh div eq erf
    erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or
    pow rsqrt select_n sign sin sinh sqrt square sub tan tanh""".split()  # noqa: SIM905
)

_MIXED = -1
"""Marks an array whose entries depend on the argument in some other way than each on its own entry."""


def entrywise_sources(function: Function, like: PyTree) -> list[int] | None:
    """For each array that a function returns, the array of its argument that it is computed from, entry by entry.

    Arrays are numbered as in `jax.tree.leaves`. The result is None unless the function provably acts in that way.
    """
    jaxpr = jax.make_jaxpr(lambda x: function(x))(like).jaxpr
    sources = _sources(jaxpr, list(range(len(jaxpr.invars))))
    known = [source for source in sources if source is not None and source != _MIXED]
    return known if len(known) == len(sources) else None


def _sources(jaxpr: Jaxpr, inputs: Sequence[int | None]) -> list[int | None]:
    """The source of each output, given those of the inputs. A constant has None."""
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def look_up(atom: Any) -> int | None:
        return None if isinstance(atom, Literal) else found.get(atom)

    for equation in jaxpr.eqns:
        varying = [atom for atom in equation.invars if look_up(atom) is not None]
        if not varying:
            continue
        name = equation.primitive.name
        if name in _CALLS or name == "custom_jvp_call":
            (inner,) = jaxprs_in_params(equation.params)
            results = _sources(inner, [look_up(atom) for atom in equation.invars])
        else:
            shapes = {getattr(atom.aval, "shape", None) for atom in [*varying, *equation.outvars]}
            sources = {look_up(atom) for atom in varying}
            is_entrywise = name in _ENTRYWISE and len(shapes) == 1 and len(sources) == 1
            results = [sources.pop() if is_entrywise else _MIXED] * len(equation.outvars)
        found.update(zip(equation.outvars, results, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]
