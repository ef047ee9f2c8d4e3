"""Successive corrections: weighted means of the misfits, pass after pass. They use B only for its positions."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._inputs import as_number, require_count
from dassim_jax._layout import ravel
from dassim_jax.errors import InputError
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.losses import Gaussian
from dassim_jax.methods.geometry import NEEDS_POSITIONS, Geometry, squared_distances
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.neighbors.near_pairs import NearPairs, is_worth_sorting
from dassim_jax.problem import Problem, layout_of, observation_count, penalty_of
from dassim_jax.solvers import vectors

_BARNES_REACH = 40
"""Barnes's weights end where r² is this many squared lengths, and they have fallen to exp(−20)."""


class Corrections(Method):
    """Each pass adds Σ w (y − H(x)) / (Σ w + damping) to each unknown, over the observations of its variable.

    The weight w falls with distance, and is in proportion to the observation's precision.
    """

    damping: eqx.AbstractVar[Array]
    implicit: ClassVar[bool] = False
    _takes_cpu_options: ClassVar[bool] = True
    _has_radius: ClassVar[bool] = True
    _reach: ClassVar[float]
    """The distance at which the weight ends, in units of the pass's own."""

    @abc.abstractmethod
    def _scales(self) -> Array:
        """One distance for each pass."""

    @abc.abstractmethod
    def _weight(self, square: Array) -> Array:
        """At a squared distance, in units of the pass's own."""

    def solve(self, problem: Problem) -> Estimate:
        require_no_cost(problem, self)
        layout, misfits = layout_of(problem), penalty_of(problem).misfits
        if not observation_count(problem):
            return Estimate.from_increment(problem, layout.zeros())
        geometry, stencil = Geometry.of(problem), joint_stencil(problem)
        if geometry is None or stencil is None:
            raise InputError(f"{type(self).__name__} needs to know where the observations are. {NEEDS_POSITIONS}")
        variables = jnp.searchsorted(
            np.cumsum([np.prod(shape) for shape in layout.shapes]), jnp.arange(layout.size), "right"
        )
        observed, used = variables[stencil.indices[:, 0]], jnp.concatenate([misfit.used for misfit in misfits])
        precision = used / jnp.where(used, ravel([group.covariance.variance() for group in problem.observations]), 1)
        totals = [jax.ops.segment_sum(x, observed, len(layout.shapes)) for x in (precision, used.astype(layout.dtype))]
        precision = precision * (totals[1] / jnp.where(totals[1] > 0, totals[0], 1))[observed]

        targets = geometry.targets, variables
        sources = geometry.sources, observed
        near = None
        if is_worth_sorting(layout.size * len(used)):
            near = NearPairs.between([geometry.targets], [geometry.sources])

        def correct(increment: PyTree, scale: Array) -> tuple[PyTree, None]:
            residual = jnp.concatenate([misfit.departure(increment) for misfit in misfits])
            columns = precision[:, None] * jnp.column_stack([residual, jnp.ones_like(residual)])

            def weights(targets: tuple[Array, Array], sources: tuple[Array, Array]) -> Array:
                squares = squared_distances(targets[0], sources[0]) / scale**2
                return jnp.where(targets[1][:, None] == sources[1], self._weight(squares), 0)

            if near is None:
                sums = map_blocks(lambda some: matmul(weights(some, sources), columns), targets, len(used))
            else:
                sums = near.product(weights, targets, sources, columns, self._reach * scale)
            pull, total = sums.T
            change = pull / jnp.where(total > 0, total + self.damping.astype(layout.dtype), 1)
            return vectors.add(increment, layout.unravel(change)), None

        increment, _ = jax.lax.scan(correct, layout.zeros(), self._scales().astype(layout.dtype))
        return Estimate.from_increment(problem, increment)


class Cressman(Corrections):
    """Successive corrections with the weight (R² − r²) / (R² + r²) within the radius R.

    Args:
        radius: One for each pass, usually falling. It is in the units of the positions: metres on the sphere.
        damping: The background's weight. With σo²/σb², a lone observation counts as it would in OI.
    """

    radius: Array
    damping: Array
    _reach: ClassVar[float] = 1.0

    def __init__(self, radius: ArrayLike | Sequence[ArrayLike], *, damping: ArrayLike = 0.0):
        radii = list(radius) if isinstance(radius, Sequence) or np.ndim(radius) else [radius]  # type: ignore
        require_count(len(radii), "The number of radii")
        self.radius = jnp.stack([as_number(x, "A radius") for x in radii])
        self.damping = as_number(damping, "damping", zero=True)

    def _scales(self) -> Array:
        return self.radius

    def _weight(self, square: Array) -> Array:
        return jnp.maximum(1 - square, 0) / (1 + square)


class Barnes(Corrections):
    """Successive corrections with the weight exp(−r² / (2 length²)), out to 6.3 lengths. Barnes's κ is 2 length².

    Args:
        length: That of the first pass, in the units of the positions: metres on the sphere.
        passes: Their number.
        gamma: The factor on κ in the later passes.
        damping: The background's weight. With σo²/σb², a lone observation counts as it would in OI.
    """

    length: Array
    gamma: Array
    damping: Array
    passes: int = eqx.field(static=True)
    _reach: ClassVar[float] = math.sqrt(_BARNES_REACH)

    def __init__(self, length: ArrayLike, *, passes: int = 2, gamma: ArrayLike = 0.3, damping: ArrayLike = 0.0):
        self.length, self.gamma = as_number(length, "The length"), as_number(gamma, "gamma")
        self.passes, self.damping = require_count(passes, "passes"), as_number(damping, "damping", zero=True)

    def _scales(self) -> Array:
        return self.length * jnp.where(jnp.arange(self.passes) > 0, jnp.sqrt(self.gamma), 1)

    def _weight(self, square: Array) -> Array:
        return jnp.where(square < _BARNES_REACH, jnp.exp(-square / 2), 0)


def require_no_cost(problem: Problem, method: Method) -> None:
    if problem.constraints or any(type(group.loss) is not Gaussian for group in problem.observations):
        raise InputError(
            f"{type(method).__name__} minimizes no cost, so constraints and robust losses mean nothing to it. Leave "
            "them out and mask the gross errors, or choose another method."
        )
