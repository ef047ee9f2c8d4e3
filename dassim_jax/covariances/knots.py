"""A smooth stationary correlation between scattered points, by way of a coarse grid. The fine one is never visited."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import sum_last
from dassim_jax._derivatives import Function, transpose
from dassim_jax.covariances.circulant import Torus
from dassim_jax.grids import Cartesian
from dassim_jax.grids.stencil import Stencil, cells_of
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
    error = fine._replace(bands=coarse.bands).error(kernel, dtype)
    # The knots in the padding are left out.
    spanned = np.floor(np.multiply(fine.grid.shape, coarse.sizes) / fine.sizes).astype(int) + WIDTH
    coarse = coarse._replace(grid=Cartesian(np.minimum(spanned, coarse.sizes).tolist(), coarse.grid.spacing))
    starts, weights = _on_knots(fine.grid, coarse, stencil)

    def read(field: Array) -> Array:
        """Runs of knots along the last axis are gathered and scattered twice as fast as single ones."""
        flat = jnp.concatenate([field, field[..., : WIDTH - 1]], axis=-1).ravel()  # A run may cross the seam.
        numbers = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
        runs = jax.lax.gather(flat, starts.reshape(-1, 1), numbers, (WIDTH,), mode="clip")
        return jnp.sum(runs.reshape(weights.shape) * weights, axis=-1)

    spread = transpose(read, jax.ShapeDtypeStruct(coarse.grid.shape, dtype))
    return lambda vector: read(coarse.convolve(spectrum, spread(vector))), error


def _on_knots(fine: Cartesian, coarse: Torus, stencil: Stencil) -> tuple[Array, Array]:
    """Where each point's runs start, and the splines' weights summed over its cells. One piece serves all of those."""
    count, dtype = len(stencil.indices), stencil.weights.dtype
    starts, shares = jnp.zeros((count, 1), jnp.int32), list(stencil.weights.T[..., None])
    anchors = cells_of(_heaviest(stencil)[:, None], fine.shape)
    for axis, (cells, anchor) in enumerate(zip(cells_of(stencil.indices, fine.shape), anchors, strict=True)):
        step, length = fine.spacing[axis] / coarse.grid.spacing[axis], fine.shape[axis]
        runs, overhang = (WIDTH, 0) if axis < len(fine.shape) - 1 else (1, WIDTH - 1)
        offsets = (cells - anchor + length // 2) % length - length // 2 if fine.periodic[axis] else cells - anchor
        cells = jnp.unstack(anchor + jnp.where(stencil.weights != 0, offsets, 0), axis=1)
        ends = functools.reduce(jnp.minimum, cells) + functools.reduce(jnp.maximum, cells)
        # With a single rounding, XLA finds the same piece in each of the kernels that it copies this into.
        piece = jnp.floor(ends.astype(dtype) * (step / 2))
        knots = (piece.astype(jnp.int32)[:, None] + jnp.arange(runs, dtype=jnp.int32)) % coarse.sizes[axis]
        starts = (starts[:, :, None] * (coarse.grid.shape[axis] + overhang) + knots[:, None]).reshape(count, -1)
        splines = [jnp.stack(spline_weights(cell.astype(dtype) * step - piece), axis=1) for cell in cells]
        shares = [(a[:, :, None] * b[:, None]).reshape(count, -1) for a, b in zip(shares, splines, strict=True)]
    return starts, functools.reduce(jnp.add, shares)


def _heaviest(stencil: Stencil) -> Array:
    """The entry on which each point has its largest weight."""
    column = jnp.argmax(jnp.abs(stencil.weights), axis=1, keepdims=True)
    return sum_last(jnp.where(jnp.arange(stencil.indices.shape[1]) == column, stencil.indices, 0))


def spline_weights(t: Any) -> list[Any]:
    """Those of four knots, at this share of the way from the second to the third."""
    return [(1 - t) ** 3 / 6, (4 + t**2 * (3 * t - 6)) / 6, (4 + (1 - t) ** 2 * (-3 * t - 3)) / 6, t**3 / 6]


def spline_gain(size: int) -> np.ndarray:
    """For each wavenumber on a circle of knots, the factor that makes the spline pass through the wave's values."""
    return 3 / (2 + np.cos(2 * np.pi * np.arange(size // 2 + 1) / size))


def along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return vector.reshape(-1, *[1] * (ndim - axis - 1))
