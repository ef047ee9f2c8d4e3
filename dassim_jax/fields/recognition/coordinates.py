"""A dataset's horizontal coordinates, and the grids that they make."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import in_units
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
    "X": ("projectionxcoordinate", "gridlongitude", "x", "rlon", "xc", "easting", "westeast"),
    "Y": ("projectionycoordinate", "gridlatitude", "y", "rlat", "yc", "northing", "southnorth"),
}


class Horizontal(NamedTuple):
    """The two variables that place a field: latitude and longitude, or y and x in a grid mapping."""

    first: Hashable
    second: Hashable
    mapping: Hashable | None = None


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"Give gridded data as an xarray Dataset, as from read_background, not {type(data).__name__}.")
    return data.to_dataset(name=data.name or "field") if isinstance(data, xr.DataArray) else data


def described(dataset: xr.Dataset, coordinates: str | None, units: Mapping[str, str]) -> xr.Dataset:
    """With what the user said in its attributes: which variables are "LATITUDE,LONGITUDE", and the fields' units."""
    dataset, pair = dataset.copy(), [name.strip() for name in coordinates.split(",")] if coordinates else []
    if len(pair) not in (0, 2) or not {*pair, *units} <= set(dataset.variables):
        raise InputError(
            f"--coordinates LATITUDE,LONGITUDE and --background-units NAME=UNIT name variables of the background, "
            f"which has {listed(dataset.variables)}."
        )
    for name, variable in dataset.variables.items():
        if pair and (variable.attrs.get("standard_name") in _NAMES or name in pair):
            variable.attrs["standard_name"] = dict(zip(pair, _NAMES, strict=True)).get(str(name), "unknown")
        variable.attrs |= {"units": units[str(name)]} if name in units else {}
    return dataset


def candidates(dataset: xr.Dataset, axis: str) -> list[Hashable]:
    """By standard name, then by units, then by name. One that is marked as rotated, or as bounds, is none."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    ranks = {
        name: (
            x.attrs.get("standard_name") == axis,
            plain(x.attrs.get("units")) in _UNITS[axis],
            plain(name) in _NAMES[axis],
        )
        for name, x in dataset.variables.items()
        if name not in bounds and x.attrs.get("standard_name") != f"grid_{axis}" and x.dtype.kind in "fiu"
    }
    return sorted((name for name in ranks if any(ranks[name])), key=lambda name: ranks[name], reverse=True)


def field_names(dataset: xr.Dataset) -> list[str]:
    """The numeric variables that lie on a grid."""
    places = {*candidates(dataset, "latitude"), *candidates(dataset, "longitude")}
    places |= {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    numeric = [name for name, array in dataset.data_vars.items() if array.dtype.kind in "fiu" and name not in places]
    if names := [str(name) for name in numeric if horizontal_of(dataset, name)]:
        return names
    for axis in _NAMES:
        if not candidates(dataset, axis):
            raise InputError(
                f"The background has no coordinate for {axis} among {listed(dataset.variables)}, and no grid mapping. "
                "Name them with --coordinates LATITUDE,LONGITUDE."
            )
    raise InputError("The background has no numeric variable on its latitudes and longitudes. Check the file.")


def horizontal_of(dataset: xr.Dataset, name: Hashable) -> Horizontal | None:
    variable = dataset.variables[name]
    mapping = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", ""))).split(":")[0]
    kind = dataset[mapping].attrs.get("grid_mapping_name") if mapping in dataset.variables else "latitude_longitude"
    stated = str(variable.attrs.get("coordinates", variable.encoding.get("coordinates", ""))).split()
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
    y, x = (plane_axis(dataset, variable.dims, axis) for axis in "YX")
    return Horizontal(y, x, mapping) if {y, x, mapping} <= set(dataset.variables) else None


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
        raise InputError(f"{name!r} has no latitude and longitude. Name them with --coordinates LATITUDE,LONGITUDE.")
    lat, lon = _unprojected(dataset, found) if found.mapping else (_degrees(dataset.variables[x]) for x in found[:2])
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
        "latitude": ("latitude", grid.lat, {"units": "degrees_north", "standard_name": "latitude"}),
        "longitude": ("longitude", grid.lon, {"units": "degrees_east", "standard_name": "longitude"}),
    }


@functools.lru_cache(2)
def _grid(kind: Any, *coordinates: tuple[tuple[int, ...], bytes]) -> Sphere:
    """Every field on a mesh shares one triangulation."""
    return kind(*(np.frombuffer(values).reshape(shape) for shape, values in coordinates))


def _degrees(variable: xr.Variable) -> xr.Variable:
    """Some models store a copy of their coordinates for each time."""
    variable = variable.squeeze()
    while variable.ndim > 2 and (variable == variable[0]).all():
        variable = variable[0]
    return variable * (180 / np.pi) if plain(variable.attrs.get("units", "")).startswith("rad") else variable


def _unprojected(dataset: xr.Dataset, found: Horizontal) -> tuple[xr.Variable, xr.Variable]:
    import pyproj  # It is slow to load, and most files hold their latitudes.

    attributes = dict(dataset.variables[found.mapping].attrs)
    try:
        text = attributes.get("proj4") or attributes.get("proj4_params") or attributes.get("epsg_code")
        has_cf = {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(attributes)
        crs = pyproj.CRS.from_cf(attributes) if has_cf else pyproj.CRS.from_user_input(text)
        globe = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
        transformer = pyproj.Transformer.from_crs(crs, globe, always_xy=True)
    except (RuntimeError, KeyError) as error:
        raise InputError(
            f"The grid mapping {found.mapping!r} cannot be read ({error}). Add latitudes and longitudes."
        ) from error
    y, x = (dataset.variables[name] for name in found[:2])
    metres = 1.0 if crs.is_geographic else in_units(1.0, x.attrs.get("units"), crs.axis_info[0].unit_name) or 1.0
    lon, lat = transformer.transform(*np.meshgrid(metres * x.values.astype(float), metres * y.values.astype(float)))
    return xr.Variable(y.dims + x.dims, lat), xr.Variable(y.dims + x.dims, lon)
