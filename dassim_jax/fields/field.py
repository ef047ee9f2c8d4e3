"""One variable of a dataset, as an array on a grid."""

import dataclasses
from collections.abc import Callable, Hashable

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Array

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition import grid_of
from dassim_jax.fields.spelling import plain
from dassim_jax.fields.vertical import levels_along, surface_pressure
from dassim_jax.grids import Curvilinear, LatLon, Levels
from dassim_jax.grids.latlon import on_sphere
from dassim_jax.operators import Probe


@dataclasses.dataclass(frozen=True)
class Field:
    """Its values have the grid's shape, after an axis of levels if it has those."""

    dataset: xr.Dataset
    source: xr.DataArray
    grid: LatLon | Curvilinear
    axes: tuple[Hashable, ...]
    levels: Levels | None

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, *, single_level: bool = False) -> "Field":
        """One pressure level counts as a surface, unless `single_level` is true."""
        field = cls.among_others(dataset, name, single_level=single_level)
        if several := {
            str(dim): size for dim, size in field.source.sizes.items() if dim not in field.axes and size != 1
        }:
            raise InputError(
                f"{name} has more than one field, along {several}. Select one first, "
                f"as with dataset.isel({next(iter(several))}=0) in xarray."
            )
        return field

    @classmethod
    def among_others(cls, dataset: xr.Dataset, name: str, *, single_level: bool = False) -> "Field":
        """The source may have further dimensions, such as times or members."""
        (grid, axes), source = grid_of(dataset), dataset[name]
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
    def is_geopotential(self) -> bool:
        return plain(self.units) in ("m2s2", "jkg", "jkg1") or self.source.attrs.get("standard_name") == "geopotential"

    @property
    def extent(self) -> float:
        """The size of the grid, in metres."""
        return float(np.linalg.norm(np.ptp(on_sphere(self.grid.points(), np), axis=(0, 1))))

    @property
    def values(self) -> np.ndarray:
        return self.values_of(self.source)

    def values_of(self, array: xr.DataArray) -> np.ndarray:
        return array.transpose(..., *self.axes).values.reshape(self.shape).astype(float)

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
        """Interpolates arrays shaped like this field to the points."""
        if self.levels is None:
            interpolate = self.grid.interpolator(points, neighbors=0)
            return lambda values: np.asarray(interpolate(values))
        operator = self.probe(points, pressure).observe("values")
        return lambda values: np.asarray(_apply(operator, values))

    @property
    def _ground(self) -> np.ndarray:
        if self.levels is None or not self.levels.is_hybrid:
            return np.zeros(self.grid.shape)
        return Field.of(self.dataset.assign(_ground=surface_pressure(self.dataset)), "_ground").values


@eqx.filter_jit
def _apply(operator: Callable, values: np.ndarray) -> Array:
    return operator({"values": values})
