"""Interpolation in three dimensions, on pressure, hybrid or height levels."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import as_float, is_traced
from dassim_jax.errors import InputError
from dassim_jax.grids import Grid, Interpolator, Levels
from dassim_jax.grids.grid import Stencil, pick
from dassim_jax.grids.neighbors import earlier_neighbors
from dassim_jax.operators.atmosphere import heights_above_ground
from dassim_jax.operators.converted import Converted

_MARGINS = {"pressure": 0.1, "height": 800.0}
"""In ln p and in metres. Where the levels move with the state, a point may get this far beyond them, so that a
minimization does not lose the observations at the edge."""


class Probe(eqx.Module):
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

    horizontal: Interpolator | None
    target: Array | None
    """Each point's ln p or height."""
    fixed: dict[str, Array]
    """At the points, those of surface_pressure, level_heights and surface_height that are not in the state."""
    neighbors: Array
    levels: Levels | None = eqx.field(static=True)
    coordinate: str = eqx.field(static=True)
    variables: tuple[tuple[str, str], ...] = eqx.field(static=True)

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
        self.levels, self.coordinate = levels, "pressure" if height is None else "height"
        if grid is None or points is None:
            self.horizontal = None
        else:
            is_flat = pressure is None and height is None
            self.horizontal = grid.interpolator(points, allow_outside=allow_outside, neighbors=10 * is_flat)
        self.target = self._as_target(height if pressure is None else pressure)
        given = {"surface_pressure": surface_pressure, "level_heights": level_heights, "surface_height": surface_height}
        self.variables = tuple((key, value) for key, value in given.items() if isinstance(value, str))
        with jax.ensure_compile_time_eval():
            self.fixed = {
                key: self._at_points(as_float(value, key), key)
                for key, value in given.items()
                if value is not None and not isinstance(value, str)
            }
            self.neighbors = self.horizontal.neighbors if self.horizontal else jnp.zeros((0, 0), jnp.int32)
            if self.target is not None and not self.moves and not is_traced(self):
                self.neighbors = self._checked_neighbors(allow_outside)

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
        return self.read(jax.tree.map(jnp.asarray, state)).within(0.0)

    def read(self, state: PyTree) -> "Reading":
        return Reading(self, state)

    @property
    def moves(self) -> bool:
        """Whether the levels' positions depend on the state."""
        if self.coordinate == "height":
            return "level_heights" not in self.fixed
        return self.levels is not None and self.levels.is_hybrid and "surface_pressure" not in self.fixed

    def _as_target(self, values: ArrayLike | None) -> Array | None:
        if values is None:
            return None
        array = as_float(values, self.coordinate)
        xp = jnp if is_traced(array) else np
        count = array.size if self.horizontal is None else len(self.horizontal.points)
        if array.shape not in [(), (count,)]:
            raise InputError(f"{self.coordinate} has shape {array.shape}. Give one number, or one for each point.")
        spread = xp.broadcast_to(xp.asarray(array), (count,))
        return as_float(spread if self.coordinate == "height" else xp.log(xp.where(spread > 0, spread, np.nan)), "p")

    def _at_points(self, values: Array, name: str) -> Array:
        """With a last axis that broadcasts against the points."""
        if self.horizontal is None or values.ndim <= (name == "level_heights"):
            return values[..., None]
        return self.horizontal(values, outside=None)

    def _checked_neighbors(self, allow_outside: bool) -> Array:
        """Refuse points beyond the levels, and find the others' neighbors for the preconditioner."""
        inside, level, column = map(np.asarray, _survey(self))
        if not allow_outside and not inside.all():
            show, unit = (np.exp, "Pa") if self.coordinate == "pressure" else (np.asarray, "m")
            first = int(np.argmin(inside))
            ends = show(column[[0, -1], first % column.shape[1]])
            raise InputError(
                f"{np.sum(~inside)} of {len(inside)} points lie beyond the levels. The first is point {first}, at "
                f"{show(np.asarray(self.target)[first]):g} {unit}, where they reach from {ends[0]:g} to {ends[1]:g}. "
                "Check the units, or give allow_outside=True and mask them with probe.contains(background)."
            )
        if self.horizontal is None or not inside.any():
            return self.neighbors
        places = self.horizontal.grid._embed(np.nan_to_num(np.asarray(self.horizontal.points)), np)
        # The next level counts as about as far away as the next observation on this one.
        step = np.ptp(places[inside], axis=0).max() / np.sqrt(inside.sum() / len(column))
        return jnp.asarray(earlier_neighbors(np.column_stack([places, step * level]), inside, 10))


@eqx.filter_jit
def _survey(probe: Probe) -> tuple[Array, Array, Array]:
    reading = probe.read({})
    levels, shares = reading.vertical
    return reading.within(0.0), jnp.sum(levels * shares, axis=1), reading.column[0]


