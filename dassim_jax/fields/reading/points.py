"""NetCDF point data as a table: points, time series and profiles, in full or ragged arrays."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.recognition.coordinates import candidates
from dassim_jax.fields.recognition.times import decoded


def as_points(dataset: xr.Dataset, name: object) -> pd.DataFrame:
    dataset = _unragged(dataset)
    lat, lon = (next((dataset[x] for x in candidates(dataset, axis)), None) for axis in ("latitude", "longitude"))
    if lat is not None and lon is not None and lat.dims != lon.dims:
        raise InputError(f"{name} is a grid, and not a list of points. Give the background first.")
    along = set(() if lat is None else lat.dims)
    bounds = {x.attrs.get("bounds") for x in dataset.variables.values()}
    shapes = [x.sizes for key, x in dataset.data_vars.items() if along <= set(x.dims) and key not in bounds]
    if not shapes:
        raise InputError(f"{name} has no variable along its latitudes and longitudes. Check the file.")
    # The dimensions that the most variables share are the reports'. A variable with others is not a column.
    sizes = max(shapes, key=lambda own: sum(set(own) == set(x) for x in shapes) * 4 ** len(own))
    limits.require_rows(math.prod(sizes.values()), name)
    chosen = {str(key): x for key, x in dataset.variables.items() if set(x.dims) <= set(sizes)}
    columns = {}
    for key, variable in chosen.items():
        times = decoded(variable)
        values = (variable if times is None else times).set_dims(dict(sizes)).values.ravel()
        columns[key] = np.char.strip(np.char.decode(values, errors="replace")) if values.dtype.kind == "S" else values
    table = pd.DataFrame(columns)
    for attribute, field in [("units", "units"), ("standard_name", "standard_names"), ("cf_role", "roles")]:
        table.attrs[field] = {key: str(x.attrs[attribute]) for key, x in chosen.items() if attribute in x.attrs}
    return table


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
