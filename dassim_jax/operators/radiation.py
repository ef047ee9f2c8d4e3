"""Thermal radiation under a clear sky. Wavenumbers are in cm⁻¹, and radiances in mW / (m² sr cm⁻¹)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dassim_jax._constants import GRAVITY
from dassim_jax._inputs import as_float, require_not_negative
from dassim_jax.errors import InputError
from dassim_jax.operators.atmosphere import top_down

_STEFAN_BOLTZMANN = 5.670374419e-8
_FIRST_RADIATION, _SECOND_RADIATION = 1.191042972e-5, 1.438776877


def irradiance(t: ArrayLike, *, emissivity: ArrayLike = 1.0) -> Array:
    """ε σ T⁴, in W/m²."""
    return _STEFAN_BOLTZMANN * jnp.asarray(t) ** 4 * emissivity


def planck(t: ArrayLike, wavenumber: ArrayLike) -> Array:
    """The radiance of a black body."""
    return _FIRST_RADIATION * jnp.asarray(wavenumber) ** 3 / jnp.expm1(_SECOND_RADIATION * jnp.divide(wavenumber, t))


def brightness_temperature(radiance: ArrayLike, wavenumber: ArrayLike) -> Array:
    """The temperature of the black body with this radiance."""
    return _SECOND_RADIATION / jnp.log1p(_FIRST_RADIATION * jnp.divide(wavenumber**3, radiance)) * wavenumber


def clear_sky_radiance(
    t: Array,
    *,
    transmittance: Array,
    wavenumber: ArrayLike,
    surface_t: ArrayLike | None = None,
    emissivity: ArrayLike = 1.0,
) -> Array:
    """The radiance that leaves the atmosphere, with shape (channels, ...): the layers' emission and the surface's.

    Args:
        t: The layers' temperatures from the top down, with shape (levels, ...).
        transmittance: From each boundary of those layers to space, with shape (channels, levels + 1, ...). Its
            differences are the weighting functions.
        wavenumber: One for each channel.
        surface_t: The default is the lowest layer's.
        emissivity: The surface's. It mirrors the rest of what the layers send down.
    """
    wavenumber = jnp.reshape(jnp.asarray(wavenumber, t.dtype), (-1, *[1] * t.ndim))
    transmittance = transmittance.reshape(*transmittance.shape, *[1] * (t.ndim + 1 - transmittance.ndim))
    layers, surface = planck(t, wavenumber), planck(t[-1] if surface_t is None else surface_t, wavenumber[:, 0])
    through, is_clear = transmittance[:, -1], transmittance > 1e-10
    to_ground = jnp.where(is_clear, through[:, None] / jnp.where(is_clear, transmittance, 1), 1)
    up, down = (jnp.sum(layers * jnp.diff(path, axis=1), axis=1) for path in (-transmittance, to_ground))
    return up + through * (emissivity * surface + (1 - emissivity) * down)


class Sounder(eqx.Module):
    """An idealized sounder, as a conversion of columns to shape (channels, ...).

    A channel's optical depth at the pressure p is (p / peak_pressure)² + absorption · ∫ q dp/g, as for
    pressure-broadened lines of a well-mixed gas and for water vapor. Give `clear_sky_radiance` the transmittances of
    a real instrument.

    Args:
        wavenumber: One for each channel.
        peak_pressure: Where each channel's weighting function in ln p peaks in dry air, in Pa. Beyond the surface
            pressure it is a window.
        absorption: Water vapor's, in m²/kg.
        brightness: Give brightness temperatures in K, in place of radiances.
    """

    _channels: Float[Array, "3 channels"]
    brightness: bool = eqx.field(static=True)

    def __init__(
        self, wavenumber: ArrayLike, peak_pressure: ArrayLike, *, absorption: ArrayLike = 0.0, brightness: bool = False
    ):
        given = [jnp.atleast_1d(as_float(x, "A channel's setting")) for x in (wavenumber, peak_pressure, absorption)]
        if len({x.shape for x in given} - {(1,)}) > 1 or any(x.ndim > 1 for x in given):
            raise InputError("Give a sounder's settings as one number, or one for each channel.")
        self._channels, self.brightness = jnp.stack(jnp.broadcast_arrays(*given)), brightness
        require_not_negative(self._channels, "A channel's setting")

    def __call__(
        self,
        t: Array,
        p: Array,
        q: ArrayLike = 0.0,
        ps: ArrayLike | None = None,
        *,
        surface_t: ArrayLike | None = None,
        emissivity: ArrayLike = 1.0,
        zenith: ArrayLike = 0.0,
    ) -> Array:
        """For columns in either order, seen at a zenith angle in degrees."""
        t, q, p = top_down(p, t, q, p)
        wavenumber, transmittance = self._channels[0].astype(t.dtype), self._transmittance(p, q, ps, zenith)
        radiance = clear_sky_radiance(
            t, transmittance=transmittance, wavenumber=wavenumber, surface_t=surface_t, emissivity=emissivity
        )
        return brightness_temperature(radiance.T, wavenumber).T if self.brightness else radiance

    def weighting_functions(self, p: ArrayLike, q: ArrayLike = 0.0, ps: ArrayLike | None = None) -> Array:
        """Each layer's share of the signal, with shape (channels, levels, ...). The rest is the surface's."""
        ordered, q = top_down(p, p, q)
        shares = -jnp.diff(self._transmittance(ordered, q, ps, 0.0), axis=1)
        return jnp.stack(top_down(p, *shares))

    def _transmittance(self, p: Array, q: Array, ps: ArrayLike | None, zenith: ArrayLike) -> Array:
        """Layers meet midway between the levels, and reach from space to the ground."""
        ground = p[-1:] if ps is None else jnp.maximum(ps, p[-1:])
        edges = jnp.concatenate([0 * p[:1], (p[1:] + p[:-1]) / 2, ground])
        water = jnp.cumulative_sum(q * jnp.diff(edges, axis=0) / GRAVITY, axis=0, include_initial=True)
        _, peak, absorption = self._channels.astype(p.dtype).reshape(3, -1, *[1] * p.ndim)
        return jnp.exp(-((edges / peak) ** 2 + absorption * water) / jnp.cos(jnp.radians(zenith)))
