"""The vertical coordinate of a field, as one replaceable part.

The error models ask a `Vertical` where the cells and the rows lie.
"""

import abc
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
import xarray as xr

from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.grids import Grid, Levels, Stencil
from dassim_jax.grids.local import neighbors_of

ReadMap = Callable[[xr.DataArray], np.ndarray]
"""Gives the values of another variable of the dataset, on the field's horizontal grid."""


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
