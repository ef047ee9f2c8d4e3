"""What the covariances built from a kernel share: σ(a) σ(b) k(a − b)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._inputs import as_float, require_not_negative
from dassim_jax._tracing import is_own, tracing
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.errors import InputError
from dassim_jax.kernels import Kernel

NEGLIGIBLE = 1e-13
"""A correlation that an exact product may leave out. No residual shows the loss, and precise observations multiply
it by σb² / σo²."""


class Sites(NamedTuple):
    """Places, with one array for each coordinate, and the standard deviation at each."""

    position: tuple[Array, ...]
    std: Array


class KernelCovariance(Covariance, Pointwise):
    """Standard deviations around a correlation that depends on displacement alone."""

    kernel: Kernel
    std: Array

    def variance(self) -> Array:
        return jnp.broadcast_to(self._std**2, self._layout.shapes[0])

    def is_valid(self) -> Array:
        return jnp.all(self.std >= 0) & jnp.all(self.kernel.length > 0)

    @property
    def _std(self) -> Array:
        return self.std.astype(self._layout.dtype)

    def _std_at(self, indices: Array, weights: Array) -> Array:
        std = jnp.broadcast_to(self._std, self._layout.shapes[0]).ravel()[indices] if self.std.ndim else self._std
        return jnp.sum(weights * std, axis=-1)

    def _offsets(self, a: Sites, b: Sites) -> list[Array]:
        return [x - y for x, y in zip(a.position, b.position, strict=True)]

    def between(self, a: Sites, b: Sites) -> Array:
        return a.std * b.std * self.kernel.across(self._offsets(a, b))


def in_position_units(coordinates: Array, kernel: Kernel) -> Array:
    """Turn coordinates that count in lengths into the units of the positions, by the kernel's longest length."""
    return coordinates * jnp.max(kernel.length).astype(coordinates.dtype)


def kernel_reach(kernel: Kernel) -> Array:
    """After how many lengths the correlation is negligible. The profile does not tell, if `across` is overridden."""
    if type(kernel).across is not Kernel.across:
        return jnp.asarray(jnp.inf, kernel.length.dtype)
    radii = jnp.geomspace(0.1, 1e4, 2048, dtype=kernel.length.dtype)
    matters = ~(jnp.abs(kernel.profile(radii)) < NEGLIGIBLE)
    return jnp.max(jnp.append(radii[1:], jnp.inf), where=matters, initial=radii[0])


def require_kernel(kernel: Kernel, axes: int) -> Kernel:
    """Check that it is a kernel with one length, or one for each of this many axes."""
    if not isinstance(kernel, Kernel):
        raise InputError(f"The kernel must be one such as kernels.Gaussian(length), not {kernel!r}.")
    if kernel.length.size not in (1, axes):
        raise InputError(f"The kernel has {kernel.length.size} lengths. Give {axes} here.")
    if not is_own(kernel):
        with tracing(f"{type(kernel).__name__}.profile", on="an array of distances"):
            jax.eval_shape(lambda r: kernel.profile(r), jax.ShapeDtypeStruct((2, 3), kernel.length.dtype))
    return kernel


def require_std(std: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Check standard deviations against a field of this shape."""
    std = as_float(std, "std")
    require_not_negative(std, "std")
    if std.ndim > len(shape) or any(a not in (1, b) for a, b in zip(std.shape[::-1], shape[::-1], strict=False)):
        raise InputError(f"std has shape {std.shape}. Give one number, or a map of shape {shape}.")
    return std
