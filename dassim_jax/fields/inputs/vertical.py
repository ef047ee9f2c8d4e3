"""The vertical coordinate of a field, as one replaceable part.

The error models ask a `Vertical` where the cells and the rows lie.
"""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
import xarray as xr

from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.recognition.altitudes import HeightFormula, altitudes_of, heights_along
from dassim_jax.fields.recognition.vertical import levels_along, surface_pressure
from dassim_jax.grids import Grid, Levels, Stencil
from dassim_jax.grids.local import neighbors_of
from dassim_jax.operators import Probe
from dassim_jax.operators.column import Column
from dassim_jax.operators.reading import Reading

ReadMap = Callable[[xr.DataArray], np.ndarray]
"""Gives the values of another variable of the dataset, on the field's horizontal grid."""

_SCALE_HEIGHT = 7500.0
"""The metres over which pressure falls by a factor e in the troposphere. A vertical length then means as in ln p."""
_SURFACE_LAYER = 100.0
"""A single level up to this many metres is in the atmosphere's surface layer, and is analyzed as a surface."""
_HALF_THICKNESS = 50.0
"""The metres within which a row is on a single level. Temperature changes by 0.3 K over them."""


class Interpolation(NamedTuple):
    """From a field's values to some rows. Its arrays are NumPy's."""

    stencil: Stencil
    inside: np.ndarray
    """Whether each row lies within the grid and the levels."""
    neighbors: np.ndarray
    """Nearby earlier rows, for the preconditioner."""


class Vertical(abc.ABC):
    """Where a field's levels lie. A row's own value of the coordinate is called its `level`."""

    name: ClassVar[str]
    """The role of the rows' column. The feedback repeats it as read_NAME."""
    record_key: ClassVar[str]
    """What stored statistics call the levels of their profiles."""
    length_unit: ClassVar[str]
    """What `position`, and so a vertical length, counts in."""
    reasons: ClassVar[dict[str, str]] = {}
    """The reason for the status "no NAME", and for any other whose words depend on the coordinate."""
    remedy: str = ""
    """What to try if no row lies within the levels. It ends with a blank."""
    usual_level: ClassVar[float] = 0.0
    """The level that a picture shows, of several that are as well observed."""
    has_levels: ClassVar[bool] = True
    marks_soundings: ClassVar[bool] = True
    """Whether a column of it suggests rows aloft. One of heights does not, since surface stations have that too."""

    @classmethod
    @abc.abstractmethod
    def along(
        cls, dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None, read_map: ReadMap
    ) -> Self | None:
        """The levels that a dimension of a variable holds, if they are of this kind. With None, a scalar one."""

    @classmethod
    @abc.abstractmethod
    def of_rows(cls, reports: Reports) -> np.ndarray | None:
        """Each row's level, with NaN where it has none, or None if no table has such a column."""

    @property
    @abc.abstractmethod
    def nominal(self) -> np.ndarray:
        """One value for each of the field's levels."""

    @abc.abstractmethod
    def position(self, levels: np.ndarray) -> np.ndarray:
        """Levels as a coordinate in which vertical distances are measured, and profiles are interpolated."""

    @abc.abstractmethod
    def interpolation(self, grid: Grid, points: np.ndarray, levels: np.ndarray, with_neighbors: bool) -> Interpolation:
        """From values of shape (levels, *grid.shape) to rows. It accepts rows outside, and may skip the neighbors."""

    @abc.abstractmethod
    def describe_level(self, number: int) -> str:
        """Where one level is, such as "at 500 hPa"."""

    def describe_range(self) -> str:
        """Where the levels are, for a message."""
        return f"with its first level {self.describe_level(0)} and its last {self.describe_level(-1)}"

    @staticmethod
    def is_valid(levels: np.ndarray) -> np.ndarray:
        """Which rows have a level that could be."""
        return np.isfinite(levels)

    def of_cells(self, grid: Grid) -> np.ndarray:
        """The level of each cell, with the shape of the field's values."""
        return self.nominal_of_cells(grid)

    def nominal_of_cells(self, grid: Grid) -> np.ndarray:
        """The same with each level at its nominal value, where it really follows the ground."""
        columns = np.broadcast_to(self.nominal, (*grid.shape, len(self.nominal)))
        return np.moveaxis(columns, -1, 0) if self.has_levels else columns[..., 0]

    @property
    def levels(self) -> Levels | None:
        """The levels as the library's operators and covariances take them, if those can."""
        return None


