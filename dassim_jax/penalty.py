"""The part of the cost that is not the background's: Jo and Jc, as functions of the increment."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._derivatives import Function, linearize
from dassim_jax._layout import Layout, ravel
from dassim_jax._linearity import is_affine, work
from dassim_jax._sharding import alike
from dassim_jax.losses import Gaussian
from dassim_jax.observations import Observations
from dassim_jax.solvers import vectors


class Misfit:
    """One type of observation, whitened, as a function of the increment."""

    def __init__(self, observations: Observations, background: PyTree, transform: Function):
        self.observations = observations
        self.used = observations.used
        self.values = jnp.where(self.used, ravel(observations.values), 0)
        self.whitener = observations.covariance._whitener(self.used)

        def predict(state: PyTree) -> Array:
            return observations.predict(transform(alike(state, background)))

        self.is_linear = is_affine(predict, background)
        self.change: Function
        """H(xb + increment) − H(xb), as a function of the increment."""
        if self.is_linear:
            # Taking H of the increment alone keeps the digits that adding it to the background would lose.
            predicted, self.change = jax.linearize(predict, background)
        else:
            predicted = predict(background)
            self.change = lambda increment: predict(vectors.add(background, increment)) - predicted
        self.innovation = jnp.where(self.used, self.values - predicted, 0)

    def __call__(self, increment: PyTree) -> Array:
        """R^(−½) (y − H(xb + increment)), and zero where y is missing."""
        return self.whitener.apply(self.innovation - self.change(increment))

    def departure(self, increment: PyTree) -> Array:
        """The same, before whitening."""
        return jnp.where(self.used, self.innovation - self.change(increment), 0)

    def final_weights(self, increment: PyTree) -> PyTree:
        """The loss's weights, shaped like the values, and zero where y is missing."""
        weights = jnp.where(self.used, self.observations.loss.weight(self(increment)), 0)
        return Layout.of(self.observations.values).unravel(weights)


