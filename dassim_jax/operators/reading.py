"""A probe in one state: the variables at its points, on levels that may move with that state."""

import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax.errors import InputError
from dassim_jax.grids.stencil import Stencil
from dassim_jax.grids.variables import field_on
from dassim_jax.operators.atmosphere import heights_above_ground
from dassim_jax.operators.column import Column
from dassim_jax.operators.places import Places

_MARGINS = {"pressure": 0.1, "height": 800.0}
"""In ln p and in metres. Where the levels move with the state, a point may get this far beyond them, so that a
minimization does not lose the observations at the edge."""


class Reading:
    """A probe in one state. Its variables share the search among the levels. It lives for one trace."""

    def __init__(self, probe: Places, state: PyTree):
        self.probe, self.state = probe, state

    def has(self, name: str) -> bool:
        return self._is_in_state(name) or (name == "p" and self.probe.levels is not None)

    def __getitem__(self, name: str) -> Array:
        """A variable at the points. Those outside get a finite value from the edge."""
        probe = self.probe
        if name == "p" and not self._is_in_state(name) and probe.levels is not None:
            return self._pressure()
        field = field_on(probe._shape, self.state, name)
        if probe._target is None or field.ndim == len(probe._shape):
            return field if probe._cells is None else self._columns(name)
        count = probe.levels.size if probe.levels else len(self._given("level_heights"))
        if field.shape != (count, *probe._shape):
            raise InputError(f"{name!r} has shape {field.shape}. For this probe, give it {(count, *probe._shape)}.")
        return self.stencil().read(field, field.shape)

    def where_inside(self, values: Array) -> Array:
        """NaN for the points outside. Applied after a conversion, it leaves the derivatives finite."""
        return jnp.where(self.within(_MARGINS[self.probe._coordinate]), values, jnp.nan)

    def within(self, margin: float) -> Array:
        probe = self.probe
        return probe._inside & self._column.contains(probe._target, margin) if probe._moves else probe._inside

    def stencil(self) -> Stencil:
        if self.probe._cells is None:
            return self._vertical
        (levels, shares), (cells, weights) = self._vertical, self.probe._cells
        indices = levels[:, :, None] * math.prod(self.probe._shape) + cells[:, None]
        shape = len(cells), 2 * cells.shape[1]
        return Stencil(indices.reshape(shape), (shares[:, :, None] * weights[:, None]).reshape(shape))

    @functools.cached_property
    def _vertical(self) -> Stencil:
        return self.probe._vertical or self._column.bracket(self.probe._target)

    @functools.cached_property
    def _column(self) -> Column:
        """Of levels that move."""
        levels = self.probe.levels
        if self.probe._coordinate == "pressure" and levels is not None:
            return Column.of_pressures(levels, self._given("surface_pressure"), jnp)
        if "level_heights" in dict(self.probe._variables):
            return Column(self._given("level_heights"), None, jnp)
        t, q = self._columns("t"), self._columns("q") if self._is_in_state("q") else 0.0
        heights = heights_above_ground(t, self._level_pressures(), self._given("surface_pressure"), q)
        return Column(self._given("surface_height") + heights, self._given("surface_height"), jnp)

    def _pressure(self) -> Array:
        if self.probe._target is None:
            return self._level_pressures() if self.probe._cells else self._level_pressures()[:, 0]
        if self.probe._coordinate == "pressure":
            return jnp.exp(jnp.nan_to_num(self.probe._target))
        levels, shares = self._vertical
        return jnp.exp(jnp.sum(shares.T * jnp.take_along_axis(jnp.log(self._level_pressures()), levels.T, 0), axis=0))

    def _level_pressures(self) -> Array:
        levels, dtype = self.probe.levels, jax.tree.leaves(self.state)[0].dtype
        assert levels is not None
        return levels.pressure(
            self._given("surface_pressure").astype(dtype) if levels.is_hybrid else jnp.zeros(1, dtype)
        )

    def _given(self, key: str) -> Array:
        return self.probe._fixed[key] if key in self.probe._fixed else self._columns(dict(self.probe._variables)[key])

    def _columns(self, name: str) -> Array:
        field, cells = field_on(self.probe._shape, self.state, name), self.probe._cells
        if cells is None:
            return field[..., None]
        return cells.read(field, self.probe._shape)

    def _is_in_state(self, name: str) -> bool:
        return name in self.state if isinstance(self.state, Mapping) else hasattr(self.state, name)
