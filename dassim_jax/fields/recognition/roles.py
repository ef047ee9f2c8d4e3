"""Which fields are the wind, the height, the temperature, the humidity and the surface pressure."""

import difflib
from collections.abc import Mapping

import numpy as np
import xarray as xr

from dassim_jax.errors import warn
from dassim_jax.fields.recognition.vocabulary import quantity_of

_ALONG_GRID = ("x_wind", "y_wind", "grid_eastward_wind", "grid_northward_wind")


def roles_of(arrays: Mapping[str, xr.DataArray]) -> dict[str, str]:
    """The field for each of u, v, z, t, q and ps that is there. Of several, it is the one with the most levels."""
    roles = {_quantity(name, array): name for name, array in sorted(arrays.items(), key=lambda x: -x[1].size)[::-1]}
    roles |= {"ps": "lnsp"} if "lnsp" in arrays and "ps" not in roles else {}
    return {role: roles[role] for role in ("u", "v", "z", "t", "q", "ps") if role in roles}


def wind_pairs(arrays: Mapping[str, xr.DataArray]) -> list[tuple[str, str]]:
    """Each u with the v that has its dimensions and the likest name."""
    pairs = []
    for u in [name for name, array in arrays.items() if _quantity(name, array) == "u"]:
        others = [name for name, x in arrays.items() if _quantity(name, x) == "v" and x.dims == arrays[u].dims]
        pairs += [(u, v) for v in difflib.get_close_matches(u, others, 1, 0)]
    return pairs


def follows_grid(wind: xr.DataArray) -> bool | None:
    """Whether a component lies along a grid's axis, if its attributes tell."""
    if "GRIB_uvRelativeToGrid" in wind.attrs:
        return bool(wind.attrs["GRIB_uvRelativeToGrid"])
    name = str(wind.attrs.get("standard_name"))
    return name in _ALONG_GRID if name.endswith("_wind") else None


def _quantity(name: str, array: xr.DataArray) -> str | None:
    return quantity_of(name, array.attrs.get("standard_name"))


def above_floor(humidity: np.ndarray, what: str) -> np.ndarray:
    """Models leave a few values at zero or just below. They become a thousandth of their level's mean."""
    if not np.any(humidity <= 0):
        return humidity
    warn(f"Some values of {what} are not positive, and were raised to a small floor.")
    means = np.abs(humidity).mean(axis=(-2, -1)[-humidity.ndim :], keepdims=True)
    return np.where(humidity <= 0, 1e-3 * np.where(means > 0, means, 1e-6), humidity)
