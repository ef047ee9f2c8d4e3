"""The two sums of a spherical harmonic synthesis, each in a plain form and a fast one.

Legendre's takes (m, n, columns) to (m, latitude, columns). Fourier's takes (m, latitude, 2, fields), with the
amplitudes of cos mλ and sin mλ, to (fields, latitude, longitude).
"""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import as_float, replace, require_memory
from dassim_jax.grids.legendre import legendre_table


def degree_count(truncation: int) -> int:
    """The length of the n axis: winds need one degree more than the truncation, and the parities an even count."""
    return (truncation + 3) // 2 * 2


class PlainLegendre(eqx.Module):
    """One matrix product for each zonal wavenumber, at any latitudes."""

    table: Array

    def __init__(self, lat: np.ndarray, truncation: int):
        self.table = _table(tuple(lat), truncation, False, jnp.result_type(float))

    def __call__(self, coefficients: Array) -> Array:
        return jnp.einsum("mjn,mnk->mjk", _fixed(self.table, coefficients), coefficients, precision="highest")

    def truncated(self, truncation: int) -> Self:
        return replace(self, table=self.table[: truncation + 1, :, : degree_count(truncation)])


class SplitLegendre(eqx.Module):
    """Half the work, for rows that mirror each other: Pₙᵐ(−φ) = (−1)ⁿ⁺ᵐ Pₙᵐ(φ)."""

    table: Array
    rows: int = eqx.field(static=True)

    def __init__(self, lat: np.ndarray, truncation: int):
        self.table = _table(tuple(lat[: (len(lat) + 1) // 2]), truncation, True, jnp.result_type(float))
        self.rows = len(lat)

    def __call__(self, coefficients: Array) -> Array:
        pairs = coefficients.reshape(len(coefficients), -1, 2, coefficients.shape[-1])
        even, odd = (
            jnp.einsum("mjn,mnk->mjk", table, part, precision="highest")
            for table, part in zip(_fixed(self.table, coefficients), jnp.unstack(pairs, axis=2), strict=True)
        )
        signs = (1 - 2 * (jnp.arange(len(even)) % 2)).astype(even.dtype)[:, None, None]
        return jnp.concatenate([even + odd, jnp.flip((signs * (even - odd))[:, : self.rows // 2], 1)], axis=1)

    def truncated(self, truncation: int) -> Self:
        return replace(self, table=self.table[:, : truncation + 1, :, : degree_count(truncation) // 2])


@functools.lru_cache(4)
def _table(lat: tuple[float, ...], truncation: int, split: bool, dtype: Any) -> Array:
    """Covariances on one grid share it."""
    orders, degrees = truncation + 1, degree_count(truncation)
    remedy = "Give a lower `truncation`."
    require_memory(4 * orders * degrees * len(lat), float, f"The table for T{truncation} on this grid", remedy)
    table = legendre_table(np.array(lat), orders, degrees)
    return as_float((np.stack([table[..., ::2], table[..., 1::2]]) if split else table).astype(dtype), "The table")


def _fixed(table: Array, like: Array) -> Array:
    return jax.lax.stop_gradient(table).astype(like.dtype)


def plain_fourier(waves: Array, lon: np.ndarray) -> Array:
    """A matrix product, at any longitudes."""
    angles = np.arange(len(waves))[:, None] * np.radians(lon)
    table = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)], axis=1), waves.dtype)
    return jnp.einsum("mjck,mcl->kjl", waves, table, precision="highest")


def fast_fourier(waves: Array, lon: np.ndarray, period: int) -> Array:
    """An FFT, where `period` even steps circle the globe. It needs m < period / 2."""
    m, direction = np.arange(len(waves)), np.sign(lon[1] - lon[0])
    turn = np.where(m, period / 2, period) * np.exp(1j * direction * m * np.radians(lon[0]))
    cosine, sine = jnp.unstack(waves, axis=2)
    spectrum = jax.lax.complex(cosine, -float(direction) * sine).T
    field = jnp.fft.irfft(spectrum * turn.astype(spectrum.dtype), period)
    return jnp.concatenate([field, field[..., : len(lon) - period]], axis=-1)


def period_of(lon: np.ndarray) -> int | None:
    """How many even steps circle the globe, if these longitudes do that. The seam may be there twice."""
    step = (lon[-1] - lon[0]) / (len(lon) - 1)
    period = round(360 / abs(step))
    even = lon[0] + np.sign(step) * 360 / max(period, 1) * np.arange(len(lon))
    return period if period <= len(lon) <= 2 * period and np.abs(lon - even).max() < 2e-3 else None
