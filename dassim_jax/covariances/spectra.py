"""A kernel's spectrum on the sphere: the bₙ of C(θ) = Σ (2n + 1) bₙ Pₙ(cos θ)."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial.legendre import legvander

from dassim_jax._arrays import is_traced, matmul
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._derivatives import stop_gradient
from dassim_jax.errors import warn
from dassim_jax.grids.legendre import gauss_rule
from dassim_jax.kernels import Kernel

_LADDER = [95, 127, 191, 255, 383, 511, 767, 1023, 1535]
"""Default truncations. They are few, so that similar lengths compile to one program."""

_NEGLIGIBLE, _RESOLVED = 1e-5, 0.01
"""How far a truncated correlation may be from its kernel: to save work, and without a warning."""


@eqx.filter_jit
def kernel_spectrum(kernel: Kernel, truncation: int, dtype: Any) -> Array:
    """Scaled so that the variance is 1, whatever the truncation cuts off."""
    chords, weights, polynomials = (jnp.asarray(table, dtype) for table in _rule(truncation))
    spectrum = jnp.maximum(matmul(weights * kernel(chords), polynomials), 0)
    spectrum = jnp.where(jnp.max(spectrum) > 1e-20, spectrum, 1)  # A kernel that ends before the first node is white.
    return spectrum / jnp.sum(multiplicity(truncation).astype(dtype) * spectrum)


class Tabulated(Kernel):
    """The correlation with a given spectrum, interpolated between chords that crowd toward zero.

    Its length is the sphere's diameter, and not the reach of the correlation.
    """

    values: Array

    def __init__(self, spectrum: Array):
        top = len(spectrum) - 1
        table = legvander(1 - 2 * np.linspace(0, 1, 2 * top + 256) ** 4, top) * multiplicity(top)
        values = matmul(jnp.asarray(table, spectrum.dtype), spectrum)
        self.length, self.values = 2 * EARTH_RADIUS, values / jnp.where(values[0] > 0, values[0], 1)  # type: ignore

    def profile(self, r: Array) -> Array:
        place = jnp.sqrt(r) * (len(self.values) - 1)
        below = jnp.clip(place.astype(jnp.int32), 0, len(self.values) - 2)
        return self.values[below] + (place - below) * jnp.diff(self.values)[below]


def multiplicity(truncation: int) -> np.ndarray:
    """How many harmonics each total wavenumber has."""
    return 2 * np.arange(truncation + 1) + 1


def suitable_truncation(kernel: Kernel, limit: int) -> int:
    """The lowest on the ladder that loses nothing of the kernel, or else the limit."""
    kernel = stop_gradient(kernel)  # Under `grad` alone, that leaves the length known.
    lower = [] if is_traced(kernel) else [step for step in _LADDER if step < limit]
    return next((step for step in lower if _error(kernel, step) <= _NEGLIGIBLE), limit)


def warn_if_unresolved(kernel: Kernel, truncation: int) -> None:
    kernel = stop_gradient(kernel)
    if not is_traced(kernel) and (error := _error(kernel, truncation)) > _RESOLVED:
        warn(
            f"The truncation T{truncation} does not resolve this {type(kernel).__name__} kernel of "
            f"{float(kernel.length.max()) / 1e3:.4g} km: the correlation differs from it by up to {error:.0%}. Check "
            "that the length is in metres, and use a finer grid, a smoother kernel, or covariances.Pairwise."
        )


def _error(kernel: Kernel, truncation: int) -> float:
    with jax.ensure_compile_time_eval():
        return float(_largest_difference(kernel, truncation))


@eqx.filter_jit
def _largest_difference(kernel: Kernel, truncation: int) -> Array:
    dtype = kernel.length.dtype
    chords, _, polynomials = (jnp.asarray(table, dtype) for table in _rule(truncation))
    series = matmul(polynomials, kernel_spectrum(kernel, truncation, dtype) * multiplicity(truncation).astype(dtype))
    return jnp.max(jnp.abs(series - kernel(chords)))


@functools.lru_cache(8)
def _rule(truncation: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chords, weights and Pₙ for ½ ∫ … sin θ dθ. Every kernel is smooth in θ, though not in cos θ."""
    nodes, weights = gauss_rule(truncation + 128)
    angles = np.pi / 2 * (1 + np.sin(np.radians(nodes)))
    chords = 2 * EARTH_RADIUS * np.sin(angles / 2)
    return chords, np.pi / 2 * weights * np.sin(angles), legvander(np.cos(angles), truncation)
