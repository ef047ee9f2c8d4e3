"""One variable of a dataset, as an array on a grid."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable

import jax
import numpy as np
import xarray as xr

from dassim_jax._padding import padded
from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.vertical import Interpolation, NoLevels, Vertical
from dassim_jax.fields.inputs.vertical_kinds import VERTICALS
from dassim_jax.fields.recognition.coordinates import Sphere, grid_of, off_earth
from dassim_jax.fields.recognition.parametric import formula_along
from dassim_jax.fields.recognition.times import describe
from dassim_jax.fields.recognition.validity import masked
from dassim_jax.grids import Levels
from dassim_jax.grids.points import on_sphere

_LEAST_SHARE = 0.01
"""A point has a value if the cells that are not masked have this much of its weight."""


@dataclasses.dataclass(frozen=True)
class Field:
    """Its values have the grid's shape, after an axis of levels if it has those."""

    dataset: xr.Dataset
    source: xr.DataArray
    grid: Sphere
    axes: tuple[Hashable, ...]
    vertical: Vertical

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, *, single_level: bool = False) -> "Field":
        """A single level counts as a surface, unless it is one of pressure and `single_level` is true."""
        return cls.among_others(dataset, name, single_level=single_level)._alone()

    @classmethod
    def for_rows(cls, dataset: xr.Dataset, name: str, reports: Reports) -> "Field":
        """A single level counts as one if the rows have a column of its kind, and else as a surface."""
        return cls._recognized(dataset, name, lambda kind: kind.of_rows(reports) is not None)._alone()

    @classmethod
    def among_others(cls, dataset: xr.Dataset, name: str, *, single_level: bool = False) -> "Field":
        """The source may have further dimensions, such as times or members."""
        return cls._recognized(dataset, name, lambda kind: single_level and kind.marks_soundings)

    @classmethod
    def _recognized(cls, dataset: xr.Dataset, name: str, counts_singly: Callable[[type[Vertical]], bool]) -> "Field":
        """With the first levels that are found: several along a dimension, or one of a kind that `counts_singly`."""
        grid, axes = grid_of(dataset, name)
        source = dataset[name]
        others = [dim for dim in source.dims if dim not in axes]
        several = [dim for dim in others if source.sizes[dim] > 1]
        single = [*(dim for dim in others if dim not in several), None]

        def read_map(array: xr.DataArray) -> np.ndarray:
            return cls.of(dataset.assign(_map=_placed_like(array, source)), "_map").values

        candidates = itertools.chain(
            itertools.product(several, VERTICALS),
            ((dimension, kind) for kind in VERTICALS if counts_singly(kind) for dimension in single),
        )
        for dimension, kind in candidates:
            vertical = kind.along(dataset, source, dimension, read_map)
            if vertical is not None:
                return cls(dataset, source, grid, axes if dimension is None else (dimension, *axes), vertical)
        return cls(dataset, source, grid, axes, NoLevels())

    def _alone(self) -> "Field":
        """This field, if it is one state and not too large."""
        for dimension, size in self.source.sizes.items():
            if dimension in self.axes or size == 1:
                continue
            formula = formula_along(self.dataset, self.source, dimension)
            obstacle = f"{formula.obstacle} " if formula and formula.obstacle else ""
            raise InputError(
                f"{self.name} has {size} fields along {dimension}: {describe(self.dataset[dimension])}. {obstacle}"
                f"Choose one with --select {dimension}=VALUE, or by its index as in --select {dimension}=#0."
            )
        limits.require_cells(self.source.size, self.name)
        return self

    @property
    def name(self) -> str:
        return str(self.source.name)

    @functools.cached_property
    def spacing(self) -> float:
        """The side of a typical cell, in metres."""
        return float(np.sqrt(np.median(self.grid.areas())))

    @property
    def has_levels(self) -> bool:
        return self.vertical.has_levels

    @property
    def levels(self) -> Levels | None:
        """Its levels as the library takes them, or None."""
        return self.vertical.levels

    @property
    def shape(self) -> tuple[int, ...]:
        if self.has_levels:
            return (len(self.vertical.nominal), *self.grid.shape)
        return self.grid.shape

    @property
    def units(self) -> str:
        return str(self.source.attrs.get("units", ""))

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Its cells in space, in metres, with one row for each."""
        return on_sphere(self.grid.points(), np).reshape(-1, 3)

    @functools.cached_property
    def extent(self) -> float:
        """The size of the grid, in metres."""
        return float(np.linalg.norm([np.ptp(axis) for axis in self.positions.T]))

    @functools.cached_property
    def values(self) -> np.ndarray:
        """With NaN for masked cells, and for those of a satellite's image that look past the earth."""
        values = self.values_of(self.source)
        in_space = off_earth(self.dataset, self.source.name)
        if in_space is None:
            return values
        return np.where(in_space.transpose(*self.axes[-2:]).values, np.nan, values)

    def values_of(self, array: xr.DataArray) -> np.ndarray:
        """NetCDF's default fill value counts as missing, though no attribute may say so."""
        try:
            values = array.transpose(..., *self.axes).values.reshape(self.shape).astype(float)
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"The values of {array.name} cannot be read ({error}). Fetch the file again.") from error
        return masked(np.where(np.abs(values) < 1e35, values, np.nan), array, array.name)

    def like_source(self, values: np.ndarray) -> xr.DataArray:
        """Values on this grid, in the source's order of dimensions and with none of its packing."""
        ordered = self.source.transpose(..., *self.axes)
        dtype = np.promote_types(self.source.dtype, np.float32)
        array = xr.DataArray(values.reshape(ordered.shape).astype(dtype), ordered.coords, ordered.dims)
        return array.transpose(*self.source.dims)

    def sampler(self, points: np.ndarray, levels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Interpolates arrays shaped like this field to the points, from the cells around each that are not masked."""
        return self._sampling(points, levels)[0]

    def at(self, points: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field at the points or NaN, and whether each lies within the grid and the levels."""
        sample, inside = self._sampling(points, levels)
        return sample(self.values), inside

    def interpolation(self, points: np.ndarray, levels: np.ndarray, *, with_neighbors: bool = False) -> Interpolation:
        """From the values to some places, whatever is masked. `with_neighbors` also finds a preconditioner's."""
        found = self.vertical.interpolation(self.grid, padded(points, np.nan), padded(levels), with_neighbors)
        return jax.tree.map(lambda rows: np.asarray(rows)[: len(points)], found)

    def _sampling(
        self, points: np.ndarray, levels: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        stencil, inside, _ = self.interpolation(points, levels)
        indices = np.asarray(stencil.indices)
        weights = np.where(np.isfinite(self.values).ravel()[indices], stencil.weights, 0)
        total = np.where(inside & (weights.sum(axis=1) > _LEAST_SHARE), weights.sum(axis=1), np.nan)

        def sample(values: np.ndarray) -> np.ndarray:
            return np.sum(weights * np.where(weights, np.ravel(values)[indices], 0), axis=1) / total

        return sample, inside


def _placed_like(array: xr.DataArray, source: xr.DataArray) -> xr.DataArray:
    """A map that a field's levels refer to lies on the field's grid, though it need not name the grid mapping."""
    described = source.encoding | source.attrs
    return array.assign_attrs({key: described[key] for key in ("grid_mapping", "coordinates") if key in described})
