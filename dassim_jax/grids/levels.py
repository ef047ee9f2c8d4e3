"""The vertical coordinate of an atmospheric field."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import replace
from dassim_jax._constants import STANDARD_PRESSURE
from dassim_jax._inputs import as_float
from dassim_jax._storable import Storable
from dassim_jax.errors import InputError, warn


class Levels(Storable):
    """Pressure levels in Pa, from the top down or from the ground up. They are a field's first axis.

    For terrain-following ones, see `Levels.hybrid`.
    """

    a: tuple[float, ...] = eqx.field(static=True)
    b: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, pressure: ArrayLike):
        pressure = np.atleast_1d(np.asarray(pressure, float))
        steps = np.diff(pressure, axis=0)
        is_sorted = np.all(steps > 0) or np.all(steps < 0)
        if pressure.ndim != 1 or not (len(pressure) and is_sorted and np.all(np.isfinite(pressure) & (pressure > 0))):
            raise InputError(f"The levels' pressures are {pressure}. Give positive ones that rise or fall throughout.")
        if 100 < pressure.max() <= 1100:
            warn(f"The lowest level is at {pressure.max():g} Pa. If that is hPa, multiply by 100.")
        self.a, self.b = tuple(pressure.tolist()), (0.0,) * len(pressure)

    @classmethod
    def hybrid(cls, a: ArrayLike, b: ArrayLike, *, interfaces: bool = False) -> "Levels":
        """Levels at p = a + b · ps, with a in Pa.

        With `interfaces`, a and b describe the boundaries between layers, as a GRIB file's do, and each level lies
        midway between two.
        """
        a, b = np.asarray(a, float), np.asarray(b, float)
        if a.ndim != 1 or a.shape != b.shape or not np.all((b >= 0) & (b <= 1)):
            raise InputError("Give a in Pa and b from 0 to 1, as two vectors of one length.")
        if interfaces:
            a, b = (a[1:] + a[:-1]) / 2, (b[1:] + b[:-1]) / 2
        return replace(cls(a + b * STANDARD_PRESSURE), a=tuple(a.tolist()), b=tuple(b.tolist()))

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Levels":
        return cls.hybrid(**arguments)

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.a)

    @property
    def is_hybrid(self) -> bool:
        """Whether the levels move with the surface pressure."""
        return any(self.b)

    @property
    def nominal(self) -> np.ndarray:
        """Each level's pressure over a surface at 1013.25 hPa."""
        return np.array(self.a) + np.array(self.b) * STANDARD_PRESSURE

    def pressure(self, surface_pressure: ArrayLike) -> Array:
        """The pressure on each level, with shape (levels, *surface_pressure.shape)."""
        surface = as_float(surface_pressure, "The surface pressure")
        a, b = (jnp.asarray(x, surface.dtype).reshape(-1, *[1] * surface.ndim) for x in (self.a, self.b))
        return a + b * surface
