"""Positions from a file of their own, as ICON, MPAS and NEMO keep them."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.coordinates import (
    candidates,
    is_rotated,
    position_attributes,
    stated_coordinates,
)
from dassim_jax.fields.recognition.placement import in_degrees
from dassim_jax.fields.recognition.spelling import listed, plain

_PARTNERS = [("latitude", "longitude"), ("lat", "lon"), ("lat", "long"), ("gphi", "glam")]
"""What a latitude's name holds, and what its longitude's has in that place."""

_CENTERS = ("clat", "latcell", "gphit", "tlat", "latrho", "geolat", "xlatm", "xlat", "navlat", "latitude", "lat")
"""The latitudes of cells' centers, where most fields lie, as ICON, MPAS, NEMO, POP, ROMS, MOM and WRF name them."""

_NEMO_STAGGER = re.compile(r"(?:grid_|depth)([uvf])$", re.IGNORECASE)
"""NEMO shows by a dimension's name that a field lies on the cells' faces or corners."""


class _Pair(NamedTuple):
    """The names of a latitude and its longitude in the grid file."""

    lat: str
    lon: str


def with_positions(background: xr.Dataset, grid: xr.Dataset, name: object) -> xr.Dataset:
    """The background with latitudes and longitudes from a grid file, for each field whose cells they match.

    Args:
        background: Fields that have no positions, or whose positions are to be replaced.
        grid: The grid file's contents. It may hold several grids, such as the cells, edges and vertices of a mesh.
        name: The grid file, for messages.
    """
    _require_same_mesh(background, grid, name)
    grid = grid.squeeze(drop=True)
    pairs = _pairs(grid)
    if not pairs:
        raise InputError(
            f"The grid file {name} has no latitude and longitude among {listed(grid.variables)}. Give the file that "
            "has them, such as ICON's icon_grid_*.nc, MPAS's mesh or NEMO's mesh_mask.nc."
        )
    own_positions = [*candidates(background, "latitude"), *candidates(background, "longitude")]
    placed = background.drop_vars(own_positions).copy()
    positions = {}
    for field_name in placed.data_vars:
        field = placed.variables[field_name]
        fitting = {pair: dims for pair in pairs if (dims := _matching_dimensions(field, grid, pair))}
        if not fitting:
            continue
        pair = _chosen(list(fitting), field, grid, f"The grid file {name} has several positions for {field_name}")
        for axis, position in zip(("latitude", "longitude"), pair, strict=True):
            dims = tuple(fitting[pair][dim] for dim in grid[position].dims)
            if position not in positions:
                positions[position] = (dims, in_degrees(grid, position).values, position_attributes(axis))
        others = [other for other in stated_coordinates(field) if other in placed.variables]
        field.attrs.pop("coordinates", None)
        field.encoding["coordinates"] = " ".join(dict.fromkeys([*others, *pair]))
    if not positions:
        shapes = dict.fromkeys(" × ".join(f"{size:,}" for size in _sizes(grid, pair).values()) for pair in pairs)
        sizes = ", ".join(f"{size:,} along {dim}" for dim, size in background.sizes.items())
        raise InputError(
            f"The grid file {name} has {' or '.join(shapes)} positions, and the background has {sizes}. Give the "
            "grid file that the background was made on."
        )
    if replaced := [position for position in own_positions if background[position].ndim]:
        warn(f"The background's own {listed(replaced)} are replaced by the positions in {name}.")
    return placed.assign_coords(positions)


def _require_same_mesh(background: xr.Dataset, grid: xr.Dataset, name: object) -> None:
    """ICON marks each mesh and all that is made on it with a UUID. Different meshes often have as many cells."""
    wanted, given = _uuids(background), _uuids(grid)
    if wanted and given and wanted != given:
        raise InputError(
            f"The grid file {name} has the UUID {', '.join(sorted(given))}, and the background was made on the grid "
            f"{', '.join(sorted(wanted))}. Give the grid file with that UUID."
        )


def _uuids(dataset: xr.Dataset) -> set[str]:
    stated = [variable.attrs.get("GRIB_uuidOfHGrid", "") for variable in dataset.variables.values()]
    stated.append(dataset.attrs.get("uuidOfHGrid", ""))
    return {plain(uuid) for uuid in stated if plain(uuid).strip("0")}


def _pairs(grid: xr.Dataset) -> list[_Pair]:
    """Variables whose names differ as latitude and longitude do, or else any that their attributes mark so."""
    numeric = {str(name): x for name, x in grid.variables.items() if x.dtype.kind in "fiu" and x.ndim in (1, 2)}
    by_lower_case = {name.lower(): name for name in numeric}
    pairs = []
    for lower_case, name in by_lower_case.items():
        partners = [lower_case.replace(lat, lon) for lat, lon in _PARTNERS if lat in lower_case]
        pairs += [_Pair(name, by_lower_case[partner]) for partner in partners if partner in by_lower_case][:1]
    if not pairs:
        lats, lons = ([str(x) for x in candidates(grid, axis) if x in numeric] for axis in ("latitude", "longitude"))
        pairs = [_Pair(lat, lon) for lat in lats for lon in lons]
    true_pairs = [pair for pair in pairs if pair.lat != "rlat" and not is_rotated(numeric[pair.lat])]
    return [pair for pair in true_pairs if len(_sizes(grid, pair)) <= 2]


def _sizes(grid: xr.Dataset, pair: _Pair) -> dict[Hashable, int]:
    return {**grid[pair.lat].sizes, **grid[pair.lon].sizes}


def _matching_dimensions(field: xr.Variable, grid: xr.Dataset, pair: _Pair) -> dict[Hashable, Hashable]:
    """The field's dimension for each of the pair's: by their names, or else by their sizes. Empty if none fit."""
    sizes = _sizes(grid, pair)
    if sizes.items() <= field.sizes.items():
        return {dim: dim for dim in sizes}
    shape = tuple(sizes.values())
    if field.shape[-len(shape) :] == shape:
        return dict(zip(sizes, field.dims[-len(shape) :], strict=True))
    if len(shape) == 1 and field.ndim > 1 and field.shape[-2] == shape[0]:  # MPAS puts its levels last.
        return dict.fromkeys(sizes, field.dims[-2])
    return {}


def _chosen(pairs: list[_Pair], field: xr.Variable, grid: xr.Dataset, problem: str) -> _Pair:
    """Of several that fit a field: the one that it names, or that of its staggered grid, or the cells' centers."""
    staggered = [f"gphi{found[1]}" for dim in field.dims if (found := _NEMO_STAGGER.search(str(dim)))]
    by_name = {plain(pair.lat): pair for pair in pairs}
    for wanted in map(plain, [*staggered, *stated_coordinates(field), *_CENTERS]):
        if wanted in by_name:
            return by_name[wanted]
    first, *others = pairs
    for other in others:
        if not all(np.array_equal(grid[one], grid[another]) for one, another in zip(first, other, strict=True)):
            raise InputError(
                f"{problem}: {listed(pair.lat for pair in pairs)}. Name the right ones in the field's attribute "
                "coordinates, or give a grid file that has only those."
            )
    return first
