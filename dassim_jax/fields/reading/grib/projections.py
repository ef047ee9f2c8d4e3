"""The positions of GRIB's projected grids. ecCodes' own ignore most scanning modes, and serve as a check."""

from typing import Any

import numpy as np

from dassim_jax.fields.reading.grib.axes import LayoutError, Message, ends_where_it_began
from dassim_jax.grids.points import on_sphere

PROJECTED = ("mercator", "lambert", "lambert_lam", "polar_stereographic", "lambert_azimuthal_equal_area", "albers")

_NORTHEASTWARD = 64
"""The scanning mode of rows that run east and follow each other northward."""

_SOUTH_POLE = 128
"""The bit of the projection center's flag."""

_LAST_POINT_RTOL = 0.03
"""Of the diagonal. The last point is loosely stated: that of the NWS's grid of Puerto Rico is off by 0.7%."""


def projected_positions(message: Message) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes of the shape (Ny, Nx), with the first grid point at [0, 0]."""
    import pyproj  # It is slow to load.
    from pyproj.exceptions import ProjError

    try:
        projection = pyproj.Proj(_projection(message) | _earth(message))
    except ProjError as error:
        raise LayoutError(f"its projection is not valid ({error})") from error
    first_x, first_y = projection(
        message["longitudeOfFirstGridPointInDegrees"], message["latitudeOfFirstGridPointInDegrees"]
    )
    step_x = -message["DxInMetres"] if message["iScansNegatively"] else message["DxInMetres"]
    step_y = message["DyInMetres"] if message["jScansPositively"] else -message["DyInMetres"]
    x = first_x + step_x * np.arange(message["Nx"])
    y = first_y + step_y * np.arange(message["Ny"])
    lon, lat = projection(*np.meshgrid(x, y), inverse=True)
    if not (step_x and step_y and np.isfinite(lat + lon).all()):
        raise LayoutError(f"steps of {step_x:g} m and {step_y:g} m from its first point make no grid on the earth")
    if message["gridType"] == "mercator":
        _require_last_point(message, lat, lon)
    return _checked_by_eccodes(message, lat, lon % 360)


def _projection(message: Message) -> dict[str, Any]:
    """PROJ's parameters."""
    match message["gridType"]:
        case "mercator":
            central = message["longitudeOfFirstGridPointInDegrees"]
            return {"proj": "merc", "lat_ts": message["LaDInDegrees"], "lon_0": central}
        case "polar_stereographic":
            hemisphere = -1 if _is_southern(message) else 1
            return {
                "proj": "stere",
                "lat_0": hemisphere * 90,
                "lat_ts": hemisphere * abs(message["LaDInDegrees"]),
                "lon_0": message["orientationOfTheGridInDegrees"],
            }
        case "lambert_azimuthal_equal_area":
            return {
                "proj": "laea",
                "lat_0": message["standardParallelInDegrees"],
                "lon_0": message["centralLongitudeInDegrees"],
            }
        case conic:
            return {
                "proj": "aea" if conic == "albers" else "lcc",
                "lat_0": message["Latin1InDegrees"],
                "lat_1": message["Latin1InDegrees"],
                "lat_2": message["Latin2InDegrees"],
                "lon_0": message["LoVInDegrees"],
            }


def _is_southern(message: Message) -> bool:
    """Of a polar grid. GRIB 1 says so only by the flag, and some GRIB 2 only by the latitude of true scale."""
    return bool(message["projectionCentreFlag"] & _SOUTH_POLE) or message["LaDInDegrees"] < 0


def _earth(message: Message) -> dict[str, float]:
    if message["earthIsOblate"]:
        axes = {"a": message.get("earthMajorAxisInMetres", 0), "b": message.get("earthMinorAxisInMetres", 0)}
    else:
        axes = {"R": message.get("radius", 0)}
    if not all(6.3e6 < axis < 6.4e6 for axis in axes.values()):
        raise LayoutError(f"it gives the earth a radius of {max(axes.values()):g} m")
    return axes


def _require_last_point(message: Message, lat: np.ndarray, lon: np.ndarray) -> None:
    """Mercator grids state their last point as well as their steps."""
    stated = message["latitudeOfLastGridPointInDegrees"], message["longitudeOfLastGridPointInDegrees"]
    corners = [(-1, -1)]
    if ends_where_it_began(message, "i"):
        corners.append((-1, 0))
    if ends_where_it_began(message, "j"):
        corners.append((0, -1))
    miss = min(_distance(lat[corner], lon[corner], *stated) for corner in corners)
    cell = np.hypot(message["DxInMetres"], message["DyInMetres"])
    diagonal = np.hypot(message["Nx"] * message["DxInMetres"], message["Ny"] * message["DyInMetres"])
    if miss > max(cell / 2, _LAST_POINT_RTOL * diagonal):
        raise LayoutError(
            f"its steps and scanning mode lead to ({lat[-1, -1]:g}, {lon[-1, -1]:g}), and it states its last point "
            f"as ({stated[0]:g}, {stated[1]:g})"
        )


def _checked_by_eccodes(message: Message, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ecCodes' positions where it is known to compute them rightly and they agree, and else these."""
    import eccodes

    if message["scanningMode"] != _NORTHEASTWARD:
        return lat, lon
    if message["gridType"] == "polar_stereographic":
        is_south_by_flag_alone = _is_southern(message) and message["LaDInDegrees"] > 0
        if message["earthIsOblate"] or is_south_by_flag_alone:
            return lat, lon
    try:
        their_lat = np.reshape(message["latitudes"], lat.shape)
        their_lon = np.reshape(message["longitudes"], lon.shape)
    except (KeyError, eccodes.CodesInternalError):
        return lat, lon
    miss = _distance(lat, lon, their_lat, their_lon).max()
    if not miss <= min(message["DxInMetres"], message["DyInMetres"]) / 2:
        raise LayoutError(f"ecCodes and PROJ put its cells up to {miss / 1000:,.1f} km apart")
    return their_lat, their_lon


def _distance(lat: Any, lon: Any, other_lat: Any, other_lon: Any) -> Any:
    """The chord, in metres."""
    one = on_sphere(np.stack([lat, lon], axis=-1), np)
    other = on_sphere(np.stack([other_lat, other_lon], axis=-1), np)
    return np.linalg.norm(one - other, axis=-1)
