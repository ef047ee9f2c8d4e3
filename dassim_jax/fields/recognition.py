"""Which coordinates, variables and columns are which."""

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.spelling import listed
from dassim_jax.grids import Curvilinear, LatLon

Variables = str | Sequence[str] | Mapping[str, str] | None

_NAMES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long")}
_UNITS = {
    "latitude": ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    "longitude": ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
}


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"Give gridded data as an xarray Dataset, as from read_background, not {type(data).__name__}.")
    return data.to_dataset(name=data.name or "field") if isinstance(data, xr.DataArray) else data


def grid_of(dataset: xr.Dataset) -> tuple[LatLon | Curvilinear, tuple[Hashable, ...]]:
    """The horizontal grid, and its two dimensions."""
    lat, lon = _coordinates(dataset)
    axes = lat.dims + lon.dims if lat.ndim == 1 else lat.dims
    return (LatLon if lat.ndim == 1 else Curvilinear)(lat.values, lon.values), axes


def field_names(dataset: xr.Dataset) -> list[str]:
    """The numeric variables on the grid."""
    coordinates = _coordinates(dataset)
    axes, places = {dim for x in coordinates for dim in x.dims}, [_coordinate(dataset, axis) for axis in _NAMES]
    names = [
        str(name)
        for name, array in dataset.data_vars.items()
        if axes <= set(array.dims) and array.dtype.kind in "fiu" and name not in places
    ]
    if not names:
        raise InputError("The background has no numeric variable on its latitudes and longitudes. Check the file.")
    return names


def fields_with_columns(dataset: xr.Dataset, table: pd.DataFrame) -> list[str]:
    return [name for name in field_names(dataset) if _columns_named(table, [name])]


def match_variables(
    dataset: xr.Dataset, table: pd.DataFrame, wanted: Variables, *, last_resort: Sequence[str] = ()
) -> dict[str, Hashable]:
    """Pair each field to analyze with the column that observes it. Unasked, `last_resort` yields to any other."""
    fields = field_names(dataset)
    if not wanted:
        wanted = fields_with_columns(dataset, table)
        wanted = [name for name in wanted if name not in last_resort] or wanted
        if len(wanted) != 1:
            cause = f"Several fields have a column: {listed(wanted)}" if wanted else "No field has a column of its name"
            raise InputError(
                f"{cause}. Choose with --variable NAME=COLUMN, from the fields {listed(fields)} "
                f"and the columns {listed(table.columns)}."
            )
    if isinstance(wanted, Mapping):
        pairs = list(wanted.items())
    else:
        split = (text.partition("=") for text in ([wanted] if isinstance(wanted, str) else wanted))
        pairs = [(name.strip(), column.strip() or name.strip()) for name, _, column in split]
    for name, _ in pairs:
        if name not in fields:
            raise InputError(f"The background has no field {name!r}. Give --variable one of {listed(fields)}.")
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
            f"{remedy}. Their columns are {listed(table.columns)}."
        )
    return found[0]


def _columns_named(table: pd.DataFrame, names: Sequence[str]) -> list[Hashable]:
    return [column for column in table.columns if str(column).strip().lower() in map(str.lower, names)]


def _coordinates(dataset: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """Two vectors if the grid's axes are latitude and longitude, even where the file spells out every cell."""
    lat, lon = (dataset.variables[_coordinate(dataset, axis)].squeeze() for axis in _NAMES)
    if lat.ndim == 2 and set(lat.dims) == set(lon.dims):
        lon = lon.transpose(*lat.dims)
        for row, column in (lat.dims, lat.dims[::-1]):
            if (lat == lat.isel({column: 0})).all() and (lon == lon.isel({row: 0})).all():
                return lat.isel({column: 0}), lon.isel({row: 0})
    elif lat.ndim != 1 or lon.ndim != 1 or lat.dims == lon.dims:
        raise InputError(
            "The background's latitude and longitude do not span two axes, as on a reduced or an unstructured grid. "
            "Interpolate it to a latitude-longitude grid first."
        )
    return lat, lon


def _coordinate(dataset: xr.Dataset, axis: str) -> Hashable:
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
            f"{listed(dataset.variables)}. Name exactly one {axis}."
        )
    return found[0]
