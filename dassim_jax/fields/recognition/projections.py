"""Latitudes and longitudes from x, y and a CF grid mapping."""

import functools
import json
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dassim_jax._constants import EARTH_RADIUS
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.mapping_attributes import TEXTS, attributes_of, is_from_parameters
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.grids.points import on_sphere

_FALSE_ORIGIN = {"false_easting": "easting", "false_northing": "northing"}
_RADIANS = {
    "rad": 1.0,
    "mrad": 1e-3,
    "millirad": 1e-3,
    "urad": 1e-6,
    "μrad": 1e-6,
    "microrad": 1e-6,
    "deg": np.pi / 180,
}
_SURVEY_FOOT = 1200 / 3937
"""In metres."""

_FARTHEST = np.pi * EARTH_RADIUS
"""No grid is centered farther from its projection's origin than halfway around the earth."""

_FLATTENING, _SPHERE_TO_ELLIPSOID = 0.005, 25e3
"""Many mappings misstate the earth's shape. That stretches a grid by under this share, and moves it by under 25 km."""


class Plane(NamedTuple):
    """A grid's axes, in the units of its coordinate reference system."""

    crs: Any
    x: np.ndarray
    y: np.ndarray


def plane_of(mapping: xr.Variable, x: xr.Variable, y: xr.Variable, name: Hashable) -> Plane:
    """Read a grid mapping, whose false easting and northing CF states in the units of x and y."""
    attributes = attributes_of(mapping, name)
    crs = _crs(attributes, name)
    if crs.is_geographic:
        return Plane(crs, _as_angle(x), _as_angle(y))
    axes = []
    for key, axis in zip(_FALSE_ORIGIN, (x, y), strict=True):
        unit = _metres_per_unit(axis, crs)
        metres = unit * axis.values.astype(float)
        if key in attributes and is_from_parameters(attributes):
            attributes[key] = _false_origin(float(attributes[key]), unit, metres, f"The {key} of {name!r}")
        elif key in attributes:
            _require_same_origin(crs, key, float(attributes[key]), unit, metres, name)
        axes.append(metres / crs.axis_info[0].unit_conversion_factor)
    return Plane(_crs(attributes, name), *axes)


def positions_on(plane: Plane) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The latitudes and longitudes of a plane's cells, and which of them are off the earth. Each has the shape (y, x).

    A geostationary satellite's cells in space get positions just behind the earth's limb, so that the grid is whole.
    """
    return _positions(plane.crs, plane.x.tobytes(), plane.y.tobytes())


def disagreement(
    mapping: xr.Variable, x: xr.Variable, y: xr.Variable, lat: xr.Variable, lon: xr.Variable
) -> float | None:
    """How many metres a file's latitudes and longitudes are from where its mapping puts the cells, if too many.

    A mapping that cannot be read, or whose axes state no unit and may be mere indices, contradicts nothing.
    """
    if any(str(axis.attrs.get("units", "")) in ("", "1") or axis.size < 2 for axis in (x, y)):
        return None
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            plane = plane_of(mapping, x, y, "")
    except (InputError, UserWarning):
        return None
    if plane.crs.is_geographic and not (plane.crs.is_derived and _radians_per_unit(x)):
        return None  # Such a mapping only names the earth's shape, and says nothing of x and y.
    # The corners, the middles of the edges and the center show any shift, flip or stretch.
    rows, columns = (np.array([0, size // 2, size - 1]) for size in (y.size, x.size))
    sample = {y.dims[0]: rows, x.dims[0]: columns}
    stated = [position.isel(sample).transpose(*sample).values.astype(float) for position in (lat, lon)]
    mapped = to_latitude_and_longitude(plane.crs, *np.meshgrid(plane.x[columns], plane.y[rows]))
    if not (np.isfinite(stated).all() and np.isfinite(mapped).all()):
        return None
    stated_points, mapped_points = (on_sphere(np.stack(pair, axis=-1), np) for pair in (stated, mapped))
    miss = np.linalg.norm(stated_points - mapped_points, axis=-1).max()
    extent = np.linalg.norm(np.ptp(stated_points, axis=(0, 1)))
    cell = extent / np.hypot(x.size - 1, y.size - 1)
    allowed = max(cell, _FLATTENING * extent, min(_SPHERE_TO_ELLIPSOID, extent / 10))
    return float(miss) if miss > allowed else None


def to_latitude_and_longitude(crs: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In degrees from Greenwich, and infinite off the earth."""
    lon, lat = _transformer(crs).transform(x, y)
    return lat, lon


