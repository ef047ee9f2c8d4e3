"""Height above sea level as the vertical coordinate."""

import functools
from collections.abc import Hashable
from typing import ClassVar, Self

import jax
import numpy as np
import xarray as xr

from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.vertical import Interpolation, NoLevels, ReadMap, Vertical
from dassim_jax.fields.recognition.altitudes import HeightFormula, altitudes_of, heights_along
from dassim_jax.grids import Grid
from dassim_jax.operators import Probe
from dassim_jax.operators.column import Column
from dassim_jax.operators.reading import Reading

_SCALE_HEIGHT = 7500.0
"""The metres over which pressure falls by a factor e in the troposphere. A vertical length then means as in ln p."""
_SURFACE_LAYER = 100.0
"""A single level up to this many metres is in the atmosphere's surface layer, and is analyzed as a surface."""
_HALF_THICKNESS = 50.0
"""The metres within which a row is on a single level. Temperature changes by 0.3 K over them."""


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
