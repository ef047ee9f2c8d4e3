"""What the grids on the sphere share that have no axes to look a point up on."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float
from dassim_jax.grids.grid import Grid
from dassim_jax.grids.points import on_sphere
from dassim_jax.grids.stencil import Stencil


class Searched(Grid):
    """It defines `_search` and `_locate`."""

    _points: eqx.AbstractVar[Array]

    def points(self) -> np.ndarray:
        return np.asarray(self._points, float)

    def _stencil(self, points: Array) -> Stencil:
        return self._locate(points, self._search(points))[0]

    def _inside(self, points: Any, xp: Any) -> Any:
        with jax.ensure_compile_time_eval():
            inside = self._locate(as_float(points, "points"), self._search(points))[1]
        return inside if is_traced(inside) else xp.asarray(inside)

    def _embed(self, points: Any, xp: Any) -> Any:
        return on_sphere(points, xp)

    @property
    def _dimensions(self) -> int:
        return 2
