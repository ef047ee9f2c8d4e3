"""What instruments measure of the air. Units are SI: K, Pa, m/s, and kg/kg of specific humidity."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import safe_sqrt
from dassim_jax._constants import DRY_AIR, FREEZING, GRAVITY, VAPOR_RATIO


def wind_speed(u: ArrayLike, v: ArrayLike) -> Array:
    """√(u² + v²), with a zero derivative in a calm."""
    return safe_sqrt(jnp.square(u) + jnp.square(v))


def relative_humidity(t: ArrayLike, p: ArrayLike, q: ArrayLike) -> Array:
    """e / eₛ over liquid water, as a fraction, with Bolton's eₛ = 611.2 exp(17.67 t / (t + 243.5)) for t in °C."""
    celsius = jnp.asarray(t) - FREEZING
    return _vapor_pressure(q, p) / (611.2 * jnp.exp(17.67 * celsius / (celsius + 243.5)))


def refractivity(t: ArrayLike, p: ArrayLike, q: ArrayLike) -> Array:
    """N = 77.6 p/T + 3.73e5 e/T², in which p and the vapor pressure e count in hPa."""
    t = jnp.asarray(t)
    return (0.776 * jnp.asarray(p) + 3730 * _vapor_pressure(q, p) / t) / t


def air_density(t: ArrayLike, p: ArrayLike, q: ArrayLike = 0.0) -> Array:
    """In kg/m³."""
    return jnp.divide(p, DRY_AIR * _virtual_temperature(t, q))


def layer_mean(values: Array, p: Array, *, top: ArrayLike, bottom: ArrayLike) -> Array:
    """The mean by mass between two pressures, of columns with shape (levels, ...).

    The profile is linear in ln p, and constant beyond its ends.
    """
    values, p = top_down(p, values, p)
    upper, lower = p[:-1], p[1:]
    start, end = jnp.clip(top, upper, lower), jnp.clip(bottom, upper, lower)
    # In each layer, the integral over p of the lower level's weight.
    share = (end * jnp.log(end / upper) - start * jnp.log(start / upper) - (end - start)) / jnp.log(lower / upper)
    inner = jnp.sum(values[:-1] * (end - start - share) + values[1:] * share, axis=0)
    above = jnp.minimum(bottom, p[0]) - jnp.minimum(top, p[0])
    below = jnp.maximum(bottom, p[-1]) - jnp.maximum(top, p[-1])
    return (values[0] * above + inner + values[-1] * below) / jnp.subtract(bottom, top)


def heights_above_ground(t: Array, p: Array, ps: ArrayLike, q: ArrayLike = 0.0) -> Array:
    """The hydrostatic height of each level in metres, for columns with shape (levels, ...)."""
    virtual, ordered = top_down(p, _virtual_temperature(t, q), p)
    layers = (virtual[:-1] + virtual[1:]) / 2 * jnp.log(ordered[1:] / ordered[:-1])
    lowest = virtual[-1] * jnp.log(ps / ordered[-1])
    thickness = DRY_AIR / GRAVITY * jnp.concatenate([layers, lowest[None]])
    return top_down(p, jnp.cumsum(thickness[::-1], axis=0)[::-1])[0]


def top_down(p: ArrayLike, *columns: ArrayLike) -> list[Array]:
    """Columns in the order of rising pressure. Doing it twice restores their own."""
    p, *arrays = jnp.broadcast_arrays(p, *columns)
    return [jnp.where(p[0] > p[-1], array[::-1], array) for array in arrays]


def _vapor_pressure(q: ArrayLike, p: ArrayLike) -> Array:
    return jnp.multiply(q, p) / (VAPOR_RATIO + (1 - VAPOR_RATIO) * q)


def _virtual_temperature(t: ArrayLike, q: ArrayLike) -> Array:
    return jnp.multiply(t, 1 + (1 / VAPOR_RATIO - 1) * q)
