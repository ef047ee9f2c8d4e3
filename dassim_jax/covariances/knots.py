"""A smooth stationary correlation between scattered points, by way of a coarse grid. The fine one is never visited."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._tracing import Function
from dassim_jax.covariances.circulant import Torus
from dassim_jax.grids import Cartesian
from dassim_jax.grids.grid import Stencil
from dassim_jax.kernels import Kernel

STEP = 3
"""About how many cells lie between two knots."""

WIDTH = 4
"""The knots along each axis that a point draws on."""


def through_knots(fine: Torus, kernel: Kernel, stencil: Stencil) -> tuple[Function, Array]:
    """H C Hᵀ with C interpolated by cubic B-splines, and about how far that is from the kernel."""
    dtype, coarse = stencil.weights.dtype, fine.coarsened(STEP)
    spectrum = coarse.spectrum(kernel, dtype)
    for axis, size in enumerate(coarse.sizes):
        spectrum = spectrum * along(spline_gain(size).astype(dtype) ** 2, axis, spectrum.ndim)
    knots = _on_knots(fine.grid, coarse.grid, stencil)

    def product(vector: Array) -> Array:
        spread = jnp.zeros(math.prod(coarse.sizes), dtype).at[knots.indices].add(knots.weights * vector[:, None])
        return knots.apply(coarse.convolve(spectrum, spread.reshape(coarse.sizes)).ravel())

    return product, fine._replace(bands=coarse.bands).error(kernel, dtype)


def _on_knots(fine: Cartesian, coarse: Cartesian, stencil: Stencil) -> Stencil:
    """The splines' weights, summed over each point's cells. The piece of spline at the point serves all of those."""
    count, dtype = len(stencil.indices), stencil.weights.dtype
    indices, shares = jnp.zeros((count, 1), jnp.int32), list(stencil.weights.T[..., None])
    heaviest = jnp.argmax(jnp.abs(stencil.weights), axis=1, keepdims=True)
    for axis, cells in enumerate(jnp.unravel_index(stencil.indices, fine.shape)):
        size, step, length = coarse.shape[axis], fine.spacing[axis] / coarse.spacing[axis], fine.shape[axis]
        anchor = jnp.take_along_axis(cells, heaviest, axis=1)
        offsets = (cells - anchor + length // 2) % length - length // 2 if fine.periodic[axis] else cells - anchor
        cells = anchor + jnp.where(stencil.weights != 0, offsets, 0)
        # With a single rounding, XLA finds the same piece in each of the kernels that it copies this into.
        piece = jnp.floor((cells.min(axis=1) + cells.max(axis=1)).astype(dtype) * (step / 2))
        knots = (piece.astype(jnp.int32)[:, None] + jnp.arange(-1, WIDTH - 1, dtype=jnp.int32)) % size
        indices = (indices[:, :, None] * size + knots[:, None]).reshape(count, -1)
        shares = [
            (share[:, :, None] * jnp.stack(spline_weights(cell.astype(dtype) * step - piece), axis=1)[:, None]).reshape(
                count, -1
            )
            for share, cell in zip(shares, cells.T, strict=True)
        ]
    return Stencil(indices, functools.reduce(jnp.add, shares))


def spline_weights(t: Any) -> list[Any]:
    """Those of four knots, at this share of the way from the second to the third."""
    return [(1 - t) ** 3 / 6, (4 + t**2 * (3 * t - 6)) / 6, (4 + (1 - t) ** 2 * (-3 * t - 3)) / 6, t**3 / 6]


def spline_gain(size: int) -> np.ndarray:
    """For each wavenumber on a circle of knots, the factor that makes the spline pass through the wave's values."""
    return 3 / (2 + np.cos(2 * np.pi * np.arange(size // 2 + 1) / size))


def along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return vector.reshape(-1, *[1] * (ndim - axis - 1))
