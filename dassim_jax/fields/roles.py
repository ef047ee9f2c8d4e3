"""Which fields are the wind, the height, the temperature, the humidity and the surface pressure."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.spelling import listed, plain

_STANDARD_NAMES = {
    "u": ("eastward_wind", "x_wind", "grid_eastward_wind"),
    "v": ("northward_wind", "y_wind", "grid_northward_wind"),
    "z": ("geopotential_height", "geopotential"),
    "t": ("air_temperature",),
    "q": ("specific_humidity", "humidity_mixing_ratio"),
    "ps": ("surface_air_pressure",),
}
_NAMES = {
    "u": ("u", "ua", "uwnd", "ugrd", "uwind", "ucomponentofwind"),
    "v": ("v", "va", "vwnd", "vgrd", "vwind", "vcomponentofwind"),
    "z": ("z", "zg", "gh", "hgt", "z3", "height", "geopotential", "geopotentialheight"),
    "t": ("t", "ta", "air", "tmp", "temp", "temperature"),
    "q": ("q", "hus", "shum", "spfh", "qv", "specifichumidity"),
    "ps": ("ps", "sp", "psfc", "lnsp", "surfacepressure"),
}


def roles_of(arrays: Mapping[str, xr.DataArray]) -> dict[str, str]:
    """The field for each of u, v, z, t, q and ps that is there. Of several, it is the one with the most levels."""
    found = {}
    for role, standard in _STANDARD_NAMES.items():
        names = [
            name
            for name, array in arrays.items()
            if array.attrs.get("standard_name") in standard
            or (array.attrs.get("standard_name", "unknown") == "unknown" and plain(name) in _NAMES[role])
        ]
        if names:
            found[role] = max(names, key=lambda name: (arrays[name].size, plain(name) in _NAMES[role]))
    return found


def require_earth_relative(arrays: Mapping[str, xr.DataArray]) -> None:
    """For winds on a grid whose axes do not point east and north."""
    along = [
        name
        for name, array in arrays.items()
        if array.attrs.get("GRIB_uvRelativeToGrid") == 1
        or array.attrs.get("standard_name") in _STANDARD_NAMES["u"][1:] + _STANDARD_NAMES["v"][1:]
    ]
    if along:
        raise InputError(f"The winds {listed(along)} follow the grid's axes. Turn them to east and north first.")


def above_floor(humidity: np.ndarray, what: str) -> np.ndarray:
    """Models leave a few values at zero or just below. They become a thousandth of their level's mean."""
    if not np.any(humidity <= 0):
        return humidity
    warnings.warn(f"Some values of {what} are not positive, and were raised to a small floor.", stacklevel=5)
    means = np.abs(humidity).mean(axis=(-2, -1), keepdims=True)
    return np.where(humidity <= 0, 1e-3 * np.where(means > 0, means, 1e-6), humidity)