def is_geostationary(crs: Any) -> bool:
    """Whether a coordinate reference system is the view of a geostationary satellite."""
    return "geostationary" in getattr(crs.coordinate_operation, "method_name", "").lower()


@functools.lru_cache(2)
def _positions(crs: Any, x_bytes: bytes, y_bytes: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every field on a grid asks for them."""
    x, y = np.meshgrid(np.frombuffer(x_bytes), np.frombuffer(y_bytes))
    lat, lon = to_latitude_and_longitude(crs, x, y)
    in_space = ~(np.isfinite(lat) & np.isfinite(lon))
    if in_space.any() and is_geostationary(crs):
        lat[in_space], lon[in_space] = _behind_the_limb(crs, x[in_space], y[in_space])
    return lat, lon, in_space


def _behind_the_limb(crs: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places in the same direction from the disk's center, and the farther behind the limb the farther out."""
    import pyproj

    height = _parameter(crs, "satellite height")
    unit = crs.axis_info[0].unit_conversion_factor
    east = (unit * x - _parameter(crs, "easting")) / height
    north = (unit * y - _parameter(crs, "northing")) / height
    from_nadir = np.hypot(east, north)
    radius = crs.ellipsoid.semi_minor_metre
    disk = np.arcsin(radius / (crs.ellipsoid.semi_major_metre + height))
    # The limb is 90° less the disk's own angle from the center. The earth's flattening moves it by under 0.1°.
    arc = np.pi / 2 - disk + np.radians(0.1) + (from_nadir - disk)
    center = np.degrees(_parameter(crs, "longitude"))
    around = pyproj.Proj(proj="aeqd", lat_0=0, lon_0=center, R=EARTH_RADIUS)
    lon, lat = around(EARTH_RADIUS * arc * east / from_nadir, EARTH_RADIUS * arc * north / from_nadir, inverse=True)
    return lat, lon


def _crs(attributes: dict[str, Any], name: Hashable) -> Any:
    try:
        crs = _parsed(json.dumps(attributes, default=str))
        _transformer(crs)
    except (RuntimeError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The grid mapping {name!r} cannot be read ({error}). Add latitudes and longitudes, or give a file that "
            "has them with --grid-file FILE."
        ) from error
    return crs


@functools.lru_cache(8)
def _parsed(attributes_as_json: str) -> Any:
    import pyproj  # It is slow to load, and most files hold their latitudes.

    attributes = json.loads(attributes_as_json)
    if not attributes.keys() & {"grid_mapping_name", *TEXTS}:
        text = attributes.get("proj4") or attributes.get("proj4_params") or attributes.get("epsg_code")
        return pyproj.CRS.from_user_input(text)
    if not attributes.keys() & {"prime_meridian_name", "longitude_of_prime_meridian"}:
        attributes["longitude_of_prime_meridian"] = 0.0  # Looking Greenwich up by its name is slow.
    return pyproj.CRS.from_cf(attributes)


@functools.lru_cache(8)
def _transformer(crs: Any) -> Any:
    """To WGS 84, in which stations are given. PROJ leaves the latitudes of a model's own sphere as they are."""
    import pyproj

    is_rotated = crs.is_derived and crs.is_geographic
    return pyproj.Transformer.from_crs(crs, crs.source_crs if is_rotated else "EPSG:4326", always_xy=True)


def _parameter(crs: Any, word: str) -> float:
    """The projection's parameter with this word in its name, in metres or radians, or NaN."""
    for parameter in getattr(crs.coordinate_operation, "params", []):
        if word in parameter.name.lower():
            return parameter.value * parameter.unit_conversion_factor
    return np.nan


def _radians_per_unit(axis: xr.Variable) -> float | None:
    unit = plain(axis.attrs.get("units"))
    return next((radians for start, radians in _RADIANS.items() if unit.startswith(start)), None)


def _as_angle(axis: xr.Variable) -> np.ndarray:
    """In degrees."""
    values = axis.values.astype(float)
    return np.degrees(values) if _radians_per_unit(axis) == 1 else values


def _metres_per_unit(axis: xr.Variable, crs: Any) -> float:
    """PROJ takes a satellite's scanning angle times its height."""
    unit = str(axis.attrs.get("units", "")).strip()
    is_unstated = unit in ("", "1")
    if is_geostationary(crs):
        radians = _radians_per_unit(axis)
        if is_unstated and np.abs(axis.values).max() < 1:  # The disk's radius is 0.15 rad, or 5,400 km.
            radians = 1.0
        if radians is not None:
            return radians * _parameter(crs, "satellite height")
    metres = None if is_unstated else _metres_in(unit)
    if metres is not None:
        return metres
    own = crs.axis_info[0]
    could_be_km = own.unit_conversion_factor < 1000 and np.abs(axis.values).max() < _FARTHEST / 1000
    if not is_unstated or could_be_km:
        problem = "states no unit" if is_unstated else f"is in {unit!r}, which is no length"
        warn(
            f"The grid's axis {axis.dims[0]} {problem}, and is taken to be in {own.unit_name}. If it is not, state "
            f"its unit with --background-units {axis.dims[0]}=km."
        )
    return own.unit_conversion_factor


def _metres_in(unit: str) -> float | None:
    """The length of an axis's unit, or None if it is no length."""
    if plain(unit) in ("ussurveyfoot", "ussurveyfeet", "usft", "ftus", "footus"):
        return _SURVEY_FOOT
    if unit == "Mm":  # The one unit whose case matters.
        return 1e6
    count, _, rest = unit.partition(" ")
    if count.replace(".", "", 1).isdigit() and rest:  # As in "100 km", or rioxarray's "0.3048 metre".
        return in_units(float(count), rest.strip().lower(), "m")
    return in_units(1.0, unit.lower(), "m")


def _false_origin(stated: float, unit: float, axis_in_metres: np.ndarray, what: str) -> float:
    """A false easting or northing in metres."""
    if unit > 1 and not _is_on_earth(axis_in_metres, stated * unit) and _is_on_earth(axis_in_metres, stated):
        warn(f"{what}, {stated:g}, is taken to be in metres. In its axis's unit, as CF has it, it is off the earth.")
        return stated
    return stated * unit


def _is_on_earth(axis_in_metres: np.ndarray, false_origin: float) -> bool:
    return abs(axis_in_metres.mean() - false_origin) < _FARTHEST


def _require_same_origin(
    crs: Any, key: str, stated: float, unit: float, axis_in_metres: np.ndarray, name: Hashable
) -> None:
    """A mapping may give its false easting or northing both as an attribute and in its WKT."""
    in_text = _parameter(crs, _FALSE_ORIGIN[key])
    if np.isnan(in_text) or np.isclose(stated * unit, in_text, rtol=1e-5, atol=1):
        return
    # Programs copy the number from the one to the other, whatever the axis's unit. Then the WKT holds, unless the
    # number is as likely to be in km.
    is_copied = np.isclose(stated * crs.axis_info[0].unit_conversion_factor, in_text) or np.isclose(stated, in_text)
    if is_copied and not (unit >= 1000 and _is_on_earth(axis_in_metres, stated * unit)):
        return
    raise InputError(
        f"The grid mapping {name!r} has a {key} of {stated * unit:,.0f} m by that attribute, which is in its axis's "
        f"unit, and of {in_text:,.0f} m by its WKT. Remove the one that is wrong."
    )
