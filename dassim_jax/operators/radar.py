"""What a weather radar measures. Mixing ratios are in kg/kg, and the air's density in kg/m³.

With no precipitation a reflectivity would be −∞. So the echo of clear air, `floor` in dBZ, is added before the
logarithm, and the gradient there is zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._constants import FREEZING


def rain_reflectivity(qr: ArrayLike, density: ArrayLike, *, floor: ArrayLike = -30.0) -> Array:
    """43.1 + 17.5 log₁₀(ρ qᵣ) dBZ, in which qᵣ counts in g/kg.

    Give `qr` in kg/kg and `density` in kg/m³. `floor` is the echo of clear air in dBZ, which keeps the result finite.
    """
    return _decibels(10**4.31 * _power(1e3 * jnp.multiply(density, qr)), floor)


def mixed_reflectivity(
    qr: ArrayLike,
    density: ArrayLike,
    qs: ArrayLike = 0.0,
    qh: ArrayLike = 0.0,
    *,
    background_t: ArrayLike,
    floor: ArrayLike = -30.0,
) -> Array:
    """Gao and Stensrud's, in dBZ: rain above 5 °C, snow and hail below −5 °C, and a linear blend between.

    Snow is wet from 0 °C up. `background_t`, in K at the points, decides both. The state's own temperature would
    make the cost jump.
    """
    celsius = jnp.asarray(background_t) - FREEZING
    rain, snow, hail = (_power(jnp.multiply(density, q)) for q in (qr, qs, qh))
    liquid = jnp.clip((celsius + 5) / 10, 0, 1)
    frozen = jnp.where(celsius < 0, 9.80e8 * snow, 4.26e11 * snow) + 4.33e10 * hail
    return _decibels(liquid * 3.63e9 * rain + (1 - liquid) * frozen, floor)


def doppler_velocity(
    u: ArrayLike,
    v: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    fall_speed: ArrayLike = 0.0,
) -> Array:
    """The speed of the drops away from the radar, in m/s.

    The beam's azimuth is in degrees clockwise from north, and its elevation in degrees above the horizontal. `w` is
    positive upward, and `fall_speed` downward.
    """
    azimuth, elevation = jnp.radians(azimuth), jnp.radians(elevation)
    horizontal = jnp.sin(azimuth) * u + jnp.cos(azimuth) * v
    return jnp.cos(elevation) * horizontal + jnp.sin(elevation) * jnp.subtract(w, fall_speed)


def _power(content: Array) -> Array:
    """content^1.75, and zero with zero derivatives where an increment has left none."""
    dry = content <= 0
    return jnp.where(dry, 0, jnp.where(dry, 1, content) ** 1.75)


def _decibels(echo: Array, floor: ArrayLike) -> Array:
    return 10 * jnp.log10(echo + 10 ** (floor / 10))
