"""A smooth stationary correlation between scattered points, by way of a coarse grid. The fine one is never visited."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._tracing import Function, transpose
from dassim_jax.covariances.circulant import Torus
from dassim_jax.grids import Cartesian
from dassim_jax.grids.grid import Stencil
from dassim_jax.kernels import Kernel

STEP = 3
"""About how many cells lie between two knots."""

WIDTH = 5
"""The knots along each axis that two adjacent cells draw on."""


def through_knots(fine: Torus, kernel: Kernel, stencil: Stencil) -> tuple[Function, Array]:
    """H C Hᵀ with C interpolated by cubic B-splines, and about how far that is from the kernel."""
    dtype, coarse = stencil.weights.dtype, fine.coarsened(STEP)
    spectrum = coarse.spectrum(kernel, dtype)
    for axis, size in enumerate(coarse.sizes):
        spectrum = spectrum * along(spline_gain(size).astype(dtype) ** 2, axis, spectrum.ndim)
    to_points = _on_knots(fine.grid, coarse.grid, stencil).apply

    def product(vector: Array) -> Array:
        at_knots = transpose(to_points, jnp.zeros(math.prod(coarse.sizes), dtype))(vector)
        return to_points(coarse.convolve(spectrum, at_knots.reshape(coarse.sizes)).ravel())

    return product, fine._replace(bands=coarse.bands).error(kernel, dtype)


def _on_knots(fine: Cartesian, coarse: Cartesian, stencil: Stencil) -> Stencil:
    """The splines' weights, summed over each point's cells."""
    count, dtype = len(stencil.indices), stencil.weights.dtype
    indices, shares = jnp.zeros((count, 1), jnp.int32), list(stencil.weights.T[..., None])
    heaviest = jnp.argmax(jnp.abs(stencil.weights), axis=1, keepdims=True)
    for axis, cells in enumerate(jnp.unravel_index(stencil.indices, fine.shape)):
        size = coarse.shape[axis]
        places = cells.astype(dtype) * (fine.spacing[axis] / coarse.spacing[axis])
        anchor = jnp.take_along_axis(places, heaviest, axis=1)
        places -= size * jnp.round((places - anchor) / size)
        first = jnp.floor(jnp.min(jnp.where(stencil.weights != 0, places, anchor), axis=1, keepdims=True)) - 1
        knots = first + jnp.arange(WIDTH, dtype=dtype)
        indices = (indices[:, :, None] * size + knots.astype(jnp.int32)[:, None] % size).reshape(count, -1)
        shares = [
            (share[:, :, None] * cubic_spline(places[:, i, None] - knots)[:, None]).reshape(count, -1)
            for i, share in enumerate(shares)
        ]
    return Stencil(indices, functools.reduce(jnp.add, shares))


def cubic_spline(offset: Any) -> Any:
    """The weight of a knot this many knots away."""
    return ((2 - abs(offset)).clip(0) ** 3 - 4 * (1 - abs(offset)).clip(0) ** 3) / 6


def spline_gain(size: int) -> np.ndarray:
    """For each wavenumber on a circle of knots, the factor that makes the spline pass through the wave's values."""
    return 3 / (2 + np.cos(2 * np.pi * np.arange(size // 2 + 1) / size))


def along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return vector.reshape(-1, *[1] * (ndim - axis - 1))