class Penalty:
    """Jo + Jc with their tables built. It lives for one trace, and is no pytree."""

    def __init__(
        self,
        background: PyTree,
        observations: Sequence[Observations],
        constraints: Sequence[Callable[[PyTree], Array]],
        transform: Function,
    ):
        """The constraints are functions of the increment."""
        self.background, self.constraints = background, constraints
        self.dtype = jax.tree.leaves(background)[0].dtype
        self.misfits = [Misfit(group, background, transform) for group in observations]

    @property
    def is_quadratic(self) -> bool:
        """Whether one linear solve finds the minimum."""
        gaussian = all(type(misfit.observations.loss) is Gaussian for misfit in self.misfits)
        return gaussian and all(misfit.is_linear for misfit in self.misfits) and not self.constraints

    @functools.cached_property
    def has_tangent(self) -> bool:
        """False where H has a hand-written adjoint that JAX cannot transpose, such as a call to other code."""

        def tangents(point: PyTree) -> PyTree:
            _, tangent, _ = linearize(self.residual, point)
            return tangent(point), jax.jvp(jax.grad(self.constraint_cost), (point,), (point,))

        try:
            jax.eval_shape(tangents, self.background)
        except (AssertionError, NotImplementedError, TypeError, ValueError):
            return False
        return True

    @property
    def is_light(self) -> bool:
        """Whether H and R take only a few dozen operations for each unknown and observation."""
        size = Layout.of(self.background).size + sum(len(misfit.values) for misfit in self.misfits)
        return self._work <= 50 * size

    @property
    def is_plain(self) -> bool:
        """Whether the errors are independent and H runs no loop, so that a few more uses of it cost little."""
        return self._work < math.inf

    @functools.cached_property
    def _work(self) -> float:
        is_diagonal = all(misfit.whitener.scale is not None for misfit in self.misfits)
        return work(self.residual, self.background) if is_diagonal else math.inf

    def __call__(self, increment: PyTree) -> Array:
        return jnp.sum(self.observation_costs(increment)) + self.constraint_cost(increment)

    def observation_costs(self, increment: PyTree) -> Array:
        """Jo for each type of observation."""
        return jnp.array([jnp.sum(m.observations.loss(m(increment))) for m in self.misfits], self.dtype)

    def constraint_cost(self, increment: PyTree) -> Array:
        """Jc."""
        return jnp.sum(jnp.array([constraint(increment) for constraint in self.constraints], self.dtype))

    def residual(self, increment: PyTree) -> Array:
        """All the whitened misfits, in one vector."""
        return self.join([misfit(increment) for misfit in self.misfits])

    def effect(self, increment: PyTree) -> Array:
        """R^(−½) (H(xb + increment) − H(xb)) for all types, which keeps its digits beside a large innovation."""
        return self.whiten([misfit.change(increment) for misfit in self.misfits])

    def weights(self, increment: PyTree) -> Array:
        """The weights with which least squares has the same gradient as the losses do."""
        return self.join([misfit.observations.loss.weight(misfit(increment)) for misfit in self.misfits])

    def curvatures(self, increment: PyTree) -> Array:
        """The losses' second derivatives ρ″(r), or zero where one bends the other way."""

        def second_derivative(misfit: Misfit) -> Array:
            residual = misfit(increment)
            weight, slope = jax.jvp(misfit.observations.loss.weight, (residual,), (jnp.ones_like(residual),))
            curvature = weight + residual * slope
            is_rounding = curvature < 4 * jnp.finfo(self.dtype).eps * weight
            return jnp.where(is_rounding, 0, curvature)

        return self.join([second_derivative(misfit) for misfit in self.misfits])

    def join(self, pieces: Sequence[Array]) -> Array:
        """One vector from a piece for each type of observation."""
        return jnp.concatenate([jnp.zeros(0, self.dtype), *pieces])

    def split(self, vector: Array) -> list[Array]:
        return jnp.split(vector, list(itertools.accumulate(len(m.values) for m in self.misfits)))[:-1]

    def whiten(self, pieces: Sequence[Array]) -> Array:
        return self.join([misfit.whitener.apply(piece) for misfit, piece in zip(self.misfits, pieces, strict=True)])

    def noise(self) -> Array:
        """How far rounding in H(x) can move the cost."""
        rounding, innovation = self._rounding()
        return rounding * (rounding + innovation)

    def gradient_floor(self) -> Array:
        """The share of the first gradient that may be rounding in H(x). From 1 up, the background fits already."""
        rounding, innovation = self._rounding()
        return jnp.where(innovation > 0, rounding / innovation, 1) * (not self.constraints)

    def resolution(self) -> Array:
        """The share of the innovations that is rounding in H(x), where each counts alike whatever its error."""
        values = self.join([misfit.values for misfit in self.misfits])
        innovations = self.join([misfit.innovation for misfit in self.misfits])
        sizes = jnp.maximum(jnp.abs(values), jnp.abs(values - innovations))
        shares = innovations / jnp.where(sizes > 0, sizes, 1)
        typical = vectors.norm(shares) / jnp.sqrt(jnp.maximum(jnp.sum(sizes > 0, dtype=self.dtype), 1))
        return jnp.where(typical > 0, 4 * jnp.finfo(self.dtype).eps / typical, 1) * (not self.constraints)

    def jitter(self) -> Array:
        """The norm of the whitened rounding error that a nonlinear H makes anew at each state."""
        values = [misfit.values * (not misfit.is_linear) for misfit in self.misfits]
        return 4 * jnp.finfo(self.dtype).eps * vectors.norm(self.whiten(values))

    def _rounding(self) -> tuple[Array, Array]:
        """The norms of the whitened rounding error of H(x), and of the whitened innovation."""
        values, innovation = (
            vectors.norm(self.whiten(pieces))
            for pieces in ([m.values for m in self.misfits], [m.innovation for m in self.misfits])
        )
        return 4 * jnp.finfo(self.dtype).eps * values, innovation
