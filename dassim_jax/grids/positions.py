"""Positions that keep their digits in single precision, however far they are from the origin.

Single precision holds a UTM northing to half a metre, and a Unix time to two minutes. Interpolation and correlation
need only the differences between nearby positions, so those are taken before anything is rounded.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import is_traced
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._inputs import as_float

HARMLESS = 1e-3
"""A position that is off by this share of a cell, or of a kernel's length, changes an analysis by about as much."""

HARMFUL = 1e-2
"""From this share on, the user is warned."""


class Positions(NamedTuple):
    """Coordinates as two arrays, whose sum has about twice the digits of either."""

    rounded: Array
    """The nearest numbers in the working precision. Derivatives are with respect to these."""
    remainder: Array | None = None
    """What rounding took off. It is None where that does no harm."""

    @classmethod
    def split(cls, given: Any, rounded: Array) -> "Positions":
        """With the remainder between the positions as they were given and as they were rounded."""
        if is_traced(rounded):
            return cls(rounded, jnp.zeros_like(rounded))
        known = np.asarray(rounded)
        exact = np.asarray(given, float).reshape(known.shape)
        remainder = np.subtract(exact, known, out=np.zeros_like(exact), where=np.isfinite(known))
        return cls(rounded, as_float(remainder.astype(known.dtype), "points"))

    @classmethod
    def constant(cls, exact: ArrayLike, dtype: Any) -> "Positions":
        """Known positions in this precision, with their remainders."""
        return cls.split(exact, as_float(np.asarray(exact).astype(dtype), "points"))

    @property
    def is_known(self) -> bool:
        """Whether no JAX transformation is tracing them."""
        return not is_traced(self)

    def whole(self) -> Any:
        """One array: in NumPy with all the digits if they are known, and else the rounded one."""
        if not self.is_known:
            return self.rounded
        known = np.asarray(self.rounded, float)
        return known if self.remainder is None else known + np.asarray(self.remainder)

    def take(self, index: Any) -> "Positions":
        """Both arrays, indexed alike."""
        return jax.tree.map(lambda part: part[index], self)

    def zeroed(self, unless: Array) -> "Positions":
        """With zeros where a condition is false."""
        return jax.tree.map(lambda part: jnp.where(unless, part, 0), self)

    def minus(self, other: "Positions") -> Array:
        """The differences, which are rounded only by their own size."""
        remainders = self._remainder_or_zero() - other._remainder_or_zero()
        return (self.rounded - other.rounded) + jax.lax.stop_gradient(remainders)

    def _remainder_or_zero(self) -> Array | float:
        return 0.0 if self.remainder is None else self.remainder.astype(self.rounded.dtype)


def rounding_error(coordinates: Any, dtype: Any) -> np.ndarray:
    """The most by which coordinates of this size move when they are rounded."""
    return np.abs(coordinates) * float(jnp.finfo(dtype).eps) / 2


def degrees_east(longitudes: Positions, of: Positions) -> Array:
    """How far some longitudes lie east of others, from −180° to 180°."""
    turns = jnp.round((longitudes.rounded - of.rounded) / 360)
    # Whole turns come off the larger of the two. That makes it smaller, and so loses no digit.
    is_larger = jnp.abs(longitudes.rounded) > jnp.abs(of.rounded)
    longitudes = longitudes._replace(rounded=longitudes.rounded - 360 * turns * is_larger)
    of = of._replace(rounded=of.rounded + 360 * turns * ~is_larger)
    return longitudes.minus(of)


def chords(ends: Positions, starts: Positions) -> Array:
    """The vectors between (..., 2) latitudes and longitudes, in metres east, north and up as seen from each start.

    They are written with the differences of the angles, as the haversine formula is, so short ones keep their digits.
    """
    latitude, longitude = (..., 0), (..., 1)
    northward = jnp.radians(ends.take(latitude).minus(starts.take(latitude)))
    eastward = jnp.radians(degrees_east(ends.take(longitude), starts.take(longitude)))
    start, end = jnp.radians(starts.rounded[latitude]), jnp.radians(ends.rounded[latitude])
    bend = 2 * jnp.cos(end) * jnp.sin(eastward / 2) ** 2
    east = jnp.cos(end) * jnp.sin(eastward)
    north = jnp.sin(northward) + jnp.sin(start) * bend
    down = 2 * jnp.sin(northward / 2) ** 2 + jnp.cos(start) * bend
    return EARTH_RADIUS * jnp.stack([east, north, -down], axis=-1)
