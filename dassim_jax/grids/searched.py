"""What the grids on the sphere share that have no axes to look a point up on."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dassim_jax._arrays import is_traced
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._inputs import as_float
from dassim_jax.grids.grid import Grid
from dassim_jax.grids.points import on_sphere
from dassim_jax.grids.positions import HARMLESS, Positions, rounding_error
from dassim_jax.grids.stencil import Stencil


class Searched(Grid):
    """A grid that lists its cells' positions. A subclass defines `_search` and `_locate`."""

    _cells: eqx.AbstractVar[Positions]
    """Latitudes and longitudes, with shape (*shape, 2)."""
    _rounding: eqx.AbstractVar[float]
    """By what share of a cell rounding moves them, to one digit, or 0 if that is harmless."""

    def points(self) -> np.ndarray:
        return np.asarray(self._cells.whole(), float)

    def _stencil(self, points: Positions) -> Stencil:
        return self._locate(points, self._search(points))[0]

    def _inside(self, points: Any, xp: Any) -> Any:
        return xp.asarray(self._contains(self._as_points(points)))

    def _contains(self, points: Positions) -> Any:
        with jax.ensure_compile_time_eval():
            inside = self._locate(points, self._search(points))[1]
        return inside if is_traced(inside) else np.asarray(inside)

    def _rounding_in_cells(self, dtype: Any) -> float:
        return self._rounding if jnp.finfo(dtype).bits <= 32 else 0.0

    def _embed(self, points: Any, xp: Any) -> Any:
        return on_sphere(points, xp)

    @property
    def _dimensions(self) -> int:
        return 2


def cell_positions(points: np.ndarray, step: float) -> tuple[Positions, float]:
    """`Searched._cells` and `Searched._rounding` for latitudes and longitudes about `step` metres apart."""
    rounded = as_float(points, "lat and lon")
    error = EARTH_RADIUS * np.radians(rounding_error(np.abs(points).max(), rounded.dtype))
    if not error > HARMLESS * step > 0:
        return Positions(rounded), 0.0
    return Positions.split(points, rounded), float(f"{error / step:.1g}")