class NoLevels(Vertical):
    """A field on one surface. It counts as a single level with the value 1, at which all its rows lie."""

    name = "none"
    record_key = "pressure_pa"
    length_unit = "ln p"
    has_levels = False

    @classmethod
    def along(cls, dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None, read_map: ReadMap) -> None:
        return None

    @classmethod
    def of_rows(cls, reports: Reports) -> np.ndarray:
        return np.ones(len(reports.points))

    @property
    def nominal(self) -> np.ndarray:
        return np.ones(1)

    def position(self, levels: np.ndarray) -> np.ndarray:
        return np.log(levels)

    def interpolation(self, grid: Grid, points: np.ndarray, levels: np.ndarray, with_neighbors: bool) -> Interpolation:
        neighbors = 10 if with_neighbors else 0
        interpolator = grid.interpolator(points, allow_outside=True, neighbors=neighbors)
        return Interpolation(*jax.device_get((*interpolator._located(), neighbors_of(interpolator))))

    def describe_level(self, number: int) -> str:
        return "on a surface"

    def describe_range(self) -> str:
        return "on a surface"


class PressureLevels(Vertical):
    """Pressure levels, or hybrid ones that follow the surface pressure. Levels are in Pa, and positions in ln p."""

    name = "pressure"
    record_key = "pressure_pa"
    length_unit = "ln p"
    reasons: ClassVar[dict[str, str]] = {
        "no pressure": "its pressure is empty, or not a positive number",
        "outside the levels": "its pressure is beyond the background's levels, or its depth is not the background's",
    }
    usual_level = 500e2

    def __init__(self, levels: Levels, read_surface_pressure: Callable[[], np.ndarray]):
        self._levels = levels
        self._surface_pressure = functools.cache(read_surface_pressure)

    @classmethod
    def along(
        cls, dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None, read_map: ReadMap
    ) -> Self | None:
        levels = levels_along(dataset, source, dimension)
        if levels is None or (levels.size == 1 and levels.is_hybrid):
            return None
        return cls(levels, lambda: read_map(surface_pressure(dataset, source, dimension)))

    @classmethod
    def of_rows(cls, reports: Reports) -> np.ndarray | None:
        return reports.pressures

    @property
    def nominal(self) -> np.ndarray:
        return self._levels.nominal

    @property
    def levels(self) -> Levels:
        return self._levels

    def position(self, levels: np.ndarray) -> np.ndarray:
        return np.log(levels)

    def interpolation(self, grid: Grid, points: np.ndarray, levels: np.ndarray, with_neighbors: bool) -> Interpolation:
        ground = self._ground(grid)
        probe = Probe(grid, points, self._levels, pressure=levels, surface_pressure=ground, allow_outside=True)
        probe = jax.device_get(probe)
        return Interpolation(Reading(probe, {}).stencil(), np.asarray(probe._inside), np.asarray(probe._neighbors))

    def describe_level(self, number: int) -> str:
        preposition = "near" if self._levels.is_hybrid else "at"
        return f"{preposition} {self.nominal[number] / 100:.4g} hPa"

    def describe_range(self) -> str:
        return f"at {self.nominal[0] / 100:g} to {self.nominal[-1] / 100:g} hPa"

    @staticmethod
    def is_valid(levels: np.ndarray) -> np.ndarray:
        return levels > 0

    def of_cells(self, grid: Grid) -> np.ndarray:
        return np.asarray(self._levels.pressure(self._ground(grid)))

    def _ground(self, grid: Grid) -> np.ndarray:
        """The surface pressure, which only hybrid levels need the file to have."""
        return self._surface_pressure() if self._levels.is_hybrid else np.zeros(grid.shape)


