"""GRIB files as one dataset, through cfgrib."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.reading.files import from_grib_extra


def open_grib(path: Path, decoding: dict[str, Any]) -> xr.Dataset:
    """Lazily, and with no index file beside the input."""
    cfgrib, eccodes = (from_grib_extra(module, path, "GRIB") for module in ("cfgrib", "eccodes"))
    options = {"indexpath": "", "read_keys": ["pv"], "errors": "raise"}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # cfgrib's own use of xarray.
            parts = cfgrib.open_datasets(str(path), options, **decoding)
    except (eccodes.CodesInternalError, EOFError, KeyError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    whole, *others = sorted(parts, key=lambda part: -max(array.size for array in part.data_vars.values()))
    for part in others:
        whole = xr.merge([whole, _reconciled(part, whole)], compat="override", join="exact", combine_attrs="override")
    return whole


def _reconciled(part: xr.Dataset, whole: xr.Dataset) -> xr.Dataset:
    """cfgrib gives a part for each kind of level. Where two share a name, the smaller one's gains that kind."""
    kind = next(iter(part.data_vars.values())).attrs.get("GRIB_typeOfLevel", "other")
    if kind in part.coords and not part[kind].ndim:  # As a coordinate, it would claim the other parts' fields too.
        part = part.drop_vars(kind)
    clashes = [
        name
        for name, variable in part.variables.items()
        if name in whole.variables and (name in part.data_vars or not variable.equals(whole.variables[name]))
    ]
    renamed = {}
    for name in clashes:
        renamed[name] = f"{name}_{kind}" if name != kind else f"{name}_"
        while renamed[name] in whole.variables:
            renamed[name] += "_"
    return part.rename(renamed)
