"""One variable of a dataset, as an array on a grid."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.recognition.coordinates import Sphere, grid_of
from dassim_jax.fields.recognition.times import describe
from dassim_jax.fields.recognition.validity import masked
from dassim_jax.fields.recognition.vertical import levels_along, surface_pressure
from dassim_jax.grids import Levels
from dassim_jax.grids.points import on_sphere
from dassim_jax.operators import Probe
from dassim_jax.operators.reading import Reading

_LEAST_SHARE = 0.01
"""A point has a value if the cells that are not masked have this much of its weight."""


@dataclasses.dataclass(frozen=True)
class Field:
    """Its values have the grid's shape, after an axis of levels if it has those."""

    dataset: xr.Dataset
    source: xr.DataArray
    grid: Sphere
    axes: tuple[Hashable, ...]
    levels: Levels | None

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, *, single_level: bool = False) -> "Field":
        """One pressure level counts as a surface, unless `single_level` is true."""
        field = cls.among_others(dataset, name, single_level=single_level)
        for dimension in [dim for dim, size in field.source.sizes.items() if dim not in field.axes and size != 1]:
            raise InputError(
                f"{name} has {field.source.sizes[dimension]} fields along {dimension}: {describe(dataset[dimension])}. "
                f"Choose one with --select {dimension}=VALUE, or by its index as in --select {dimension}=#0."
            )
        limits.require_cells(field.source.size, name)
        return field

    @classmethod
    def among_others(cls, dataset: xr.Dataset, name: str, *, single_level: bool = False) -> "Field":
        """The source may have further dimensions, such as times or members."""
        (grid, axes), source = grid_of(dataset, name), dataset[name]
        others = [dim for dim, size in source.sizes.items() if dim not in axes and (size > 1 or single_level)]
        for dimension in [*others, *[None] * single_level]:
            levels = levels_along(dataset, source, dimension)
            if levels is not None and (levels.size > 1 or not levels.is_hybrid):
                return cls(dataset, source, grid, axes if dimension is None else (dimension, *axes), levels)
        return cls(dataset, source, grid, axes, None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.levels is None else (self.levels.size, *self.grid.shape)

    @property
    def units(self) -> str:
        return str(self.source.attrs.get("units", ""))

    @property
    def extent(self) -> float:
        """The size of the grid, in metres."""
        return float(np.linalg.norm(np.ptp(on_sphere(self.grid.points(), np).reshape(-1, 3), axis=0)))

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self.values_of(self.source)

    def values_of(self, array: xr.DataArray) -> np.ndarray:
        """NetCDF's default fill value counts as missing, though no attribute may say so."""
        try:
            values = array.transpose(..., *self.axes).values.reshape(self.shape).astype(float)
        except (OSError, RuntimeError) as error:
            raise InputError(f"The values of {array.name} cannot be read ({error}). Fetch the file again.") from error
        return masked(np.where(np.abs(values) < 1e35, values, np.nan), array, array.name)

    def like_source(self, values: np.ndarray) -> xr.DataArray:
        """Values on this grid, in the source's order of dimensions and with none of its packing."""
        ordered = self.source.transpose(..., *self.axes)
        dtype = np.promote_types(self.source.dtype, np.float32)
        array = xr.DataArray(values.reshape(ordered.shape).astype(dtype), ordered.coords, ordered.dims)
        return array.transpose(*self.source.dims)

    def pressures(self) -> np.ndarray:
        """At every cell of every level. A surface counts as lying at 1 Pa."""
        return np.ones(self.shape) if self.levels is None else np.asarray(self.levels.pressure(self._ground))

    def probe(self, points: np.ndarray, pressure: np.ndarray) -> Probe:
        """Points outside yield NaN."""
        if self.levels is None:
            return Probe(self.grid, points, allow_outside=True)
        return Probe(
            self.grid, points, self.levels, pressure=pressure, surface_pressure=self._ground, allow_outside=True
        )

    def sampler(self, points: np.ndarray, pressure: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Interpolates arrays shaped like this field to the points, from the cells around each that are not masked."""
        return self._sampling(points, pressure)[0]

    def at(self, points: np.ndarray, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field at the points or NaN, and whether each lies within the grid and the levels."""
        sample, inside = self._sampling(points, pressure)
        return sample(self.values), inside

    def _sampling(
        self, points: np.ndarray, pressure: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        if self.levels is None:
            stencil, inside = jax.device_get(self.grid.interpolator(points, neighbors=0, allow_outside=True)._located())
        else:
            probe = jax.device_get(self.probe(points, pressure))
            stencil, inside = Reading(probe, {}).stencil(), probe._inside
        indices, inside = np.asarray(stencil.indices), np.asarray(inside)
        weights = np.where(np.isfinite(self.values).ravel()[indices], stencil.weights, 0)
        total = np.where(inside & (weights.sum(axis=1) > _LEAST_SHARE), weights.sum(axis=1), np.nan)
        return lambda values: np.sum(weights * np.where(weights, np.ravel(values)[indices], 0), axis=1) / total, inside

    @functools.cached_property
    def _ground(self) -> np.ndarray:
        if self.levels is None or not self.levels.is_hybrid:
            return np.zeros(self.grid.shape)
        return Field.of(self.dataset.assign(_ground=surface_pressure(self.dataset)), "_ground").values
