"""Interpolation in three dimensions, on pressure, hybrid or height levels."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float, as_indices
from dassim_jax.errors import InputError
from dassim_jax.grids import Grid, Levels
from dassim_jax.grids.stencil import Stencil
from dassim_jax.neighbors.earlier import earlier_neighbors
from dassim_jax.operators.column import Column
from dassim_jax.operators.observed import Converted, Sampled
from dassim_jax.operators.places import Places
from dassim_jax.operators.reading import Reading

_SCALE_HEIGHT, _ASPECT = 7.5e3, 200
"""Metres for each unit of ln p, and how much wider than deep the weather's errors are."""


class Probe(Places):
    """Places at which fields of shape (levels, *grid.shape) are read. `observe` makes the operators.

    Interpolation is linear in ln p, or in height. With neither `pressure` nor `height`, it reads whole columns, of
    shape (levels, m). A field with no levels is read on its surface. Between the lowest hybrid level and the ground,
    that level's value holds.

    Args:
        grid: The horizontal grid. Leave it out for a state that is one column, as in a retrieval.
        points: The (m, dimensions) horizontal positions.
        levels: The pressure or hybrid levels. Fields on height levels need none.
        pressure: Each point's pressure in Pa, or one for all.
        height: Or each point's height in metres.
        surface_pressure: For hybrid levels, the state's variable in Pa, or a fixed map. The background's map
            keeps the interpolation linear.
        level_heights: With `height`, the levels' heights in metres: one for each, a field, or the state's variable.
            The default is "z" on pressure levels. On hybrid ones it is the hydrostatic integral of "t" and "q".
        surface_height: Where that integral starts: one number or a map.
        allow_outside: Accept points outside the grid or the levels, for observations that will be masked. They
            yield NaN. Levels that move with the state cannot be checked beforehand; see `contains`.
    """

    def __init__(
        self,
        grid: Grid | None = None,
        points: ArrayLike | None = None,
        levels: Levels | None = None,
        *,
        pressure: ArrayLike | None = None,
        height: ArrayLike | None = None,
        surface_pressure: ArrayLike | str = "ps",
        level_heights: ArrayLike | str | None = None,
        surface_height: ArrayLike = 0.0,
        allow_outside: bool = False,
    ):
        if (
            not isinstance(grid, Grid | None)
            or not isinstance(levels, Levels | None)
            or (grid is None) != (points is None)
        ):
            raise InputError("A probe takes a grid with its points, or neither, and then grids.Levels(pressure).")
        if pressure is not None and (height is not None or levels is None):
            raise InputError("Points at a `pressure` need `levels`, and cannot have a `height` too.")
        if height is not None and level_heights is None and not (levels and levels.is_hybrid):
            level_heights = "z"
        self.levels, self._coordinate = levels, "pressure" if height is None else "height"
        given = {"surface_pressure": surface_pressure, "level_heights": level_heights, "surface_height": surface_height}
        self._variables = tuple((key, value) for key, value in given.items() if isinstance(value, str))
        maps = {key: as_float(x, key) for key, x in given.items() if x is not None and not isinstance(x, str)}
        target = (
            None
            if pressure is None and height is None
            else as_float(height if pressure is None else pressure, self._coordinate)
        )
        # Known positions are worked out in NumPy, which spares compiling for each number of points.
        xp = jnp if is_traced((grid, points, maps, target)) else np
        cells, inside, self._shape = None, xp.asarray(True), () if grid is None else grid.shape
        self._neighbors = as_indices(np.zeros((0, 0)))
        if grid is not None and points is not None:
            horizontal = grid.interpolator(points, allow_outside=allow_outside, neighbors=10 * (target is None))
            self._neighbors = horizontal._neighbors
            with jax.ensure_compile_time_eval():
                cells, inside = jax.tree.map(xp.asarray, horizontal._located())
        fixed = {key: self._at_points(xp.asarray(values), cells, key) for key, values in maps.items()}
        self._fixed, self._cells = {key: as_float(x, key) for key, x in fixed.items()}, cells and _on_device(cells)
        self._target = self._vertical = None
        if target is not None:
            target = self._as_target(xp.asarray(target), target.size if cells is None else len(cells.indices), xp)
            self._target = as_float(target, self._coordinate)
            if not self._moves:
                column = self._fixed_column(fixed, target.dtype, xp)
                vertical, inside = column.bracket(target), inside & column.contains(target)
                self._vertical = _on_device(vertical)
                if xp is np and not allow_outside and not inside.all():
                    self._refuse(column, np.asarray(target), np.asarray(inside))
                if xp is np and grid is not None and inside.any():
                    heights = np.asarray(target) * (_SCALE_HEIGHT if height is None else 1)
                    self._neighbors = _neighbors_of(
                        grid, np.asarray(points, float), heights, vertical, np.asarray(inside)
                    )
        self._inside = as_indices(inside, bool)

    def observe(self, conversion: str | Callable[..., Array], **arguments: Any) -> Callable[[PyTree], Array]:
        """The operator that interpolates one variable, or several and then converts them.

        Args:
            conversion: A variable's name, or a function such as `operators.wind_speed`. Each of its parameters is
                read from the state's variable of that name. `p` is the pressure there, and those with a default
                may be absent.
            arguments: For any parameter: another variable's name, values, or an operator that gives them.
        """
        if isinstance(conversion, str) and not arguments:
            return Sampled(self, conversion)
        return Converted(self, conversion, arguments)

    def contains(self, state: PyTree) -> Array:
        """Whether each point lies in the grid, between the top level and the lowest or the ground: a mask."""
        return Reading(self, jax.tree.map(jnp.asarray, state)).within(0.0)

    def _as_target(self, values: Any, count: int, xp: Any) -> Any:
        if values.shape not in [(), (count,)]:
            raise InputError(f"{self._coordinate} has shape {values.shape}. Give one number, or one for each point.")
        values = xp.broadcast_to(values, (count,))
        return values if self._coordinate == "height" else xp.log(xp.where(values > 0, values, np.nan))

    def _at_points(self, values: Any, cells: Stencil | None, name: str) -> Any:
        """With a last axis that broadcasts against the points."""
        if cells is None or values.ndim <= (name == "level_heights"):
            return values[..., None]
        if values.shape[-len(self._shape) :] != self._shape:
            raise InputError(f"{name} has shape {values.shape}. Give it the grid's, {self._shape}.")
        return cells.apply(values.reshape(*values.shape[: -len(self._shape)], -1))

    def _fixed_column(self, fixed: dict[str, Any], dtype: Any, xp: Any) -> Column:
        if self._coordinate == "height" or self.levels is None:
            return Column(fixed["level_heights"], None, xp)
        return Column.of_pressures(self.levels, fixed.get("surface_pressure", xp.ones(1, dtype)), xp)

    def _refuse(self, column: Column, target: np.ndarray, inside: np.ndarray) -> NoReturn:
        show, unit = (np.exp, "Pa") if self._coordinate == "pressure" else (np.asarray, "m")
        first = int(np.argmin(inside))
        ends = show(column.levels[[0, -1], first % column.levels.shape[1]])
        raise InputError(
            f"{np.sum(~inside)} of {len(inside)} points lie beyond the levels. The first is point {first}, at "
            f"{show(target[first]):g} {unit}, where they reach from {ends[0]:g} to {ends[1]:g}. Check the units, or "
            "give allow_outside=True and mask them with probe.contains(background)."
        )


def _on_device(stencil: Stencil) -> Stencil:
    return Stencil(as_indices(stencil.indices), as_float(stencil.weights, "The weights"))


def _neighbors_of(grid: Grid, points: np.ndarray, heights: np.ndarray, vertical: Stencil, inside: np.ndarray) -> Array:
    """For the preconditioner, which bears a guess that is off by a factor of three.

    In a dense network the next level counts as no farther away than the next observation on this one.
    """
    places = grid._embed(np.nan_to_num(points).reshape(len(inside), -1), np)
    level = np.sum(np.asarray(vertical.indices * vertical.weights), axis=1)
    step = np.ptp(places[inside], axis=0).max() / np.sqrt(inside.sum() / (1 + np.ptp(level[inside])))
    up = min(step * level, _ASPECT * heights, key=lambda x: np.ptp(x[inside]))
    return as_indices(earlier_neighbors(np.column_stack([places, up]), inside, 10))
