"""Which coordinates, variables and columns are which."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.grids import LatLon

Variables = str | Sequence[str] | Mapping[str, str] | None

_NAMES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long")}
_UNITS = {
    "latitude": ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    "longitude": ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
}


@dataclasses.dataclass(frozen=True)
class Field:
    """One variable of a dataset, seen as a (latitude, longitude) array."""

    source: xr.DataArray
    grid: LatLon
    axes: tuple[Hashable, Hashable]

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str) -> "Field":
        (lat, lon), source = _coordinates(dataset), dataset[name]
        axes = lat.dims[0], lon.dims[0]
        if several := {str(dim): size for dim, size in source.sizes.items() if dim not in axes and size != 1}:
            raise InputError(
                f"{name} has more than one field, along {several}. Select one first, "
                f"as with dataset.isel({next(iter(several))}=0) in xarray."
            )
        return cls(source, LatLon(lat.values, lon.values), axes)

    @property
    def values(self) -> np.ndarray:
        return self.source.transpose(..., *self.axes).values.reshape(self.grid.shape).astype(float)

    def like_source(self, values: np.ndarray) -> xr.DataArray:
        """Values on this grid, in the source's order of dimensions and with none of its packing."""
        ordered = self.source.transpose(..., *self.axes)
        dtype = np.promote_types(self.source.dtype, np.float32)
        array = xr.DataArray(values.reshape(ordered.shape).astype(dtype), ordered.coords, ordered.dims)
        return array.transpose(*self.source.dims)


def match_variables(
    dataset: xr.Dataset, table: pd.DataFrame, wanted: Variables, *, last_resort: Sequence[str] = ()
) -> dict[str, Hashable]:
    """Pair each field to analyze with the column that observes it. Unasked, `last_resort` yields to any other."""
    axes = {coordinate.dims[0] for coordinate in _coordinates(dataset)}
    fields = [
        str(name) for name, array in dataset.data_vars.items() if axes <= set(array.dims) and array.dtype.kind in "fiu"
    ]
    if not fields:
        raise InputError("The background has no numeric variable on its latitudes and longitudes. Check the file.")
    if not wanted:
        wanted = [name for name in fields if _columns_named(table, [name])]
        wanted = [name for name in wanted if name not in last_resort] or wanted
        if len(wanted) != 1:
            cause = f"Several fields have a column: {_list(wanted)}" if wanted else "No field has a column of its name"
            raise InputError(
                f"{cause}. Choose with --variable NAME=COLUMN, from the fields {_list(fields)} "
                f"and the columns {_list(table.columns)}."
            )
    if isinstance(wanted, Mapping):
        pairs = list(wanted.items())
    else:
        split = (text.partition("=") for text in ([wanted] if isinstance(wanted, str) else wanted))
        pairs = [(name.strip(), column.strip() or name.strip()) for name, _, column in split]
    for name, _ in pairs:
        if name not in fields:
            raise InputError(f"The background has no field {name!r}. Give --variable one of {_list(fields)}.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("A field is named twice. Give each --variable once.")
    return {name: _column(table, [column], f"Name it with --variable {name}=COLUMN") for name, column in pairs}


def position_columns(table: pd.DataFrame) -> list[Hashable]:
    """The table's latitude and longitude columns."""
    return [_column(table, names, f"Name exactly one column {axis}") for axis, names in _NAMES.items()]


def _column(table: pd.DataFrame, names: Sequence[str], remedy: str) -> Hashable:
    found = _columns_named(table, names)
    if len(found) > 1 and len(names) == 1:
        found = [column for column in found if column == names[0]] or found
    if len(found) != 1:
        raise InputError(
            f"The observations have {'several columns' if found else 'no column'} {names[0]!r}. "
            f"{remedy}. Their columns are {_list(table.columns)}."
        )
    return found[0]


def _columns_named(table: pd.DataFrame, names: Sequence[str]) -> list[Hashable]:
    return [column for column in table.columns if str(column).strip().lower() in map(str.lower, names)]


def _coordinates(dataset: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    lat, lon = _coordinate(dataset, "latitude"), _coordinate(dataset, "longitude")
    if lat.ndim != 1 or lon.ndim != 1 or lat.dims == lon.dims:
        raise InputError(
            "The background's latitude and longitude are not two separate axes, as on a projected or "
            "unstructured grid. Interpolate it to a latitude-longitude grid first."
        )
    return lat, lon


def _coordinate(dataset: xr.Dataset, axis: str) -> xr.Variable:
    """By CF attributes first, then by name. A variable marked as something else, or as bounds, is neither."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    usable = {
        name: variable
        for name, variable in dataset.variables.items()
        if variable.ndim and name not in bounds and variable.attrs.get("standard_name") != f"grid_{axis}"
    }
    marked = [
        name
        for name, variable in usable.items()
        if variable.attrs.get("standard_name") == axis or str(variable.attrs.get("units")).lower() in _UNITS[axis]
    ]
    named = [name for name in marked or usable if str(name).lower() in _NAMES[axis]]
    found = named or marked
    if len(found) != 1:
        raise InputError(
            f"The background has {'several coordinates' if found else 'no coordinate'} for {axis} among "
            f"{_list(dataset.variables)}. Name exactly one {axis}."
        )
    return usable[found[0]]


def _list(names: Iterable[Hashable]) -> str:
    return ", ".join(repr(str(name)) for name in names)
