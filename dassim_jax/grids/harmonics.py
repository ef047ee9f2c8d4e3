"""Spherical harmonics of scalars and winds."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import replace
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._derivatives import transpose
from dassim_jax._inputs import as_float
from dassim_jax._sharding import whole_lines
from dassim_jax.errors import InputError
from dassim_jax.grids.latlon import LatLon
from dassim_jax.grids.legendre import cosines, epsilon, exact_latitudes, quadrature
from dassim_jax.grids.transforms import Band, Legendre, fast_fourier, period_of, plain_fourier


class Harmonics(eqx.Module):
    """The transform between fields of shape (..., *grid.shape) and real coefficients of shape (..., size).

    Coefficient n² + n + m belongs to Pₙᵐ(sin φ) cos mλ for m ≥ 0, and to the sine for m < 0. Each harmonic has a
    mean square of 1 over the sphere. Synthesis works on any grid. Analysis needs a global one, Gaussian or regular,
    with or without pole rows, and is exact for fields within the truncation.

    Args:
        grid: The grid.
        truncation: T, the largest total wavenumber. The default is the largest that the grid resolves.
        reference: Use plain matrix products, in place of the FFT and the symmetry about the equator.
    """

    grid: LatLon = eqx.field(static=True)
    truncation: int = eqx.field(static=True)
    reference: bool = eqx.field(static=True)
    _legendre: Legendre = eqx.field(repr=False)

    def __init__(self, grid: LatLon, *, truncation: int | None = None, reference: bool = False):
        limit = largest_truncation(grid)
        truncation = limit if truncation is None else truncation
        if not isinstance(truncation, numbers.Integral) or not 0 <= truncation <= limit:
            raise InputError(
                f"The truncation is {truncation}, but a grid of {grid.shape[0]} × {grid.shape[1]} points resolves "
                f"total wavenumbers up to {limit}. Give a whole number up to that, or a finer grid."
            )
        self.grid, self.truncation, self.reference = grid, int(truncation), reference
        lat = exact_latitudes(grid.lat)
        mirrored = np.abs(lat + lat[::-1]).max() < 1e-5 and not reference
        self._legendre = Legendre(lat, self.truncation, bool(mirrored))

    @property
    def size(self) -> int:
        """The number of coefficients, (T + 1)². Those of a lower truncation come first."""
        return (self.truncation + 1) ** 2

    @property
    def wavenumbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's total wavenumber n, and its m from −n to n."""
        n = np.sqrt(np.arange(self.size)).astype(int)
        return n, np.arange(self.size) - n * (n + 1)

    @property
    def laplacian(self) -> np.ndarray:
        """−n (n + 1) / a². Times the streamfunction it is the vorticity, and times χ the divergence."""
        n = self.wavenumbers[0]
        return -n * (n + 1) / EARTH_RADIUS**2

    def _truncated(self, truncation: int) -> Self:
        """The same transform, up to a lower wavenumber."""
        truncation = min(truncation, self.truncation)
        return replace(self, truncation=truncation, _legendre=self._legendre.truncated(truncation))

    def synthesize(self, coefficients: ArrayLike) -> Array:
        """The field with these coefficients."""
        return self._synthesize(*self._checked((self.size,), coefficients))

    def analyze(self, field: ArrayLike) -> Array:
        """The coefficients of a field."""
        return self._analyze(*self._checked(self.grid.shape, field))

    def winds(self, psi: ArrayLike, chi: ArrayLike) -> tuple[Array, Array]:
        """The fields u and v of k × ∇ψ + ∇χ, from coefficients in m²/s. At a pole they follow each meridian."""
        return self._winds(*self._checked((self.size,), psi, chi))

    def potentials(self, u: ArrayLike, v: ArrayLike) -> tuple[Array, Array]:
        """The coefficients of the streamfunction ψ and the velocity potential χ, whose means are zero."""
        return self._potentials(*self._checked(self.grid.shape, u, v))

    @eqx.filter_jit
    def _synthesize(self, coefficients: Array) -> Array:
        return self._fourier(self._scalar_waves(coefficients)).reshape(*coefficients.shape[:-1], *self.grid.shape)

    @eqx.filter_jit
    def _winds(self, psi: Array, chi: Array) -> tuple[Array, Array]:
        u, v = (self._fourier(waves).reshape(*psi.shape[:-1], *self.grid.shape) for waves in self._wind_waves(psi, chi))
        return u, v

    @eqx.filter_jit
    def _analyze(self, field: Array) -> Array:
        return transpose(self._scalar_waves, self._coefficients_like(field))(self._weighted_waves(field, 0))

    @eqx.filter_jit
    def _potentials(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The winds of different harmonics are orthogonal, with a mean square of −∇²."""
        adjoint: Callable[..., PyTree] = jax.linear_transpose(self._wind_waves, *[self._coefficients_like(u)] * 2)
        psi, chi = adjoint((self._weighted_waves(u, 1), self._weighted_waves(v, 1)))
        inverse = np.append(0, -1 / self.laplacian[1:]).astype(u.dtype)
        return psi * inverse, chi * inverse

    def _band_sums(self, coefficients: Array) -> list[Array]:
        """Legendre's sums for scalars, from (size, fields)."""
        return self._legendre.band_sums(functools.partial(self._by_order, coefficients))

    def _on_ring(self, sums: list[Array], ring: Array) -> Array:
        """(fields, rows, longitude), from one ring's share of those."""
        cosine = jnp.asarray(cosines(exact_latitudes(self.grid.lat)))[ring, None]
        return self._fourier(self._unfold(sums, 1, cosine))

    def _scalar_waves(self, coefficients: Array) -> Array:
        sums = self._band_sums(coefficients.reshape(-1, self.size).T)
        return self._unfold(sums, 1, cosines(exact_latitudes(self.grid.lat)))

    def _wind_waves(self, psi: Array, chi: Array) -> tuple[Array, Array]:
        """u cos φ and v cos φ are scalars with one degree more."""
        psi, chi = psi.reshape(-1, self.size).T, chi.reshape(-1, self.size).T
        cosine = cosines(exact_latitudes(self.grid.lat))
        secant = np.divide(1, cosine, where=cosine > 0, out=np.zeros_like(cosine))

        def component(a: Array, sign: int, b: Array) -> Array:
            def scalar(band: Band) -> Array:
                return _eastward(self._by_order(a, band), band) + sign * _northward(self._by_order(b, band), band)

            return self._unfold(self._legendre.band_sums(scalar), secant / EARTH_RADIUS, 1 / EARTH_RADIUS)

        return component(chi, -1, psi), component(psi, 1, chi)

    def _by_order(self, coefficients: Array, band: Band) -> Array:
        """From (size, fields) to (m, n, cosine and sine, fields), with zeros where there is no harmonic."""
        m, n, sine = jnp.asarray(band.m[..., None]), jnp.asarray(band.n[..., None]), jnp.arange(2)
        index = jnp.where((m <= n) & (m >= sine), n * (n + 1) + m * (1 - 2 * sine), self.size)
        return whole_lines(coefficients, 0).at[index].get(mode="fill", fill_value=0)

    def _unfold(self, sums: list[Array], zonal_factor: ArrayLike, wave_factor: ArrayLike) -> Array:
        """The zonal waves on each row. The factors make up for the table's division by cos φ."""
        waves = self._legendre.unfold(sums)
        factors = jnp.where(jnp.arange(len(waves))[:, None], wave_factor, zonal_factor).astype(waves.dtype)
        return waves * factors[..., None, None]

    def _fourier(self, waves: Array) -> Array:
        period = None if self.reference else period_of(self.grid.lon)
        return fast_fourier(waves, self.grid.lon, period) if period else plain_fourier(waves, self.grid.lon)

    def _weighted_waves(self, field: Array, shift: int) -> Array:
        """The adjoint of Fourier's sum, then quadrature. A scalar's even waves are cosine series, and a wind's odd."""
        require_global(self.grid)
        weights, period = quadrature(tuple(self.grid.lat)), period_of(self.grid.lon)
        assert weights is not None
        assert period is not None
        field = field.reshape(-1, *self.grid.shape)
        if period < self.grid.shape[1]:
            field = field.at[..., period:].set(0)
        like = jax.ShapeDtypeStruct((self.truncation + 1, self.grid.shape[0], 2, len(field)), field.dtype)
        waves, weights = transpose(self._fourier, like)(field), (weights / period).astype(field.dtype)
        if weights.ndim == 1:
            return waves * weights[:, None, None]
        pairs = jnp.pad(waves, [(shift, (len(waves) + shift) % 2), (0, 0), (0, 0), (0, 0)])
        pairs = jnp.einsum("pij,mpjck->mpick", weights, pairs.reshape(-1, 2, *waves.shape[1:]), precision="highest")
        return pairs.reshape(-1, *waves.shape[1:])[shift : shift + len(waves)]

    def _coefficients_like(self, field: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*field.shape[:-2], self.size), field.dtype)

    def _checked(self, trailing: tuple[int, ...], *values: ArrayLike) -> list[Array]:
        arrays = [as_float(value, "What is transformed") for value in values]
        if any(array.shape[-len(trailing) :] != trailing or array.shape != arrays[0].shape for array in arrays):
            raise InputError(
                f"The transform got shape {' and '.join(str(array.shape) for array in arrays)}. At T{self.truncation} "
                f"on this grid, give it one shape that ends in {trailing}."
            )
        return [array.astype(jnp.result_type(*arrays)) for array in arrays]


