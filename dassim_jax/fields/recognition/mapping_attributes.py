"""A CF grid mapping's attributes, restated so that pyproj reads what the file means.

pyproj takes 0 for a parameter that it does not find under the one name that it expects, and says nothing.
"""

import contextlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.errors import warn

TEXTS = ("crs_wkt", "spatial_ref")
"""The attributes that state a whole coordinate system, and hold against the others."""

_EARTH_SIZES = ("earth_radius", "semi_major_axis", "semi_minor_axis")
_WGS84_SEMI_MAJOR_AXIS = 6378137.0
_CENTRAL_LONGITUDES = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)
_SCALE_FACTORS = ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin")
_ORIGIN = "latitude_of_projection_origin"
_PARALLEL = "standard_parallel"
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
_AZIMUTHAL = ("lambert_azimuthal_equal_area", "azimuthal_equidistant", "stereographic", "orthographic")
_REMEDY = "If that is wrong, state it, or give the cells' latitudes and longitudes with --grid-file FILE."


def attributes_of(mapping: xr.Variable, name: Hashable) -> dict[str, Any]:
    """As plain numbers, lists and text. What has to be assumed gets a warning."""
    attributes = {key: _plain(key, value) for key, value in mapping.attrs.items()}
    if not is_from_parameters(attributes):
        return attributes
    _mend_earth(attributes)
    kind = attributes["grid_mapping_name"]
    if str(kind).endswith("latitude_longitude"):
        return attributes
    _share(attributes, _CENTRAL_LONGITUDES)
    if _PARALLEL in attributes:
        _mend_parallels(attributes, kind)
    else:
        _share(attributes, _SCALE_FACTORS)
    _warn_of_assumptions(attributes, kind, name)
    return attributes


def is_from_parameters(attributes: dict[str, Any]) -> bool:
    """Whether CF's parameters define the mapping, and no text does."""
    return "grid_mapping_name" in attributes and not attributes.keys() & TEXTS


def _plain(key: str, value: object) -> Any:
    """Some programs write each number as text."""
    is_meant_as_text = key in TEXTS or key.endswith(("_name", "_code"))
    if isinstance(value, str) and value.strip() and not is_meant_as_text:
        with contextlib.suppress(ValueError):
            value = np.array(value.replace(",", " ").split(), float)
    return np.squeeze(value).tolist()  # type: ignore


def _share(attributes: dict[str, Any], synonyms: tuple[str, ...]) -> None:
    """CF names one parameter differently for each projection, and files mix the names up."""
    stated = [attributes[key] for key in synonyms if key in attributes]
    if stated:
        for key in synonyms:
            attributes.setdefault(key, stated[0])


def _mend_earth(attributes: dict[str, Any]) -> None:
    """In metres. A major axis alone is a sphere's radius, unless it is that of WGS 84, which pyproj assumes."""
    for key in _EARTH_SIZES:
        if isinstance(attributes.get(key), int | float) and 6300 < attributes[key] < 6400:
            attributes[key] *= 1000  # Some converters of GRIB give it in km.
    has_shape = attributes.keys() & {"earth_radius", "semi_minor_axis", "inverse_flattening"}
    if not has_shape and attributes.get("semi_major_axis", _WGS84_SEMI_MAJOR_AXIS) != _WGS84_SEMI_MAJOR_AXIS:
        attributes["earth_radius"] = attributes.pop("semi_major_axis")


def _mend_parallels(attributes: dict[str, Any], kind: str) -> None:
    """pyproj ignores the origin of a cone with one parallel, and takes a polar grid's pole from its parallel."""
    parallel = attributes[_PARALLEL]
    if not isinstance(parallel, int | float):
        return
    if kind in _CONES:
        attributes[_PARALLEL] = [parallel, parallel]
        attributes.setdefault(_ORIGIN, parallel)
    elif kind == "polar_stereographic" and attributes.get(_ORIGIN) == -90:
        attributes[_PARALLEL] = -abs(parallel)


def _warn_of_assumptions(attributes: dict[str, Any], kind: str, name: Hashable) -> None:
    is_longitude_assumed = kind != "polar_stereographic"  # Without it, pyproj refuses that one.
    if is_longitude_assumed and not attributes.keys() & _CENTRAL_LONGITUDES:
        warn(f"The grid mapping {name!r} states no central longitude, so 0° stands in. {_REMEDY}")
    if kind in (*_CONES, *_AZIMUTHAL) and _ORIGIN not in attributes:
        warn(f"The grid mapping {name!r} states no {_ORIGIN}, so 0° stands in. {_REMEDY}")
    if kind == "oblique_mercator":
        warn(f"The grid mapping {name!r} has no crs_wkt, so y is taken to point north at its center. {_REMEDY}")
