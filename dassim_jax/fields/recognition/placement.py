"""The latitude and longitude of each cell, from the variables that were found to place a field."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.projections import Plane, disagreement, is_geostationary, plane_of, positions_on
from dassim_jax.fields.recognition.spelling import plain

_MESH_POSITION = re.compile(r"[cev](lat|lon)|(lat|lon)(cell|edge|vertex)")
"""ICON's and MPAS's names. Both store radians, and MPAS's mesh files often state no unit."""

CHOSEN = "chosen_by_user"
"""Marks a position that the user named. It is a key of the encoding, which is not written to files."""


class Horizontal(NamedTuple):
    """The two variables that place a field: latitude and longitude, or y and x in a grid mapping."""

    first: Hashable
    second: Hashable
    mapping: Hashable | None = None


def cell_positions(
    dataset: xr.Dataset, name: Hashable, found: Horizontal, mapped: Horizontal | None
) -> tuple[xr.Variable, xr.Variable]:
    """A field's latitudes and longitudes in degrees, checked against its grid mapping if it has both.

    Args:
        dataset: The field's dataset.
        name: The field.
        found: The variables that place it.
        mapped: Its y, x and grid mapping, if it has all three.
    """
    if used := _mapping_in_use(dataset, found, mapped):
        dims, plane = _plane(dataset, used)
        lat, lon, _ = positions_on(plane)
        if not np.isfinite(lat).all():
            raise InputError(
                f"The grid mapping {used.mapping!r} puts some cells of {name} off the earth. Check the units of "
                f"{used.second} and {used.first}, or cut the field to a region."
            )
        return xr.Variable(dims, lat), xr.Variable(dims, lon)
    lat, lon = in_degrees(dataset, found.first), in_degrees(dataset, found.second)
    is_users_choice = dataset.variables[found.first].encoding.get(CHOSEN, False)
    if mapped and not is_users_choice and set(lat.dims) == set(lon.dims) == {mapped.first, mapped.second}:
        y, x, mapping = (dataset.variables[variable] for variable in mapped)
        if (miss := disagreement(mapping, x, y, lat, lon)) is not None:
            raise InputError(
                f"{found.first} and {found.second} put the cells of {name} up to {miss / 1000:,.0f} km from where "
                f"{mapped.second}, {mapped.first} and the grid mapping {mapped.mapping!r} do. If they are right, give "
                f"--coordinates {found.first},{found.second}. If the mapping is, remove them from the file."
            )
    return lat, lon


def cells_in_space(dataset: xr.Dataset, found: Horizontal, mapped: Horizontal | None) -> xr.Variable | None:
    """Which cells of a geostationary satellite's grid are off the earth. None for any other grid."""
    if (used := _mapping_in_use(dataset, found, mapped)) is None:
        return None
    dims, plane = _plane(dataset, used)
    return xr.Variable(dims, positions_on(plane)[2]) if is_geostationary(plane.crs) else None


def in_degrees(dataset: xr.Dataset, name: Hashable) -> xr.Variable:
    """A latitude or a longitude. Some models store a copy of it for each time, and some store radians."""
    variable = dataset.variables[name].squeeze()
    while variable.ndim > 2 and (variable == variable[0]).all():
        variable = variable[0]
    unit = plain(variable.attrs.get("units", ""))
    is_of_mesh = not unit and variable.ndim == 1 and _MESH_POSITION.fullmatch(plain(name))
    if unit.startswith("rad") or (is_of_mesh and _is_within_radians(dataset, name)):
        return variable.astype(float) * (180 / np.pi)
    return variable


def no_positions(dataset: xr.Dataset, names: Iterable[Hashable], problem: str) -> InputError:
    """The error for fields that have no positions, with the remedy for their kind of grid."""
    for name in names:
        marks = dataset.attrs | {key.removeprefix("GRIB_"): value for key, value in dataset[name].attrs.items()}
        kind = marks.get("gridType")
        if kind == "unstructured_grid" or (kind is None and "uuidOfHGrid" in marks):
            number = marks.get("numberOfGridUsed", marks.get("number_of_grid_used", "unknown"))
            return InputError(
                f"{name} is on a native grid such as ICON's, whose positions are in a separate grid file: number "
                f"{number}, with the UUID {marks.get('uuidOfHGrid', 'unknown')}. Give it with --grid-file FILE."
            )
        if kind == "sh":
            return InputError(f"{name} is stored as spherical harmonics. Put it on a grid first, as with cdo sp2gp.")
    return InputError(
        f"{problem} Name them with --coordinates LATITUDE,LONGITUDE, or give a file of them with --grid-file FILE."
    )


def _is_within_radians(dataset: xr.Dataset, name: Hashable) -> bool:
    """Whether a mesh's latitude and longitude, of which this is one, are both small enough to be in radians."""
    limits = {plain(name).replace("lon", "lat"): np.pi / 2, plain(name).replace("lat", "lon"): 2 * np.pi}
    pair = [(variable, limits[plain(other)]) for other, variable in dataset.variables.items() if plain(other) in limits]
    return all(np.abs(variable.values).max() <= 1.001 * limit for variable, limit in pair)


def _mapping_in_use(dataset: xr.Dataset, found: Horizontal, mapped: Horizontal | None) -> Horizontal | None:
    """The mapping, if it is what places a field: there are no latitudes, or they have gaps, as beside a disk."""
    if found.mapping:
        return found
    if mapped is None or (np.abs(dataset.variables[found.first].values) <= 90.001).all():
        return None
    return mapped


def _plane(dataset: xr.Dataset, mapped: Horizontal) -> tuple[tuple[Hashable, ...], Plane]:
    y, x, mapping = (dataset.variables[name] for name in mapped)
    return y.dims + x.dims, plane_of(mapping, x, y, mapped.mapping)