def largest_truncation(grid: LatLon) -> int:
    """The largest total wavenumber that a grid resolves."""
    if not isinstance(grid, LatLon):
        raise InputError(
            f"Spherical harmonics need a grids.LatLon, not {type(grid).__name__}. On other grids, use "
            "covariances.Stationary or covariances.Pairwise."
        )
    lat, lon = grid.lat, grid.lon
    period = period_of(lon) or math.ceil(360 / np.abs(np.diff(lon)).mean())
    rows = min(len(lat) - 1, int(np.sum(cosines(lat) > 0))) if is_global(grid) else 180 / np.abs(np.diff(lat)).mean()
    return min(int(rows), (period - 1) // 2)


def is_global(grid: object) -> bool:
    """Whether fields on a grid can be analyzed into harmonics."""
    return isinstance(grid, LatLon) and period_of(grid.lon) is not None and quadrature(tuple(grid.lat)) is not None


def require_global(grid: LatLon) -> None:
    if not is_global(grid):
        raise InputError(
            f"This grid covers {grid._extent()}. Finding spherical harmonics takes a global one, with evenly spaced "
            "longitudes and regular or Gaussian latitudes."
        )


def _eastward(by_order: Array, band: Band) -> Array:
    """∂/∂λ."""
    factors = band.m[..., None, None] * np.array([[1], [-1]])
    return jnp.flip(by_order, 2) * factors.astype(by_order.dtype)


def _northward(by_order: Array, band: Band) -> Array:
    """cos φ ∂/∂φ."""
    m, n = band
    below, above = (
        factor[..., None, None].astype(by_order.dtype)
        for factor in ((1 - n) * epsilon(n, m), (n + 2) * epsilon(n + 1, m))
    )
    padded = jnp.pad(by_order, [(0, 0), (1, 1), (0, 0), (0, 0)])
    return below * padded[:, :-2] + above * padded[:, 2:]
