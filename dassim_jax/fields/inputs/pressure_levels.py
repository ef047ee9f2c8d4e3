"""Pressure as the vertical coordinate."""

import functools
from collections.abc import Callable, Hashable
from typing import ClassVar, Self

import jax
import numpy as np
import xarray as xr

from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.vertical import Interpolation, ReadMap, Vertical
from dassim_jax.fields.recognition.vertical import levels_along, surface_pressure
from dassim_jax.grids import Grid, Levels
from dassim_jax.operators import Probe
from dassim_jax.operators.reading import Reading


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
