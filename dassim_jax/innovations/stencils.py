"""A problem's operators as weighted sums of the increment's entries, where they are local."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._layout import Layout, ravel
from dassim_jax.grids.local import stencil_of
from dassim_jax.grids.stencil import Stencil
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem, abstract_state, layout_of, transform_sources, transformed
from dassim_jax.solvers import vectors


class LinearizedStencil(NamedTuple):
    """Local operators after a transform that acts entry by entry, which only scales their weights."""

    tangent: Stencil
    """H linearized: the weights times the transform's slope at each entry."""
    places: Stencil
    """The same entries with the weights unscaled, which tell where each observation is."""
    slope: Array
    """The transform's slope at each observation, or 1 if there is no transform."""


def linearized_stencil(
    problem: Problem, increment: PyTree | None = None, groups: Sequence[Observations] | None = None
) -> LinearizedStencil | None:
    """The observations' stencils in one, or None unless there are some and all are local.

    Args:
        problem: The problem.
        increment: Where its transform is linearized. The default is the background.
        groups: The types of observation to take. The default is all.
    """
    sources = transform_sources(problem)
    if sources is None:
        return None
    state_layout = Layout.of(abstract_state(problem))
    groups = problem.observations if groups is None else groups
    stencil = _joined([stencil_of(group.operator, state_layout) for group in groups])
    if stencil is None:
        return None
    if problem.transform is None:
        return LinearizedStencil(stencil, stencil, jnp.ones(len(stencil.indices), state_layout.dtype))
    weights = stencil.weights * _transform_slopes(problem, increment)[stencil.indices]
    indices = _in_argument(stencil.indices, state_layout, layout_of(problem), sources)
    return LinearizedStencil(Stencil(indices, weights), Stencil(indices, stencil.weights), jnp.sum(weights, axis=-1))


def joint_stencil(problem: Problem) -> Stencil | None:
    """H itself as one stencil, for a problem that has local operators and no transform."""
    found = linearized_stencil(problem) if problem.transform is None else None
    return None if found is None else found.tangent


def _joined(stencils: list[Stencil | None]) -> Stencil | None:
    """One after the other, each padded with entries of no weight to the width of the widest."""
    known = [stencil for stencil in stencils if stencil is not None]
    if len(known) < len(stencils) or not sum(len(stencil.indices) for stencil in known):
        return None
    width = max(stencil.indices.shape[1] for stencil in known)

    def join(*parts: Array) -> Array:
        return jnp.concatenate([jnp.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

    return jax.tree.map(join, *known)


def _transform_slopes(problem: Problem, increment: PyTree | None) -> Array:
    """The derivative of each entry of the flattened state by the entry that it is computed from."""
    argument = problem.background if increment is None else vectors.add(problem.background, increment)
    ones = jax.tree.map(jnp.ones_like, argument)
    _, slopes = jax.jvp(functools.partial(transformed, problem), (argument,), (ones,))
    return ravel(slopes)


def _in_argument(indices: Array, state: Layout, argument: Layout, sources: list[int]) -> Array:
    """Turn indices into the flattened state into those of the transform's argument, whose arrays may be reordered."""
    state_starts = np.cumsum([0, *map(math.prod, state.shapes)])[:-1]
    argument_starts = np.cumsum([0, *map(math.prod, argument.shapes)])[sources]
    array = jnp.searchsorted(state_starts, indices, side="right", method="compare_all") - 1
    return indices + jnp.asarray(argument_starts - state_starts, indices.dtype)[array]
