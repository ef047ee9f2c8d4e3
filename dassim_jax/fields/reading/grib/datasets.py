"""GRIB files as one dataset, with the names and attributes that cfgrib gives."""

import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.reading.files import InputFile, from_grib_extra
from dassim_jax.fields.recognition.spelling import listed

if TYPE_CHECKING:
    from dassim_jax.fields.reading.grib.records import Inventory, Record

_MEND_HEADER = "Fetch it on another grid, or correct its header, as with ecCodes' grib_set."


def open_grib(files: Sequence[InputFile], decoding: dict[str, Any]) -> xr.Dataset:
    """Open the messages of one or more files lazily, in one pass and with no index file beside the input."""
    for module in ("cfgrib", "eccodes"):
        from_grib_extra(module, files[0], "GRIB")
    from dassim_jax.fields.reading.grib.records import VARIABLE_KEYS, Inventory

    inventory = Inventory()
    for file in files:
        inventory.add_file(file)
    _report(inventory, files[0])
    firsts: dict[tuple[Any, ...], xr.Dataset] = {}
    namesakes = []  # cfgrib alone would hide these behind the first variable with their keys.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # cfgrib's own use of xarray.
        for key in _in_cfgrib_order(list(inventory.variables)):
            variable = _variable(list(inventory.variables[key].values()), decoding)
            if firsts.setdefault(key[: len(VARIABLE_KEYS)], variable) is not variable:
                namesakes.append(variable.squeeze())
    parts = _hypercubes(list(firsts.values()))
    whole, *others = sorted(parts, key=lambda part: -max(array.size for array in part.data_vars.values()))
    for part in [*others, *namesakes]:
        whole = xr.merge([whole, _reconciled(part, whole)], compat="override", join="exact", combine_attrs="override")
    return whole


def _report(inventory: "Inventory", file: InputFile) -> None:
    """Say which fields are left out, and which are ambiguous."""
    if inventory.unplaced:
        cause = next(iter(inventory.unplaced.values()))
        problem = f"The grid of {listed(inventory.unplaced)} in {file} cannot be placed, since {cause}."
        if not inventory.variables:
            raise InputError(f"{problem} {_MEND_HEADER}")
        warn(f"{problem} Those messages are left out. {_MEND_HEADER}")
    if inventory.repeated:
        warn(
            f"{file} has several different fields of {listed(inventory.repeated)} for one time and level, such as "
            "layers or percentiles. The first keeps the name, and the others' names end in their kind of level."
        )


def _in_cfgrib_order(keys: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """By the parameter's number, and then by where each further key's value first appears. Names depend on it."""
    first_seen: dict[tuple[Any, ...], int] = {}
    for position, key in enumerate(keys):
        for length in range(2, len(key) + 1):
            first_seen.setdefault(key[:length], position)
    return sorted(keys, key=lambda key: (key[0], *(first_seen[key[:length]] for length in range(2, len(key) + 1))))


def _variable(records: list["Record"], decoding: dict[str, Any]) -> xr.Dataset:
    """One variable with all its dimensions. If it covers periods, the coordinate NAME_period has their hours."""
    options = {"read_keys": ["pv", "uuidOfHGrid", "numberOfGridUsed"], "squeeze": False, "errors": "ignore"}
    if records[0]["gridType"] not in ("regular_ll", "regular_gg") and len(records[0].layout.shape) == 2:
        options["read_keys"].append("iScansNegatively")  # Winds along the grid are turned by it.
    source: Any = records
    dataset = xr.open_dataset(source, engine="cfgrib", **options, **decoding)
    dataset.attrs.pop("history", None)
    (name,) = dataset.data_vars
    if records[0].get("stepType", "instant") == "instant" or not {"time", "step"} <= set(dataset.dims):
        return dataset
    from cfgrib.cfmessage import from_grib_date_time, from_grib_step

    hours = np.full((dataset.sizes["time"], dataset.sizes["step"]), np.nan)
    for record in records:
        row = dataset.indexes["time"].get_loc(from_grib_date_time(record))
        column = dataset.indexes["step"].get_loc(from_grib_step(record))
        hours[row, column] = record.get("period", np.nan)
    return dataset.assign_coords({f"{name}_period": (("time", "step"), hours, {"units": "hours"})})


def _hypercubes(variables: list[xr.Dataset]) -> list[xr.Dataset]:
    """Variables on one kind of level and with the same coordinates together, with no dimensions of length one."""
    cubes: dict[str, list[xr.Dataset]] = {}
    for variable in variables:
        alike = cubes.setdefault(_kind_of_level(variable, "undef"), [])
        for position, cube in enumerate(alike):
            if _fits(variable, cube):
                alike[position] = xr.merge([cube, variable], compat="override", join="exact")
                break
        else:
            alike.append(variable)
    return [cube.squeeze() for kind in sorted(cubes) for cube in cubes[kind]]


def _fits(variable: xr.Dataset, cube: xr.Dataset) -> bool:
    has_same_sizes = all(cube.sizes.get(dimension, size) == size for dimension, size in variable.sizes.items())
    return has_same_sizes and variable.attrs == cube.attrs and not _clashes(variable, cube)


def _clashes(part: xr.Dataset, whole: xr.Dataset) -> list[Hashable]:
    """The part's variables whose names the whole uses for something else."""
    return [
        name
        for name, variable in part.variables.items()
        if name in whole.variables and (name in part.data_vars or not variable.equals(whole.variables[name]))
    ]


def _kind_of_level(part: xr.Dataset, default: str) -> str:
    return next(iter(part.data_vars.values())).attrs.get("GRIB_typeOfLevel", default)


def _reconciled(part: xr.Dataset, whole: xr.Dataset) -> xr.Dataset:
    """There is a part for each kind of level. Where two share a name, the smaller one's gains that kind."""
    kind = _kind_of_level(part, "other")
    if kind in part.coords and not part[kind].ndim:  # As a coordinate, it would claim the other parts' fields too.
        part = part.drop_vars(kind)
    clashes = _clashes(part, whole)
    # Positions that are given for each cell claim every field with their dimensions, so another grid needs its own.
    shared = [dimension for dimension in ("y", "x", "values") if dimension in part.dims and dimension in whole.dims]
    is_resized = any(whole.sizes[dimension] != part.sizes[dimension] for dimension in shared)
    if shared and (is_resized or "latitude" in clashes or "longitude" in clashes):
        clashes += [*shared, *(name for name in ("latitude", "longitude") if name in part.coords)]
    renamed = {}
    for name in clashes:
        renamed[name] = f"{name}_{kind}" if name != kind else f"{name}_"
        while renamed[name] in whole.variables or renamed[name] in whole.dims:
            renamed[name] += "_"
    for name in part.data_vars:
        if name in renamed and f"{name}_period" in part.coords:
            renamed[f"{name}_period"] = f"{renamed[name]}_period"
    part = part.rename(renamed)
    for name in part.data_vars:
        encoding = part.variables[name].encoding
        own_coordinates = (renamed.get(coordinate, coordinate) for coordinate in encoding["coordinates"].split())
        encoding["coordinates"] = " ".join(own_coordinates)
    return part