class Reading:
    """A probe in one state. Its variables share the search among the levels. It lives for one trace."""

    def __init__(self, probe: Probe, state: PyTree):
        self.probe, self.state, self.horizontal = probe, state, probe.horizontal

    def has(self, name: str) -> bool:
        return self._is_in_state(name) or (name == "p" and self.probe.levels is not None)

    def __getitem__(self, name: str) -> Array:
        """A variable at the points. Those outside get a finite value from the edge."""
        if name == "p" and not self._is_in_state(name) and self.probe.levels is not None:
            return self._pressure()
        field, surface = as_float(pick(self.state, name), name), self.horizontal.grid.shape if self.horizontal else ()
        if self.probe.target is None or field.ndim == len(surface):
            return self.horizontal(field, outside=None) if self.horizontal else field
        if field.shape != (shape := (len(self.column[0]), *surface)):
            raise InputError(f"{name!r} has shape {field.shape}. For this probe, give it {shape}, with levels first.")
        indices, weights = self.stencil()
        return jnp.sum(field.ravel()[indices] * weights.astype(field.dtype), axis=1)

    def where_inside(self, values: Array) -> Array:
        """NaN for the points outside. Applied after a conversion, it leaves the derivatives finite."""
        return jnp.where(self.within(_MARGINS[self.probe.coordinate] * self.probe.moves), values, jnp.nan)

    def stencil(self) -> Stencil:
        levels, shares = self.vertical
        if self.horizontal is None:
            return Stencil(levels, shares)
        (cells, weights), _ = self.horizontal.locate()
        indices = levels[:, :, None] * int(np.prod(self.horizontal.grid.shape)) + cells[:, None]
        shape = len(cells), 2 * cells.shape[1]
        return Stencil(indices.reshape(shape), (shares[:, :, None] * weights[:, None]).reshape(shape))

    def within(self, margin: float) -> Array:
        inside = jnp.array(True) if self.horizontal is None else self.horizontal.locate()[1]
        if (target := self.probe.target) is None:
            return inside
        column, ground = self.column
        ends = jnp.stack(jnp.broadcast_arrays(column[0], column[-1], column[0] if ground is None else ground))
        slack = margin + 1e-6 * jnp.abs(target)
        return inside & (target >= ends.min(axis=0) - slack) & (target <= ends.max(axis=0) + slack)

    @functools.cached_property
    def vertical(self) -> Stencil:
        """The two levels around each point, and their weights."""
        assert self.probe.target is not None
        column, target = jnp.nan_to_num(self.column[0]), jnp.nan_to_num(self.probe.target)
        passed = jnp.sum(jnp.where(column[-1] > column[0], column <= target, column >= target), axis=0, dtype=jnp.int32)
        low = jnp.clip(passed - 1, 0, max(len(column) - 2, 0))
        levels = jnp.stack([low, jnp.minimum(low + 1, len(column) - 1)])
        first, second = jnp.take_along_axis(column, levels, axis=0, mode="clip")
        share = (target - first) / jnp.where(first == second, jnp.inf, second - first)
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        return Stencil(levels.T, jnp.column_stack([1 - share, share]))

    @functools.cached_property
    def column(self) -> tuple[Array, Array | None]:
        """The vertical coordinate of each level at each point, and of the ground if the levels follow it."""
        levels = self.probe.levels
        if self.probe.coordinate == "pressure":
            assert levels is not None
            return jnp.log(self._level_pressures()), jnp.log(
                self._given("surface_pressure")
            ) if levels.is_hybrid else None
        if "level_heights" in self.probe.fixed or "level_heights" in dict(self.probe.variables):
            return self._given("level_heights"), None
        t, q = self._columns("t"), self._columns("q") if self._is_in_state("q") else 0.0
        ground = self._given("surface_height")
        return ground + heights_above_ground(t, self._level_pressures(), self._given("surface_pressure"), q), ground

    def _pressure(self) -> Array:
        if self.probe.target is None:
            return self._level_pressures() if self.horizontal else self._level_pressures()[:, 0]
        if self.probe.coordinate == "pressure":
            return jnp.exp(jnp.nan_to_num(self.probe.target))
        levels, shares = self.vertical
        return jnp.exp(jnp.sum(shares.T * jnp.take_along_axis(jnp.log(self._level_pressures()), levels.T, 0), axis=0))

    def _level_pressures(self) -> Array:
        levels = self.probe.levels
        assert levels is not None
        dtype = jnp.result_type(*jax.tree.leaves((self.state, self.probe.target)))
        return levels.pressure(self._given("surface_pressure") if levels.is_hybrid else jnp.zeros(1, dtype))

    def _given(self, key: str) -> Array:
        return self.probe.fixed[key] if key in self.probe.fixed else self._columns(dict(self.probe.variables)[key])

    def _columns(self, name: str) -> Array:
        field = as_float(pick(self.state, name), name)
        return field[..., None] if self.horizontal is None else self.horizontal(field, outside=None)

    def _is_in_state(self, name: str) -> bool:
        return name in self.state if isinstance(self.state, Mapping) else hasattr(self.state, name)


class Sampled(eqx.Module):
    """One variable at a probe's points. Where the levels are fixed, methods can see its stencil."""

    probe: Probe
    variable: str = eqx.field(static=True)

    @property
    def neighbors(self) -> Array:
        return self.probe.neighbors

    def stencil(self, shape: tuple[int, ...]) -> Stencil | None:
        """As `Interpolator.stencil`."""
        probe = self.probe
        if probe.horizontal is None or probe.target is None or len(shape) == len(probe.horizontal.grid.shape):
            return probe.horizontal and probe.horizontal.stencil(shape)
        if probe.moves:
            return None
        indices, weights = (reading := probe.read({})).stencil()
        return Stencil(indices, jnp.where(reading.within(0.0)[:, None], weights, 0))

    def __call__(self, state: PyTree) -> Array:
        reading = self.probe.read(state)
        return reading.where_inside(reading[self.variable])
