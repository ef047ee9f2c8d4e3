"""NetCDF point data as a table: points, time series and profiles, in full or ragged arrays."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.reading.argo import with_parameter_modes
from dassim_jax.fields.reading.files import BACKGROUND_FIRST
from dassim_jax.fields.reading.ragged import unragged
from dassim_jax.fields.reading.stored_text import clean_text, plain_attributes
from dassim_jax.fields.recognition.coordinates import candidates
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.times import decoded
from dassim_jax.fields.recognition.validity import masked
from dassim_jax.fields.recognition.vocabulary import role_of


def as_points(dataset: xr.Dataset, name: object) -> pd.DataFrame:
    """One row for each report, and one column for each variable that lies along the reports' dimensions.

    The bounds of the time become the columns `period_start` and `period_end`. Each column's attributes are in
    `table.attrs["attributes"]`, and the main ones also in "units", "standard_names" and "roles".
    """
    dataset = unragged(with_parameter_modes(_with_shared_positions(dataset)), name)
    sizes = _report_sizes(dataset, name)
    limits.require_rows(math.prod(sizes.values()), name)
    chosen = {str(key): x for key, x in dataset.variables.items() if set(x.dims) <= set(sizes)}
    longitudes = candidates(dataset, "longitude")
    columns = {}
    for key, variable in chosen.items():
        # A valid range of longitudes is often that of the other convention.
        cells = _cells(variable, key, checks_range=key not in longitudes)
        columns[key] = cells.set_dims(sizes).values.ravel()
    for key, end in _period(dataset, chosen).items():
        columns.setdefault(key, end.set_dims(sizes).values.ravel())

    table = pd.DataFrame(columns)
    attributes = {key: plain_attributes(variable.attrs) for key, variable in chosen.items()}
    table.attrs["attributes"] = attributes
    for attribute, field in [("units", "units"), ("standard_name", "standard_names"), ("cf_role", "roles")]:
        table.attrs[field] = {key: str(own[attribute]) for key, own in attributes.items() if attribute in own}
    return table


def _with_shared_positions(dataset: xr.Dataset) -> xr.Dataset:
    """OceanSITES and Copernicus Marine give LATITUDE, LONGITUDE and POSITION_QC a dimension each, as a grid has.

    Those have one entry for a mooring, and else one for each time.
    """
    lat, lon = _positions(dataset)
    if lat is None or lon is None or lat.dims == lon.dims or lat.ndim != 1 or lon.shape != lat.shape:
        return dataset
    own = {*lat.dims, *lon.dims}
    own |= {dim for dim in dataset.dims if plain(dim) == "position" and dataset.sizes[dim] == lat.size}
    if lat.size == 1:
        return dataset.isel(dict.fromkeys(own, 0))
    times = [dim for dim in dataset.dims if role_of(dim) == "time" and dataset.sizes[dim] == lat.size]
    is_grid = any(own & set(variable.dims) and variable.ndim > 1 for variable in dataset.variables.values())
    if is_grid or len(times) != 1:
        return dataset
    moved = {key: (times, x.values, x.attrs, x.encoding) for key, x in dataset.variables.items() if own & set(x.dims)}
    return dataset.drop_vars(list(moved)).assign_coords(moved)


def _positions(dataset: xr.Dataset) -> list[xr.DataArray | None]:
    """The latitudes and the longitudes, where the file has them."""
    return [next((dataset[x] for x in candidates(dataset, axis)), None) for axis in ("latitude", "longitude")]


def _report_sizes(dataset: xr.Dataset, name: object) -> dict[Hashable, int]:
    """The dimensions that the reports lie along: those of time and level, and then those that most variables share."""
    lat, lon = _positions(dataset)
    if lat is not None and lon is not None and lat.dims != lon.dims:
        raise InputError(f"{name} is a grid, and not a list of points. {BACKGROUND_FIRST}")
    along = set() if lat is None else set(lat.dims)
    bounds = {_bounds_name(dataset, key) for key in dataset.variables}
    shapes = [x.sizes for key, x in dataset.data_vars.items() if along <= set(x.dims) and key not in bounds]
    if not shapes:
        raise InputError(f"{name} has no variable along its latitudes and longitudes. Check the file.")
    axes = {dim for key, x in dataset.variables.items() if key not in bounds and _is_axis(key, x) for dim in x.dims}

    def merit(own: Mapping[Hashable, int]) -> tuple[int, int]:
        sharing = sum(set(own) == set(other) for other in shapes)
        # Profiles have several variables that describe them for each one that is measured.
        return len(axes & set(own)), sharing * 4 ** len(own)

    return dict(max(shapes, key=merit))


def _is_axis(name: object, variable: xr.Variable) -> bool:
    """Whether a variable holds times or levels."""
    is_named = role_of(name) in ("time", "date", "pressure", "depth") or variable.attrs.get("axis") in ("T", "Z")
    return is_named or decoded(variable) is not None


def _cells(variable: xr.Variable, name: str, *, checks_range: bool) -> xr.Variable:
    """A variable as times, as clean text, or as numbers with NaN for the missing ones."""
    values = clean_text(variable.values)
    times = decoded(xr.Variable(variable.dims, values, variable.attrs))
    if times is not None:
        return times
    if values.dtype.kind in "fiu" and checks_range:
        values = masked(values, variable, name)
    return xr.Variable(variable.dims, values)


def _bounds_name(dataset: xr.Dataset, key: Hashable) -> Hashable | None:
    """The variable with a coordinate's bounds, by its attribute or by the usual endings."""
    variable = dataset.variables[key]
    stated = variable.attrs.get("bounds", variable.encoding.get("bounds"))
    return next((x for x in (stated, f"{key}_bnds", f"{key}_bounds") if x in dataset.variables), None)


def _period(dataset: xr.Dataset, chosen: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The start and the end of what each time stands for, or nothing if no time has bounds."""
    for key, time in chosen.items():
        if (bounds_name := _bounds_name(dataset, key)) is None:
            continue
        bounds = dataset.variables[bounds_name]
        sides = [dim for dim in bounds.dims if dim not in time.dims]
        if len(sides) != 1 or bounds.sizes[sides[0]] != 2:
            continue
        # Bounds take their unit and calendar from their coordinate.
        ends = decoded(xr.Variable(bounds.dims, bounds.values, time.attrs | bounds.attrs))
        if ends is not None:
            ends = ends.transpose(..., sides[0])
            in_order = np.sort(ends.values)
            return {
                "period_start": xr.Variable(ends.dims[:-1], in_order[..., 0]),
                "period_end": xr.Variable(ends.dims[:-1], in_order[..., 1]),
            }
    return {}
