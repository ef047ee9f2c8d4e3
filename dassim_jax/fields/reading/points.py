"""NetCDF point data as a table: points, time series and profiles, in full or ragged arrays."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.reading.files import BACKGROUND_FIRST
from dassim_jax.fields.recognition.coordinates import candidates
from dassim_jax.fields.recognition.times import decoded
from dassim_jax.fields.recognition.validity import masked
from dassim_jax.fields.recognition.vocabulary import role_of


def as_points(dataset: xr.Dataset, name: object) -> pd.DataFrame:
    dataset = _unragged(dataset)
    lat, lon = (next((dataset[x] for x in candidates(dataset, axis)), None) for axis in ("latitude", "longitude"))
    if lat is not None and lon is not None and lat.dims != lon.dims:
        raise InputError(f"{name} is a grid, and not a list of points. {BACKGROUND_FIRST}")
    along = set(() if lat is None else lat.dims)
    bounds = {x.attrs.get("bounds") for x in dataset.variables.values()}
    shapes = [x.sizes for key, x in dataset.data_vars.items() if along <= set(x.dims) and key not in bounds]
    if not shapes:
        raise InputError(f"{name} has no variable along its latitudes and longitudes. Check the file.")
    # The reports' dimensions are those of time and level, and then those that the most variables share.
    # A variable with others is not a column.
    axes = {dim for key, x in dataset.variables.items() if _is_axis(key, x) for dim in x.dims}
    sizes = max(shapes, key=lambda own: (len(axes & set(own)), sum(set(own) == set(x) for x in shapes) * 4 ** len(own)))
    limits.require_rows(math.prod(sizes.values()), name)
    chosen = {str(key): x for key, x in dataset.variables.items() if set(x.dims) <= set(sizes)}
    # A range of longitudes is often that of the other convention.
    columns, places = {}, candidates(dataset, "longitude")
    for key, variable in chosen.items():
        times = decoded(variable)
        values = (variable if times is None else times).set_dims(dict(sizes)).values.ravel()
        values = masked(values, variable, key) if values.dtype.kind in "fiu" and key not in places else values
        columns[key] = np.char.strip(np.char.decode(values, errors="replace")) if values.dtype.kind == "S" else values
    table = pd.DataFrame(columns)
    for attribute, field in [("units", "units"), ("standard_name", "standard_names"), ("cf_role", "roles")]:
        table.attrs[field] = {key: str(x.attrs[attribute]) for key, x in chosen.items() if attribute in x.attrs}
    return table


def _is_axis(name: object, variable: xr.Variable) -> bool:
    is_named = role_of(name) in ("time", "date", "pressure", "depth") or variable.attrs.get("axis") in ("T", "Z")
    return is_named or decoded(variable) is not None


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat what describes a station or a profile for each of its reports."""
    for attribute in ("instance_dimension", "sample_dimension"):
        for key in [key for key, variable in dataset.variables.items() if attribute in variable.attrs]:
            link, other = dataset[key].variable, dataset[key].attrs[attribute]
            counts = link.values.astype(int)
            if attribute == "instance_dimension":
                indexer = {other: xr.Variable(link.dims, counts)}
            else:
                indexer = {link.dims[0]: xr.Variable(other, np.repeat(np.arange(len(counts)), counts))}
            dataset = dataset.drop_vars([key]).isel(indexer)
    return dataset
