"""Which rows are measured aloft, and so cannot observe a field at the surface."""

import re

import numpy as np
import xarray as xr

from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.reading.bufr import REPORT_TYPE, SOUNDING, SURFACE
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import in_units

_SURFACE_NAME = re.compile(r"[a-z]+(2|10|100)m?|(2|10|100)m?[a-z]+|[tuv]as|huss|hurs|sfcwind|.*(aboveground|surface).*")
"""As in u10, 10u, t2m, CMIP's uas, and wgrib2's UGRD_10maboveground."""

_SURFACE_DESCRIPTION = re.compile(r"(?i)\b(2|10|100)[ -]?(m|meters?|metres?)\b|near.surface|above ground")
_SURFACE_LEVELS = ("heightAboveGround", "surface", "meanSea")
"""GRIB's types of level."""


def aloft(reports: Reports, field: Field) -> np.ndarray:
    """Which rows are levels of a sounding, if the field is at the surface. Otherwise none.

    A field that tells nothing of its level counts as at the surface if the tables hold surface reports too.
    """
    is_sounding = _are_of_type(reports, SOUNDING)
    if not is_sounding.any() or field.has_levels:
        return np.zeros_like(is_sounding)
    if is_at_surface(field.source) or _are_of_type(reports, SURFACE).any():
        return is_sounding
    return np.zeros_like(is_sounding)


def _are_of_type(reports: Reports, report_type: str) -> np.ndarray:
    """Which rows of all the tables are of this type of report."""
    parts = []
    for columns in reports.tables:
        if REPORT_TYPE in columns.table:
            parts.append(columns[REPORT_TYPE].isin([report_type]).to_numpy())
        else:
            parts.append(np.zeros(len(columns.table), bool))
    return np.concatenate(parts)


def is_at_surface(source: xr.DataArray) -> bool:
    """Whether a field's name, description or coordinates place it at or just above the ground."""
    if _SURFACE_NAME.fullmatch(plain(source.name)) or source.attrs.get("GRIB_typeOfLevel") in _SURFACE_LEVELS:
        return True
    if _SURFACE_DESCRIPTION.search(str(source.attrs.get("long_name", ""))):
        return True
    return any(_is_height(coordinate) for coordinate in source.coords.values())


def _is_height(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is one height above the ground, as CF marks a field at 2 m or 10 m."""
    is_named = "height" in (coordinate.name, coordinate.attrs.get("standard_name"))
    is_length = in_units(1.0, coordinate.attrs.get("units"), "m") is not None
    return is_named and is_length and coordinate.size == 1
