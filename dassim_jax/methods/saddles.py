"""A start beside a saddle of the cost, where no gradient would lead a minimizer away.

With H = x² at x = 0, or a wind speed in a calm, the observations pull on some entries not at all, and yet any step
would lower the cost. Symmetry makes that pull exactly zero, which is how such entries are found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import safe_sqrt
from dassim_jax._derivatives import Function, stop_gradient, transpose
from dassim_jax._layout import Layout, ravel
from dassim_jax.methods.precision import fixed_noise, known_std
from dassim_jax.penalty import Penalty
from dassim_jax.problem import Problem, layout_of, penalty_of
from dassim_jax.solvers import vectors

_PROBE = 1e-3
"""The size of the trial displacement, as a share of the state's entries or of the background's std."""

_ROUNDS = 16
"""Two entries that gain only together come to agree in a round with a chance of about one half."""

_SHORTEST = 1e-3
"""Steps from one standard deviation down to this share of it are tried, each a quarter of the one before."""


class Escape(NamedTuple):
    """A step off a saddle. It is zero anywhere else."""

    increment: PyTree
    dual: PyTree
    """B⁻¹ times the step."""


class _Probing(NamedTuple):
    cost: Array
    is_free: Array
    """Which entries feel no pull before they are displaced."""
    displacement: Array
    signs: Array
    goes_on: Array
    round: Array


def can_have_saddles(penalty: Penalty) -> bool:
    """Whether the cost may fail to be convex."""
    is_convex = all(misfit.is_linear and misfit.observations.loss.is_convex for misfit in penalty.misfits)
    return not is_convex or bool(penalty.constraints)


def escape(problem: Problem, penalty: Penalty, product: Function, increment: PyTree) -> Escape:
    """A step that lowers the cost, along the entries that feel no pull and are pushed away once they are displaced.

    Args:
        problem: The problem, with no derivative.
        penalty: Its Jo + Jc.
        product: B's product, or that of the scales that stand in for it.
        increment: The background's zero, or the minimum of an earlier stage. At both, Jb has no slope along entries
            that feel no pull.
    """
    layout = layout_of(problem)
    std = known_std(problem)
    if problem.covariance is None:
        std = jax.tree.map(jnp.ones_like, increment)
    elif std is None:
        std = _typical_std(product, layout)
    cost, signs = _unstable_signs(penalty, increment, std)
    force = jax.tree.map(lambda sign, std: sign / jnp.where(std > 0, std, jnp.inf), signs, std)

    def search(loop: tuple[Escape, Array, Array]) -> tuple[Escape, Array, Array]:
        _, length, _ = loop
        direction = product(force)
        in_stds = vectors.largest(jax.tree.map(jnp.multiply, direction, force))
        step = vectors.scale(length / in_stds, Escape(direction, force))
        background_rise = vectors.dot(step.increment, step.dual) / 2
        rise = penalty(vectors.add(increment, step.increment)) - cost
        is_lower = rise + background_rise * (problem.covariance is not None) < -penalty.noise()
        return vectors.where(is_lower, step, none), length / 4, is_lower

    def searching(loop: tuple[Escape, Array, Array]) -> Array:
        _, length, is_found = loop
        return ~is_found & (length > _SHORTEST) & (vectors.largest(force) > 0)

    none = Escape(layout.zeros(), layout.zeros())
    return jax.lax.while_loop(searching, search, (none, jnp.ones((), layout.dtype), jnp.array(False)))[0]


def _typical_std(product: Function, layout: Layout) -> PyTree:
    """One std for all of each variable, from Hutchinson's estimate zᵀBz / zᵀz of its mean variance.

    Each variable has a product of its own, so that the units of the others do not enter.
    """
    noise = jax.tree.leaves(fixed_noise(layout, 0))

    def variance(variable: Array) -> Array:
        probe = layout.treedef.unflatten([z * (i == variable) for i, z in enumerate(noise)])
        return vectors.dot(probe, product(probe)) / vectors.dot(probe, probe)

    stds = safe_sqrt(jnp.nan_to_num(jax.lax.map(variance, jnp.arange(len(noise)))))  # An empty variable gives 0 / 0.
    return layout.treedef.unflatten([jnp.full_like(z, std) for z, std in zip(noise, stds, strict=True)])


def _unstable_signs(penalty: Penalty, increment: PyTree, std: PyTree) -> tuple[Array, PyTree]:
    """The penalty at an increment, and ±1 for each entry that feels no pull there but would be pushed that way.

    The first round finds the entries with no pull, and the second displaces them. Only if that moves any pull do more
    follow, in which each entry gives way to its own, so that those that gain only together come to agree.
    """
    layout = Layout.of(increment)
    scale = _PROBE * jnp.maximum(jnp.abs(ravel(penalty.background)), ravel(std))

    def probe(loop: _Probing) -> _Probing:
        displaced = vectors.add(increment, layout.unravel(scale * loop.displacement))
        cost, gradient = jax.value_and_grad(penalty)(displaced)
        slope = ravel(gradient)
        is_first = loop.round == 0
        is_free = jnp.where(is_first, slope == 0, loop.is_free)
        way = -jnp.sign(slope) * is_free
        signs = jnp.where(way * loop.displacement > 0, way, 0)
        noise = ravel(fixed_noise(layout, loop.round))
        # Steps of unlike lengths keep two entries from swapping sides forever.
        displacement = jnp.where(is_first, jnp.sign(noise) * is_free, loop.displacement + way * noise**2)
        goes_on = jnp.where(is_first, jnp.any(is_free), jnp.any(jnp.abs(way) > 0))
        return _Probing(jnp.where(is_first, cost, loop.cost), is_free, displacement, signs, goes_on, loop.round + 1)

    zeros = jnp.zeros(layout.size, layout.dtype)
    start = _Probing(jnp.zeros((), layout.dtype), zeros == 0, zeros, zeros, jnp.array(True), jnp.int32(0))
    end = jax.lax.while_loop(lambda loop: loop.goes_on & (loop.round < _ROUNDS), probe, start)
    return end.cost, layout.unravel(end.signs)


def off_saddle(problem: Problem, root: Function, penalty: Penalty, control: Array) -> Array:
    """A control vector, moved by `escape`."""
    adjoint = transpose(root, control)
    step = escape(problem, penalty, lambda x: root(adjoint(x)), root(control))
    return control + adjoint(step.dual)


def first_step(problem: Problem) -> Escape:
    """`escape` from the background, with no derivative, for a method that is differentiated through its steps."""
    frozen = stop_gradient(problem)
    zero = layout_of(problem).zeros()
    penalty = penalty_of(frozen)
    if not can_have_saddles(penalty):
        return Escape(zero, zero)
    product = (lambda x: x) if frozen.covariance is None else frozen.covariance.as_product()
    return escape(frozen, penalty, product, zero)
