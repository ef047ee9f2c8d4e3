"""Transport around a circle."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._inputs import as_float, as_number


class Advection(eqx.Module):
    """∂u/∂t + c ∂u/∂x = κ ∂²u/∂x² along the last axis, which is periodic. It is linear, and exact for every wave.

    Args:
        speed: c, in cells for each call.
        diffusion: κ, in cells² for each call.
    """

    speed: Array
    diffusion: Array

    def __init__(self, *, speed: ArrayLike = 1.0, diffusion: ArrayLike = 0.0):
        self.speed, self.diffusion = as_float(speed, "The speed"), as_number(diffusion, "The diffusion", zero=True)

    def __call__(self, state: ArrayLike) -> Array:
        u = as_float(state, "The state")
        k = 2 * jnp.pi * jnp.fft.rfftfreq(u.shape[-1], dtype=u.dtype)
        factor = jnp.exp(-k * (1j * self.speed.astype(u.dtype) + k * self.diffusion.astype(u.dtype)))
        return jnp.fft.irfft(factor * jnp.fft.rfft(u), u.shape[-1])
