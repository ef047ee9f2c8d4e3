"""Units as CF's library UDUNITS spells them, for the files that are written, and the way back to the source's."""

import xarray as xr

from dassim_jax.fields.formats import ORIGINAL_UNITS
from dassim_jax.fields.recognition.units import canonical

_UDUNITS = {
    "kelvin": "K kelvin Kelvin degK degree_K degrees_K",
    "degC": "degC Celsius celsius deg_C degree_C degrees_C degree_Celsius degrees_Celsius °C",
    "degF": "degF deg_F degree_F degrees_F °F",
    "m": "m meter meters metre metres",
    "decameter": "dam",
    "hPa": "hPa mbar millibar millibars",
    "knot": "knot knots",
    "percent": "percent %",
    "dimensionless": "1",
    "psu": "1",
}
"""For some units, spellings that UDUNITS reads rightly, from the usual one. It lacks gpm, and takes C for coulombs."""
_NO_UNIT = {
    "level": "1",
    "layer": "1",
    "sigma_level": "1",
    "numeric": "1",
    "proportion": "1",
    "degree true": "degree",
    "deg": "degree",
}
"""What GRIB's tables and older conventions write for a unit."""


def with_cf_units(dataset: xr.Dataset) -> xr.Dataset:
    """A copy in which each unit that UDUNITS would refuse or misread is respelled, with the original beside it."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if "units" not in variable.attrs:
            continue
        stated = str(variable.attrs["units"])
        respelled = _respelled(stated)
        variable.attrs["units"] = respelled
        if not respelled:
            del variable.attrs["units"]
        if respelled != stated:
            variable.attrs[ORIGINAL_UNITS] = stated
    return dataset


def with_source_units(dataset: xr.Dataset) -> xr.Dataset:
    """A copy with the original spellings, which may say more: "psu" is written as "1". A unit changed since stays."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        original = variable.attrs.pop(ORIGINAL_UNITS, None)
        if original is not None and _respelled(str(original)) == variable.attrs.get("units", ""):
            variable.attrs["units"] = original
    return dataset


def _respelled(stated: str) -> str:
    """The spelling for UDUNITS, or "" for what is no unit."""
    unit = canonical(stated)
    if stated.lower() in _NO_UNIT:
        return _NO_UNIT[stated.lower()]
    if not unit or "table" in stated.lower():  # GRIB gives a category the unit "Code table 4.201".
        return ""
    spellings = _UDUNITS.get(unit, "").split()
    if spellings and stated not in spellings:
        return spellings[0]
    return stated
