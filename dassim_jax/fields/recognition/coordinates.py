"""A dataset's horizontal coordinates, and the grids that they make."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.placement import CHOSEN, Horizontal, cell_positions, cells_in_space, no_positions
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.udunits import with_source_units
from dassim_jax.grids import Curvilinear, LatLon, Unstructured

Sphere = LatLon | Curvilinear | Unstructured

_NAMES = {
    "latitude": ("latitude", "lat", "lats", "xlat", "xlatm", "navlat", "latrho", "clat", "latcell", "tlat", "geolat"),
    "longitude": (
        "longitude",
        "lon",
        "long",
        "lons",
        "xlong",
        "xlongm",
        "navlon",
        "lonrho",
        "clon",
        "loncell",
        "tlong",
        "geolon",
    ),
}
_UNITS = {
    "latitude": ("degreesnorth", "degreenorth", "degreesn", "degreen"),
    "longitude": ("degreeseast", "degreeeast", "degreese", "degreee"),
}
_PLANE = {
    "X": (
        "projectionxcoordinate",
        "projectionxangularcoordinate",
        "gridlongitude",
        "x",
        "rlon",
        "xc",
        "easting",
        "westeast",
    ),
    "Y": (
        "projectionycoordinate",
        "projectionyangularcoordinate",
        "gridlatitude",
        "y",
        "rlat",
        "yc",
        "northing",
        "southnorth",
    ),
}


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A user's gridded data. If it is an earlier analysis, its units are spelled as its own background had them."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"Give gridded data as an xarray Dataset, as from read_background, not {type(data).__name__}.")
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "field")
    return with_source_units(data)


def described(dataset: xr.Dataset, coordinates: str | None, units: Mapping[str, str]) -> xr.Dataset:
    """With what the user said in its attributes: which variables are "LATITUDE,LONGITUDE", and the fields' units."""
    dataset = dataset.copy()
    pair = [name.strip() for name in coordinates.split(",")] if coordinates else []
    if len(pair) not in (0, 2) or not {*pair, *units} <= set(dataset.variables):
        raise InputError(
            f"--coordinates LATITUDE,LONGITUDE and --background-units NAME=UNIT name variables of the background, "
            f"which has {listed(dataset.variables)}."
        )
    for name, variable in dataset.variables.items():
        if pair and (variable.attrs.get("standard_name") in _NAMES or name in pair):
            variable.attrs["standard_name"] = dict(zip(pair, _NAMES, strict=True)).get(str(name), "unknown")
        if name in pair:
            variable.encoding[CHOSEN] = True
        if name in units:
            variable.attrs["units"] = units[str(name)]
    return dataset


def candidates(dataset: xr.Dataset, axis: str) -> list[Hashable]:
    """By standard name, then by units, then by name. One that is marked as rotated, or as bounds, is none."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    ranks = {
        name: _signs(axis, str(x.attrs.get("standard_name")), str(x.attrs.get("units")), str(name))
        for name, x in dataset.variables.items()
        if name not in bounds and not is_rotated(x) and x.dtype.kind in "fiu"
    }
    return sorted((name for name in ranks if any(ranks[name])), key=lambda name: ranks[name], reverse=True)


@functools.lru_cache(4096)
def _signs(axis: str, standard_name: str, units: str, name: str) -> tuple[bool, bool, bool]:
    """Which of a variable's marks are a latitude's or a longitude's. Each field of a file asks about every variable."""
    return standard_name == axis, plain(units) in _UNITS[axis], plain(name) in _NAMES[axis]


def is_rotated(position: xr.Variable) -> bool:
    """Whether a latitude or longitude is about another pole. ICON marks its true ones so too, but in radians."""
    if position.attrs.get("standard_name") not in ("grid_latitude", "grid_longitude"):
        return False
    return not plain(position.attrs.get("units")).startswith("rad")


