"""The loops of a program that is lowered for CUDA, read from its StableHLO. No such device is needed."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.interpreters.mlir import ir, make_ir_context

ITERATIONS = [
    "solvers/",
    "methods/accuracy.py",
    "methods/corrections.py:Corrections.solve",
    "neighbors/earlier.py",
    "grids/curvilinear.py:Curvilinear._locate",
]
"""Where loops are an algorithm's own steps, each of which needs the one before. Any other loop counts as one over
blocks. An entry is the start of a `file:function` in the package."""

ITERATING_FUNCTIONS = ["searchsorted", "last_given_others"]
"""Jitted functions whose loops are their own steps. Their names last where a derivative loses a place in the source."""


class Nest(NamedTuple):
    """A loop over blocks, with those that it lies in."""

    passes: int = 1
    """The product of the lengths that are known when the program is compiled."""
    depends_on_data: bool = False
    """Whether a further loop has a length that is known only when the program runs."""
    source: str = ""
    """Where the innermost loop is written, and what called that."""

    def __str__(self) -> str:
        if self.depends_on_data:
            return f"{self.passes:,} × data"
        return f"{self.passes:,}"


def lowered_for_cuda(function: Callable[..., Any], *arguments: Any) -> str:
    """The function's StableHLO, with the place in the source that each operation comes from."""
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def block_loops(program: str) -> list[Nest]:
    """Each innermost loop over blocks. One inside a solver's iterations is listed once, as for one iteration."""
    with make_ir_context():
        module = ir.Module.parse(program)
        functions = {ir.StringAttr(x.attributes["sym_name"]).value: x for x in module.body.operations}
        return list(_nests(functions["main"], functions, Nest()))


def _nests(operation: ir.OpView, functions: dict[str, ir.OpView], around: Nest) -> Iterator[Nest]:
    for inner in _children(operation):
        name = inner.operation.name
        if name == "func.call":
            callee = ir.FlatSymbolRefAttr(inner.attributes["callee"]).value
            if not any(word in callee for word in ITERATING_FUNCTIONS):
                yield from _nests(functions[callee], functions, around)
        elif name == "stablehlo.while" and not _frames(inner)[0].startswith(tuple(ITERATIONS)):
            nest = _within(around, inner)
            yield from list(_nests(inner, functions, nest)) or [nest]
        else:
            yield from _nests(inner, functions, around)


def _children(operation: ir.OpView) -> list[ir.OpView]:
    return [inner for region in operation.regions for block in region.blocks for inner in block.operations]


def _within(around: Nest, loop: ir.OpView) -> Nest:
    length = _length(loop)
    source = ", from ".join(_frames(loop)[:2])
    if length is None:
        return Nest(around.passes, True, source)
    return Nest(around.passes * length, around.depends_on_data, source)


def _length(loop: ir.OpView) -> int | None:
    """The length of a `scan`, whose whole condition compares its counter with a constant. None for other loops."""
    condition = [x for x in loop.regions[0].blocks[0].operations if x.operation.name != "stablehlo.constant"]
    if [x.operation.name for x in condition] != ["stablehlo.compare", "stablehlo.return"]:
        return None
    limit = condition[0].operands[1].owner
    if isinstance(limit, ir.Block) or limit.operation.name != "stablehlo.constant":
        return None
    length = limit.attributes["value"]
    if not isinstance(length, ir.DenseIntElementsAttr):
        return None
    return int(length[0])


def _frames(operation: ir.OpView) -> list[str]:
    """Each `file:function` of the package on the way to this operation, the innermost first."""
    frames = re.findall(r'"([^"]+)"\("[^"]*dassim_jax/([^"]+)"', str(operation.location))
    return [f"{file}:{function}" for function, file in frames] or ["a derivative or another library"]
