"""Lorenz's chaotic models of 1963 and 1996."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._inputs import as_float, as_number, require_count
from dassim_jax.errors import InputError


class _RungeKutta(eqx.Module):
    """Each call takes `steps` fourth-order steps of length `step`."""

    step: Array
    steps: int = eqx.field(static=True)

    @abc.abstractmethod
    def tendency(self, state: Array) -> Array:
        """dx/dt, with the variables along the last axis."""

    def __call__(self, state: ArrayLike) -> Array:
        start = as_float(state, "The state")
        h = self.step.astype(start.dtype)

        def advance(x: Array, _: None) -> tuple[Array, None]:
            k1 = self.tendency(x)
            k2 = self.tendency(x + h / 2 * k1)
            k3 = self.tendency(x + h / 2 * k2)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.tendency(x + h * k3)), None

        return (advance(start, None) if self.steps == 1 else jax.lax.scan(advance, start, length=self.steps))[0]


class Lorenz63(_RungeKutta):
    """ẋ = σ (y − x), ẏ = x (ρ − z) − y, ż = xy − βz. Each call takes `steps` Runge-Kutta steps of length `step`."""

    sigma: Array
    rho: Array
    beta: Array

    def __init__(
        self,
        *,
        sigma: ArrayLike = 10.0,
        rho: ArrayLike = 28.0,
        beta: ArrayLike = 8 / 3,
        step: ArrayLike = 0.01,
        steps: int = 1,
    ):
        self.sigma, self.rho, self.beta = as_float(sigma, "sigma"), as_float(rho, "rho"), as_float(beta, "beta")
        self.step, self.steps = as_number(step, "step"), require_count(steps, "steps")

    def tendency(self, state: Array) -> Array:
        if state.shape[-1:] != (3,):
            raise InputError(f"The state has shape {state.shape}. Give Lorenz63 three variables, along the last axis.")
        x, y, z = jnp.unstack(state, axis=-1)
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1).astype(state.dtype)


class Lorenz96(_RungeKutta):
    """ẋᵢ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F around a circle. Each call takes `steps` Runge-Kutta steps of length `step`.

    With 40 variables and F = 8, a step of 0.05 is like 6 hours of weather. F may be one for each variable.
    """

    forcing: Array

    def __init__(self, *, forcing: ArrayLike = 8.0, step: ArrayLike = 0.05, steps: int = 1):
        self.forcing = as_float(forcing, "The forcing")
        self.step, self.steps = as_number(step, "step"), require_count(steps, "steps")

    def tendency(self, state: Array) -> Array:
        if state.shape[-1:] < (4,):
            raise InputError(f"The state has shape {state.shape}. Give Lorenz96 four or more variables, such as 40.")
        ahead, behind, far_behind = (jnp.roll(state, shift, axis=-1) for shift in (-1, 1, 2))
        return (ahead - far_behind) * behind - state + self.forcing.astype(state.dtype)