def field_names(dataset: xr.Dataset) -> list[str]:
    """The numeric variables that lie on a grid."""
    places = {*candidates(dataset, "latitude"), *candidates(dataset, "longitude")}
    places |= {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    numeric = [name for name, array in dataset.data_vars.items() if array.dtype.kind in "fiu" and name not in places]
    if names := [str(name) for name in numeric if horizontal_of(dataset, name)]:
        return names
    for axis in _NAMES:
        if not candidates(dataset, axis):
            among = listed(dataset.variables)
            problem = f"The background has no coordinate for {axis} among {among}, and no grid mapping."
            raise no_positions(dataset, numeric, problem)
    raise InputError("The background has no numeric variable on its latitudes and longitudes. Check the file.")


def horizontal_of(dataset: xr.Dataset, name: Hashable) -> Horizontal | None:
    variable = dataset.variables[name]
    mapping = _mapping_name(variable)
    kind = dataset[mapping].attrs.get("grid_mapping_name") if mapping in dataset.variables else "latitude_longitude"
    stated = stated_coordinates(variable)
    found = []
    for axis in _NAMES:
        own = [x for x in candidates(dataset, axis) if set() < set(dataset.variables[x].dims) <= set(variable.dims)]
        # Under a rotated pole, axes that are called latitude and longitude are the rotated ones.
        own = [
            x
            for x in own
            if dataset.variables[x].ndim > 1 or variable.ndim == 1 or kind != "rotated_latitude_longitude"
        ]
        found += [x for x in own if x in stated][:1] or own[:1]
    if len(found) == 2:
        return Horizontal(*found)
    return _mapped(dataset, name)


def plane_axis(dataset: xr.Dataset, dimensions: tuple[Hashable, ...], axis: str) -> Hashable | None:
    """The dimension that is a map's X or Y."""
    names = (*_PLANE[axis], *_NAMES["longitude" if axis == "X" else "latitude"])
    for dimension in dimensions:
        attributes = dataset[dimension].attrs
        if attributes.get("axis") == axis or {plain(attributes.get("standard_name")), plain(dimension)} & set(names):
            return dimension
    return None


def grid_of(dataset: xr.Dataset, name: Hashable) -> tuple[Sphere, tuple[Hashable, ...]]:
    """A field's horizontal grid, and its dimensions. It is a `LatLon` even where the file spells out every cell."""
    if (found := horizontal_of(dataset, name)) is None:
        raise no_positions(dataset, [name], f"{name!r} has no latitude and longitude.")
    lat, lon = cell_positions(dataset, name, found, _mapped(dataset, name))
    if lat.ndim == 2 and set(lat.dims) == set(lon.dims):
        lon = lon.transpose(*lat.dims)
        for row, column in (lat.dims, lat.dims[::-1]):
            if (lat == lat.isel({column: 0})).all() and (lon == lon.isel({row: 0})).all():
                lat, lon = lat.isel({column: 0}), lon.isel({row: 0})
                break
    elif lat.ndim != 1 or lon.ndim != 1:
        raise InputError(
            f"The latitude of {name} lies along {lat.dims}, and its longitude along {lon.dims}. Select one grid."
        )
    kind = Curvilinear if lat.ndim == 2 else Unstructured if lat.dims == lon.dims else LatLon
    grid = _grid(kind, *((x.shape, x.values.astype(float).tobytes()) for x in (lat, lon)))
    return grid, lat.dims + lon.dims if kind is LatLon else lat.dims


def axes_of(grid: LatLon) -> dict[str, Any]:
    """The other way around: a grid's coordinates, as CF marks them."""
    return {
        "latitude": ("latitude", grid.lat, position_attributes("latitude")),
        "longitude": ("longitude", grid.lon, position_attributes("longitude")),
    }


@functools.lru_cache(2)
def _grid(kind: Any, *coordinates: tuple[tuple[int, ...], bytes]) -> Sphere:
    """Every field on a mesh shares one triangulation."""
    return kind(*(np.frombuffer(values).reshape(shape) for shape, values in coordinates))


def off_earth(dataset: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Which cells of a geostationary satellite's field look into space. None for any other field."""
    found = horizontal_of(dataset, name)
    if found is None:
        return None
    return cells_in_space(dataset, found, _mapped(dataset, name))


def position_attributes(axis: str) -> dict[str, str]:
    """How CF marks a "latitude" or a "longitude" in degrees."""
    return {"units": "degrees_north" if axis == "latitude" else "degrees_east", "standard_name": axis}


def stated_coordinates(variable: xr.Variable) -> list[str]:
    """The names in a variable's attribute `coordinates`, which xarray may have moved to its encoding."""
    return str(variable.attrs.get("coordinates", variable.encoding.get("coordinates", ""))).split()


def _mapping_name(variable: xr.Variable) -> str:
    return str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", ""))).split(":")[0]


def _mapped(dataset: xr.Dataset, name: Hashable) -> Horizontal | None:
    """A field's y, x and grid mapping, if it has all three."""
    variable = dataset.variables[name]
    y, x = (plane_axis(dataset, variable.dims, axis) for axis in "YX")
    mapping = _mapping_name(variable)
    return Horizontal(y, x, mapping) if {y, x, mapping} <= set(dataset.variables) else None
