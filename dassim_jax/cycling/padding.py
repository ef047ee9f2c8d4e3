"""Observations that change in number and place, brought to one shape so that one compiled step serves every time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced, row
from dassim_jax._derivatives import Function
from dassim_jax._layout import Layout, ravel
from dassim_jax._tracing import Lifted
from dassim_jax.covariances import Dense, Diagonal
from dassim_jax.errors import InputError
from dassim_jax.grids.local import is_row_wise
from dassim_jax.observations import Observations
from dassim_jax.operators.matrix import Matrix


def as_one_shape(
    times: Sequence[Observations | None], state: PyTree
) -> tuple[Callable[[PyTree], Observations], PyTree]:
    """One type of observation, as a function and its inputs for each time. Values are flattened and padded with NaN."""
    present = [group is not None and group.size > 0 for group in times]
    filler = times[present.index(True)]
    groups: list[Any] = [group if kept else filler for group, kept in zip(times, present, strict=True)]
    if len({jax.tree.structure(group.loss) for group in groups}) > 1:
        raise InputError("A type of observation changes its loss in time. Give each loss its own place in the tuples.")
    xp, size = jnp if is_traced(groups) else np, max(group.size for group in groups)

    def flat(tree: PyTree, layout: Layout, fill: float) -> Any:
        leaves = jax.tree.leaves(tree)
        if len(leaves) != len(layout.shapes):
            leaves = jax.tree.leaves(layout.broadcast(tree, "std"))
        parts = [
            xp.broadcast_to(xp.asarray(leaf), shape).ravel() for leaf, shape in zip(leaves, layout.shapes, strict=True)
        ]
        return xp.pad(xp.concatenate(parts), (0, size - layout.size), constant_values=fill)

    def values_of(group: Observations, kept: bool) -> Any:
        used = kept if group.mask is None else xp.pad(xp.asarray(group.mask), (0, size - group.size)) & kept
        return xp.where(used, flat(group.values, Layout.of(group.values), np.nan), np.nan)

    if all(type(group.covariance) is Diagonal for group in groups):
        errors = [flat(group.covariance.std, Layout.of(group.values), 1) for group in groups]
    else:
        errors = [_padded_matrix(group.covariance.to_dense(), size) for group in groups]
    build, operators = _operators(groups, state, size)
    shared, varying = _stacked([(errors[k], group.loss) for k, group in enumerate(groups)])
    inputs = xp.stack(list(map(values_of, groups, present))), operators, varying
    return _Assembled(build, shared, groups[0].name), inputs


class _Assembled(eqx.Module):
    operator: Callable[[PyTree], Function]
    shared: PyTree
    name: str | None = eqx.field(static=True)

    def __call__(self, inputs: PyTree) -> Observations:
        values, operator, varying = inputs
        errors, loss = eqx.combine(self.shared, varying)
        covariance = Diagonal(errors) if errors.ndim == 1 else Dense(errors)
        return Observations(values, self.operator(operator), covariance=covariance, loss=loss, name=self.name)


class _OneOf(eqx.Module):
    """Operators that differ in more than their arrays. Each kind is compiled, and the time chooses among them."""

    kinds: list[tuple[Lifted, Lifted]]
    """For each, the arrays that its times share, and the others stacked."""
    size: int = eqx.field(static=True)
    choice: Array | None = None
    """The kind, and the time's place within it."""

    def __call__(self, state: PyTree) -> Array:
        assert self.choice is not None
        kind, place = self.choice

        def predict(shared: Lifted, varying: Lifted) -> Array:
            predicted = ravel(eqx.combine(shared, row(varying, place))(state)).astype(Layout.of(state).dtype)
            return jnp.pad(predicted, (0, self.size - len(predicted)))

        return jax.lax.switch(kind, [functools.partial(predict, *pair) for pair in self.kinds])

    def choose(self, choice: Array) -> "_OneOf":
        return _OneOf(self.kinds, self.size, choice)


def _operators(groups: Sequence[Observations], state: PyTree, size: int) -> tuple[Callable, PyTree]:
    """A function that gives a time's operator from its input, and those inputs."""
    operators = [group.operator for group in groups]
    if all(map(is_row_wise, operators)) and (padded := _padded(operators, groups, state, size)):
        shared, varying = _stacked(padded)
        return eqx.Partial(eqx.combine, shared), varying
    lifted = {id(x): Lifted(x, state) for x in {id(x): x for x in operators}.values()}
    kinds: dict[Any, list[Lifted]] = {}
    choices = {}
    for key, operator in lifted.items():
        members = kinds.setdefault(structure := jax.tree.structure(operator), [])
        choices[key] = list(kinds).index(structure), len(members)
        members.append(operator)
    choice = np.array([choices[id(operator)] for operator in operators], np.int32)
    return eqx.Partial(_OneOf.choose, _OneOf(list(map(_stacked, kinds.values())), size)), choice


def _padded(operators: list[Any], groups: Sequence[Observations], state: PyTree, size: int) -> list[Any] | None:
    """With their last rows repeated, if they differ only in their number of rows."""
    if len({jax.tree.structure(x) for x in operators}) > 1 or any(_is_sparse(x) for x in operators):
        return None
    largest = next(x for x, group in zip(operators, groups, strict=True) if group.size == size)
    shapes, padded = [np.shape(leaf) for leaf in jax.tree.leaves(largest)], []
    is_flat = jax.eval_shape(lambda x: largest(x), state).shape == (size,)
    for operator, group in zip(operators, groups, strict=True):
        leaves, structure = jax.tree.flatten(operator)
        for i, (leaf, shape) in enumerate(zip(leaves, shapes, strict=True)):
            gaps = [b - a for a, b in zip(np.shape(leaf), shape, strict=False)]
            if np.ndim(leaf) != len(shape) or (any(gaps) and not (is_flat and set(gaps) <= {0, size - group.size})):
                return None
            if any(gaps):
                leaves[i] = (jnp if is_traced(leaf) else np).pad(leaf, [(0, gap) for gap in gaps], mode="edge")
        padded.append(structure.unflatten(leaves))
    return padded


def _is_sparse(operator: Any) -> bool:
    return isinstance(operator, Matrix) and not eqx.is_array(operator.matrix)


def _padded_matrix(matrix: Array, size: int) -> Array:
    return jnp.eye(size, dtype=matrix.dtype).at[: len(matrix), : len(matrix)].set(matrix)


def _stacked(trees: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
    """The leaves that all the trees share, and the others along a first axis. Each has None for the rest."""

    def is_shared(first: Any, *others: Any) -> bool:
        return all(x is first or (not is_traced((first, x)) and np.array_equal(first, x)) for x in others)

    def stack(shared: bool, *leaves: Any) -> Any:
        return None if shared else jnp.stack(leaves) if is_traced(leaves) else jnp.asarray(np.stack(leaves))

    shared = jax.tree.map(is_shared, *trees)
    return eqx.filter(trees[0], shared), jax.tree.map(stack, shared, *trees)
