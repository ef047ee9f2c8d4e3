"""A stationary correlation as a convolution on a torus that contains the grid."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.fft import next_fast_len

from dassim_jax._sharding import by_lines
from dassim_jax.grids import Cartesian
from dassim_jax.kernels import Kernel


class Torus(NamedTuple):
    """A grid padded to `sizes`, on which only the wavenumbers below `bands` are kept."""

    grid: Cartesian
    sizes: tuple[int, ...]
    bands: tuple[int, ...]

    @classmethod
    def around(cls, grid: Cartesian, padding: Sequence[float], band: Sequence[float] | None = None) -> "Torus":
        """Pad each bounded axis by a factor, and keep a share of its wavenumbers."""
        sizes = tuple(
            n if wraps or n == 1 else cast(int, next_fast_len(math.ceil(factor * n), real=True))
            for n, wraps, factor in zip(grid.shape, grid.periodic, padding, strict=True)
        )
        shares = band or [1] * len(sizes)
        return cls(
            grid,
            sizes,
            tuple(int(share * (size // 2)) + 1 for size, share in zip(sizes, shares, strict=True)),
        )

    def coarsened(self, factor: float) -> "Torus":
        """A periodic grid of the same extent, with fewer cells by about this factor."""
        sizes = [coarser_size(size, factor) for size in self.sizes]
        spacing = np.multiply(self.grid.spacing, self.sizes) / sizes
        return Torus.around(Cartesian(sizes, spacing.tolist(), periodic=True), [1] * len(sizes))

    def spectrum(self, kernel: Kernel, dtype: Any, *, decayed: bool = False) -> Array:
        """The eigenvalues at the kept wavenumbers from zero up. Those at negative ones mirror them.

        If the kernel is known to have `decayed` within the padding, it is evaluated only that far.
        """
        reach = self._reach() if decayed else [size // 2 for size in self.sizes]
        lags = np.ix_(*(np.arange(lag + 1) * step for lag, step in zip(reach, self.grid.spacing, strict=True)))
        table = kernel.across([jnp.asarray(lag, dtype) for lag in lags])
        for axis in reversed(range(table.ndim)):
            table = _cosine_transform(table.swapaxes(axis, -1), self.sizes[axis])
            table = table[..., : self.bands[axis]].swapaxes(axis, -1)
        return table

    def mean(self, spectrum: Array) -> Array:
        """The mean over all wavenumbers, which is the value at lag zero."""
        for size in reversed(self.sizes):
            spectrum = jnp.sum(spectrum * _multiplicity(spectrum.shape[-1], size, spectrum.dtype), axis=-1) / size
        return spectrum

    def error(self, kernel: Kernel, dtype: Any) -> Array:
        """How much of the kernel wraps around this torus, or lies outside its band, along any axis."""
        errors = [jnp.zeros((), dtype)]
        for axis, (size, band, reach) in enumerate(zip(self.sizes, self.bands, self._reach(), strict=True)):
            line = self._along(axis, kernel, dtype)
            if size < 2 * self.grid.shape[axis] - 1:
                errors.append(jnp.max(jnp.abs(line[reach:])))
            if band <= size // 2:
                errors.append(2 * jnp.sum(jnp.abs(_cosine_transform(line, size)[band:])) / size)
        return jnp.max(jnp.stack(errors))

    def tail(self, kernel: Kernel, dtype: Any) -> Array:
        """How much of the kernel is left where the padding of a bounded axis ends."""
        tails = [
            jnp.max(jnp.abs(self._along(axis, kernel, dtype)[reach:]))
            for axis, reach in enumerate(self._reach())
            if self.sizes[axis] > 1 and not self.grid.periodic[axis]
        ]
        return jnp.max(jnp.array(tails, dtype), initial=0)

    def convolve(self, spectrum: Array, field: Array) -> Array:
        """Multiply by the correlation.

        One axis is transformed at a time, so that neither the padding's zeros nor the dropped wavenumbers
        are carried through the other axes' transforms.
        """
        last = field.ndim - 1
        waves = by_lines(jnp.fft.rfft, field, self.sizes[last])[..., : self.bands[last]]
        for axis in reversed(range(last)):
            waves = _keep_band(by_lines(jnp.fft.fft, waves, self.sizes[axis], axis), self.bands[axis], axis)
            spectrum = _mirror(spectrum, waves.shape[axis], axis)
        waves = waves * spectrum
        for axis in range(last):
            waves = by_lines(jnp.fft.ifft, _restore_band(waves, self.sizes[axis], axis), axis=axis)
            waves = _take(waves, slice(self.grid.shape[axis]), axis)
        return by_lines(jnp.fft.irfft, waves, self.sizes[last])[..., : self.grid.shape[last]]

    def synthesize(self, amplitudes: Array, control: Array) -> Array:
        """Sum Hartley's waves, cos + sin, which are real eigenvectors of any even convolution."""
        for axis, size in enumerate(self.sizes):
            amplitudes = _mirror(amplitudes, size, axis) / math.sqrt(size)
        field = amplitudes * control.reshape(self.sizes)
        for axis in reversed(range(field.ndim)):
            waves = by_lines(jnp.fft.rfft, field, axis=axis)
            upper = _take(waves.real + waves.imag, slice((self.sizes[axis] - 1) // 2, 0, -1), axis)
            field = _take(jnp.concatenate([waves.real - waves.imag, upper], axis), slice(self.grid.shape[axis]), axis)
        return field

    def _along(self, axis: int, kernel: Kernel, dtype: Any) -> Array:
        """The kernel along one axis, halfway around."""
        offsets = [jnp.zeros((), dtype)] * len(self.sizes)
        offsets[axis] = jnp.arange(self.sizes[axis] // 2 + 1, dtype=dtype) * self.grid.spacing[axis]
        return kernel.across(offsets)

    def _reach(self) -> list[int]:
        """The lag along each axis from which the torus no longer tells the kernel's two sides apart."""
        return [
            size // 2 if wraps else min(size // 2, size - n + 1)
            for size, n, wraps in zip(self.sizes, self.grid.shape, self.grid.periodic, strict=True)
        ]


def coarser_size(size: int, factor: float) -> int:
    return min(size, next_fast_len(math.ceil(size / factor), real=True) or size)


def _multiplicity(count: int, size: int, dtype: Any) -> Array:
    """How often each of the first lags, or wavenumbers, occurs on a circle: twice, but for 0 and the antipode."""
    return jnp.asarray(np.where(2 * np.arange(count) % size == 0, 1, 2), dtype)


def _cosine_transform(half: Array, size: int) -> Array:
    """The Fourier transform of an even function, from its values at lags 0, 1, ... along the last axis."""
    return by_lines(jnp.fft.rfft, half * _multiplicity(half.shape[-1], size, half.dtype), size).real


def _take(array: Array, part: slice, axis: int) -> Array:
    return array[(slice(None),) * axis + (part,)]


def _mirror(half: Array, length: int, axis: int) -> Array:
    """Append the negative wavenumbers, in the FFT's order."""
    return jnp.concatenate([half, _take(half, slice(length - half.shape[axis], 0, -1), axis)], axis)


def _keep_band(waves: Array, band: int, axis: int) -> Array:
    size = waves.shape[axis]
    if band > size // 2:
        return waves
    return jnp.concatenate([_take(waves, slice(band), axis), _take(waves, slice(size - band + 1, None), axis)], axis)


def _restore_band(waves: Array, size: int, axis: int) -> Array:
    kept = waves.shape[axis]
    if kept == size:
        return waves
    positive, negative = jnp.split(waves, [kept // 2 + 1], axis)
    gap = jnp.zeros((*waves.shape[:axis], size - kept, *waves.shape[axis + 1 :]), waves.dtype)
    return jnp.concatenate([positive, gap, negative], axis)
