"""Operators each of whose values is a weighted sum of a few entries of the state.

Methods look inside those. The entries tell where each observation is, and which parts of B matter to it.
"""

import abc
import math
from collections.abc import Hashable
from typing import TypeGuard

import equinox as eqx
from jaxtyping import Array, PyTree

from dassim_jax._layout import Layout
from dassim_jax._tracing import is_own
from dassim_jax.grids.stencil import Stencil
from dassim_jax.grids.variables import pick


class RowWise(eqx.Module):
    """An operator for which one more row in its arrays is one more observation, so that it can be padded."""

    @abc.abstractmethod
    def __call__(self, state: PyTree) -> Array:
        """The predicted value of each observation."""


class LocalOperator(RowWise):
    """An operator that can give its weighted sums as a stencil."""

    @abc.abstractmethod
    def _stencil_in(self, layout: Layout) -> Stencil | None:
        """The sums over the flattened state of this layout, or None if they depend on the state's values."""

    @abc.abstractmethod
    def _earlier_neighbors(self) -> Array:
        """See `neighbors_of`."""


def is_row_wise(operator: object) -> bool:
    """Whether an operator can be padded. A user's subclass may hold other arrays, or compute something else."""
    return isinstance(operator, RowWise) and is_own(operator)


def is_local(operator: object) -> TypeGuard[LocalOperator]:
    """Whether methods may trust an operator's stencil."""
    return isinstance(operator, LocalOperator) and is_row_wise(operator)


def stencil_of(operator: object, layout: Layout) -> Stencil | None:
    """An operator's sums over the flattened state, in its precision. Points outside the grid have no weight."""
    stencil = operator._stencil_in(layout) if is_local(operator) else None
    if stencil is None:
        return None
    return Stencil(stencil.indices, stencil.weights.astype(layout.dtype))


def neighbors_of(operator: object) -> Array:
    """(m, k) indices of nearby earlier observations of a local operator, which the preconditioner ties together."""
    assert isinstance(operator, LocalOperator)
    return operator._earlier_neighbors()


def place_in_state(layout: Layout, variable: Hashable | None) -> tuple[int, tuple[int, ...]]:
    """Where a variable starts in the flattened state, and its shape."""
    numbers = layout.treedef.unflatten(range(len(layout.shapes)))
    number = pick(numbers, variable)
    start = sum(math.prod(shape) for shape in layout.shapes[:number])
    return start, layout.shapes[number]