class HeightLevels(Vertical):
    """Levels at heights above sea level, flat or following the ground. Levels are in metres.

    Interpolation is linear in height. Between the lowest level and the ground that it follows, its value holds.
    """

    name = "height"
    record_key = "height_m"
    length_unit = "units of 7.5 km"
    reasons: ClassVar[dict[str, str]] = {
        "no height": "its height is empty, or not a number",
        "outside the levels": "its height above sea level is beyond the background's levels, or below its ground",
    }
    marks_soundings = False
    remedy = "Heights count from sea level: see --column height=NAME, or height=none to use all rows on one level. "
    usual_level = 5500.0

    def __init__(self, formula: HeightFormula, read_map: ReadMap):
        self._formula = formula
        self._read_map = read_map

    @classmethod
    def along(
        cls, dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None, read_map: ReadMap
    ) -> Self | None:
        formula = heights_along(dataset, source, dimension)
        if formula is None or (len(formula.offsets) == 1 and formula.offsets[0] <= _SURFACE_LAYER):
            return None
        return cls(formula, read_map)

    @classmethod
    def of_rows(cls, reports: Reports) -> np.ndarray | None:
        heights = np.full(len(reports.points), np.nan)
        has_column = False
        for number, table in enumerate(reports.tables):
            analyzed = [label for sources in reports.sources.values() for label in sources[number]]
            if (own := altitudes_of(table, analyzed)) is not None:
                heights[reports.file == number] = own
                has_column = True
        return heights if has_column else None

    @property
    def nominal(self) -> np.ndarray:
        return self._formula.offsets

    def position(self, levels: np.ndarray) -> np.ndarray:
        return levels / _SCALE_HEIGHT

    def interpolation(self, grid: Grid, points: np.ndarray, levels: np.ndarray, with_neighbors: bool) -> Interpolation:
        horizontal = NoLevels().interpolation(grid, points, levels, with_neighbors=False)
        indices, weights = horizontal.stencil
        surfaces = [np.sum(surface.ravel()[indices] * weights, axis=1) for surface in self._surfaces]
        columns = self._heights(surfaces, (len(points),))
        lowest = columns.min(axis=0)
        highest = columns.max(axis=0)
        if len(columns) == 1:
            is_within = np.abs(levels - lowest) <= _HALF_THICKNESS
        else:
            ground = np.sum(surfaces, axis=0) if surfaces else None
            is_within = Column(columns, ground, np).contains(levels)
        nearest = np.where(is_within, np.clip(levels, lowest, highest), levels)
        probe = jax.device_get(
            Probe(grid, points, height=nearest, level_heights=self.of_cells(grid), allow_outside=True)
        )
        return Interpolation(Reading(probe, {}).stencil(), horizontal.inside & is_within, np.asarray(probe._neighbors))

    def describe_level(self, number: int) -> str:
        preposition = "near" if self._formula.surfaces else "at"
        return f"{preposition} {self.nominal[number]:.0f} m"

    def of_cells(self, grid: Grid) -> np.ndarray:
        return self._heights(self._surfaces, grid.shape)

    @functools.cached_property
    def _surfaces(self) -> list[np.ndarray]:
        """A terrain is often missing over the sea, where it is 0."""
        return [np.nan_to_num(self._read_map(surface)) for surface in self._formula.surfaces]

    def _heights(self, surfaces: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """The levels' heights over surfaces of some shape, with the levels along a new first axis."""
        heights = np.multiply.outer(self._formula.offsets, np.ones(shape))
        for share, surface in zip(self._formula.shares, surfaces, strict=True):
            heights += np.multiply.outer(share, surface)
        return heights


VERTICALS: list[type[Vertical]] = [PressureLevels, HeightLevels]
"""The kinds of levels that are recognized in a dataset, in the order in which they are tried."""


def sounding_verticals() -> list[type[Vertical]]:
    """The kinds of levels whose column in a table suggests that its rows are aloft."""
    return [kind for kind in VERTICALS if kind.marks_soundings]
