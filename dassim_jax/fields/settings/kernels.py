"""The kernels by the names that flags and stored statistics give them."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax import kernels
from dassim_jax._inputs import as_float

KERNELS: dict[str, Callable[[float], kernels.Kernel]] = {
    "gaussian": kernels.Gaussian,
    "exponential": kernels.Exponential,
    "soar": kernels.SOAR,
    "matern52": kernels.Matern52,
    "gaspari-cohn": kernels.GaspariCohn,
}

_SHAPES = {"exponential": (0.0, 1.0, 0.0), "soar": (1.0, 1.0, 0.0), "gaussian": (0.0, 0.0, 0.5)}


def public_kernel(name: str, length: float) -> kernels.Kernel:
    """The kernel of this name, as users know it."""
    return KERNELS[name](length)


def named_kernel(name: str, length: float) -> kernels.Kernel:
    """The same function in the form for a fit, which compiles once for all the kernels that it tries."""
    return _Shaped(length, name) if name in _SHAPES else KERNELS[name](length)


class _Shaped(kernels.Kernel):
    """(1 + a r) exp(−b r − c r²). Its shape is data, so trying another kernel compiles nothing."""

    shape: Array

    def __init__(self, length: float, name: str):
        super().__init__(length)
        self.shape = as_float(_SHAPES[name], "shape")

    def profile(self, r: Array) -> Array:
        a, b, c = self.shape
        return (1 + a * r) * jnp.exp(-r * (b + c * r))
