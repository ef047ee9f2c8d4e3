"""The two sums of a spherical harmonic synthesis, each in a plain form and a fast one.

Legendre's takes (m, n, 2, fields), with the amplitudes of cos mλ and sin mλ, to (m, latitude, 2, fields). Fourier's
takes that to (fields, latitude, longitude).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax._inputs import as_float, require_memory
from dassim_jax._sharding import by_lines, whole_lines
from dassim_jax.grids.legendre import legendre_table

_MOST_BANDS, _LEAST_WIDTH = 4, 32


class Band(NamedTuple):
    """Some zonal wavenumbers, with the degrees from the first of them up. Bands follow the triangle n ≥ m."""

    m: np.ndarray
    n: np.ndarray


class Legendre(eqx.Module):
    """One matrix product for each zonal wavenumber.

    Rows that are `mirrored` about the equator take half the work, since Pₙᵐ(−φ) = (−1)ⁿ⁺ᵐ Pₙᵐ(φ).
    """

    tables: tuple[Array, ...]
    """For each band, (m, parity, latitude, n). Unless the rows are mirrored, all degrees count as one parity."""
    rows: int = eqx.field(static=True)

    def __init__(self, lat: np.ndarray, truncation: int, mirrored: bool):
        half = lat[: (len(lat) + 1) // 2] if mirrored else lat
        self.tables, self.rows = _tables(tuple(half), truncation, 1 + mirrored, jnp.result_type(float)), len(lat)

    @property
    def rings(self) -> int:
        """The rows that the tables hold. Any others mirror them."""
        return self.tables[0].shape[2]

    def band_sums(self, coefficients: Callable[[Band], Array]) -> list[Array]:
        """For each band, (m, parity, ring, 2, fields)."""
        sums = []
        for number, table in enumerate(self.tables):
            (orders, parities, _, degrees), first = table.shape, number * len(self.tables[0])
            given = coefficients(Band(*np.ogrid[first : first + orders, first : first + parities * degrees]))
            given = given.reshape(orders, degrees, parities, *given.shape[2:]).swapaxes(1, 2)
            sums.append(jnp.einsum("mpjn,mpnck->mpjck", _fixed(table, given), given, precision="highest"))
        return sums

    def filtered(self, sums: list[Array], function: Callable[[Array, np.ndarray], Array]) -> list[Array]:
        """The adjoint of `band_sums`, then a function of (m, parity, n, 2, fields) and of those n, then the sums."""
        results = []
        for number, (table, given) in enumerate(zip(self.tables, sums, strict=True)):
            table, (_, parities, _, degrees) = _fixed(table, given), table.shape
            n = number * len(self.tables[0]) + np.arange(degrees * parities).reshape(degrees, parities).T
            changed = function(jnp.einsum("mpjn,mpjck->mpnck", table, given, precision="highest"), n)
            results.append(jnp.einsum("mpjn,mpnck->mpjck", table, changed, precision="highest"))
        return results

    def unfold(self, sums: list[Array]) -> Array:
        """The rings' rows, and then their mirror images from the last to the first."""
        # Without fields enough to share out, devices sum their own wavenumbers, and then trade them for rows.
        return jnp.concatenate([whole_lines(self._all_rows(x).T, 3).T for x in sums])

    def _all_rows(self, sums: Array) -> Array:
        even, *odd = jnp.unstack(sums, axis=1)
        if not odd:
            return even
        signs = (1 - 2 * (jnp.arange(len(even)) % 2)).astype(even.dtype)[:, None, None, None]
        rows = jnp.concatenate([even + odd[0], jnp.flip((signs * (even - odd[0]))[:, : self.rows // 2], 1)], axis=1)
        return whole_lines(rows.T, 2).T

    def truncated(self, truncation: int) -> Self:
        starts = range(0, truncation + 1, len(self.tables[0]))
        kept = [
            table[: truncation + 1 - first, ..., : (_degree_count(truncation) - first) // table.shape[1]]
            for table, first in zip(self.tables, starts, strict=False)
        ]
        return replace(self, tables=tuple(kept))


def _degree_count(truncation: int) -> int:
    """The length of the n axis: winds need one degree more than the truncation, and the parities an even count."""
    return (truncation + 3) // 2 * 2


@functools.lru_cache(4)
def _tables(lat: tuple[float, ...], truncation: int, parities: int, dtype: Any) -> tuple[Array, ...]:
    """Covariances on one grid share them."""
    orders, degrees = truncation + 1, _degree_count(truncation)
    remedy = "Give a lower `truncation`."
    require_memory(4 * orders * degrees * len(lat), float, f"The table for T{truncation} on this grid", remedy)
    table = legendre_table(np.array(lat), orders, degrees).astype(dtype)
    width = 2 * -(-orders // (2 * np.clip(orders // _LEAST_WIDTH, 1, _MOST_BANDS)))
    bands = [table[first : first + width, :, first:] for first in range(0, orders, width)]
    return tuple(as_float(np.moveaxis(x.reshape(*x.shape[:2], -1, parities), 3, 1), "The table") for x in bands)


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
    field = by_lines(jnp.fft.irfft, spectrum * turn.astype(spectrum.dtype), period)
    return jnp.concatenate([field, field[..., : len(lon) - period]], axis=-1)


def period_of(lon: np.ndarray) -> int | None:
    """How many even steps circle the globe, if these longitudes do that. The seam may be there twice."""
    step = (lon[-1] - lon[0]) / (len(lon) - 1)
    period = round(360 / abs(step))
    even = lon[0] + np.sign(step) * 360 / max(period, 1) * np.arange(len(lon))
    return period if period <= len(lon) <= 2 * period and np.abs(lon - even).max() < 2e-3 else None
