"""The axes of GRIB's grids of latitude and longitude: regular, Gaussian and rotated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Message = Mapping[str, Any]

_ROUNDING = 1.001e-3
"""In degrees. GRIB 1 stores thousandths, and so does GRIB 2 that was converted from it."""


class LayoutError(Exception):
    """A header does not say where its values lie. The text completes "its grid cannot be placed, since ..."."""


def longitudes(message: Message) -> np.ndarray:
    """Those of the columns in the order of scanning, with no jump at 0° or 180°."""
    first = message["longitudeOfFirstGridPointInDegrees"]
    last = message["longitudeOfLastGridPointInDegrees"]
    direction = -1 if message["iScansNegatively"] else 1
    steps = message["Ni"] - 1
    increment = _increment(message, "i")
    span = (direction * (last - first)) % 360
    if steps and increment is None and span < 1e-9:
        if ends_where_it_began(message, "i"):
            raise LayoutError("it states neither its eastern and western edges nor its step in longitude")
        span = 360
    if steps and increment is not None:
        if span < 1e-9 and ends_where_it_began(message, "i"):
            span = steps * increment
        span += 360 * max(round((steps * increment - span) / 360), 0)  # Some global grids repeat columns.
        _require_agreement("longitude", first, last, span, steps, increment)
    axis = first + direction * np.linspace(0, span, steps + 1)
    if axis.max() > 360 + _ROUNDING:
        return axis - 360
    if axis.min() < -180 - _ROUNDING and direction < 0:
        return axis + 360
    return axis


def latitudes(message: Message) -> np.ndarray:
    """Those of the rows in the order of scanning."""
    first = message["latitudeOfFirstGridPointInDegrees"]
    last = message["latitudeOfLastGridPointInDegrees"]
    direction = 1 if message["jScansPositively"] else -1
    steps = message["Nj"] - 1
    require_direction(message)
    if message["gridType"].endswith("_gg"):
        return _gaussian_latitudes(message, first, last, direction)
    increment = _increment(message, "j")
    if steps and increment is not None:
        if first == last and ends_where_it_began(message, "j"):
            last = first + direction * steps * increment
        _require_agreement("latitude", first, last, abs(last - first), steps, increment)
    return np.linspace(first, last, steps + 1)


def require_direction(message: Message) -> None:
    """Refuse a grid whose first and last latitudes run against its scanning mode."""
    first = message["latitudeOfFirstGridPointInDegrees"]
    last = message["latitudeOfLastGridPointInDegrees"]
    if first != last and (last > first) != bool(message["jScansPositively"]):
        raise LayoutError(f"it runs from latitude {first:g} to {last:g}, and its scanning mode says the opposite")


def ends_where_it_began(message: Message, axis: str) -> bool:
    """Whether the last value lies level with the first along "i" or "j", as after a line that was scanned back."""
    is_scanned_first = bool(message["jPointsAreConsecutive"]) == (axis == "j")
    lines = message["Ni"] if axis == "j" else message["Nj"]
    return is_scanned_first and bool(message["alternativeRowScanning"]) and lines % 2 == 0


def unrotated(message: Message, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The true latitudes and longitudes of points that are given about the message's own southern pole."""
    if angle := message["angleOfRotationInDegrees"]:
        raise LayoutError(f"it is turned by {angle:g}° about its own pole, which programs read in different ways")
    lat, lon = np.radians(lat), np.radians(lon)
    x = np.cos(lat) * np.cos(lon)
    y = np.cos(lat) * np.sin(lon)
    z = np.sin(lat)
    tilt = np.radians(90 + message["latitudeOfSouthernPoleInDegrees"])
    true_x = np.cos(tilt) * x - np.sin(tilt) * z
    true_z = np.sin(tilt) * x + np.cos(tilt) * z
    true_lat = np.degrees(np.arctan2(true_z, np.hypot(true_x, y)))
    true_lon = np.degrees(np.arctan2(y, true_x)) + message["longitudeOfSouthernPoleInDegrees"]
    return true_lat, (true_lon + 180) % 360 - 180


def _gaussian_latitudes(message: Message, first: float, last: float, direction: int) -> np.ndarray:
    import eccodes

    order, rows = message["N"], message["Nj"]
    if not 0 < order <= 2**16:  # GRIB 1 has two bytes for it, and the finest grids in use have 8,000.
        raise LayoutError(f"it is a Gaussian grid of the order {order}")
    every = np.sort(list(eccodes.codes_get_gaussian_latitudes(order)))[::direction]
    start = np.abs(every - first).argmin()
    axis = every[start : start + rows]
    if len(axis) == rows:
        is_last_met = abs(axis[-1] - last) < 90 / order  # Within a row: some programs state the pole itself.
        if is_last_met or (first == last and ends_where_it_began(message, "j")):
            return axis
    raise LayoutError(f"{rows} Gaussian latitudes of the order {order} do not lead from {first:g} to {last:g}")


def _increment(message: Message, axis: str) -> float | None:
    """The stated step along "i" or "j" in degrees. It is optional."""
    increment = message.get(f"{axis}DirectionIncrementInDegrees", 0)
    if message.get(f"{axis}DirectionIncrementGiven", True) and 0 < increment <= 360:
        return increment
    return None


def _require_agreement(name: str, first: float, last: float, span: float, steps: int, increment: float) -> None:
    """The step must lead to the last point, within half a cell or within what its own rounding adds up to."""
    allowed = max(increment / 2, min(_ROUNDING, increment / 4) * steps)
    if abs(steps * increment - span) > allowed:
        raise LayoutError(
            f"{steps} steps of {increment:g}° in the direction of its scanning mode do not lead from {name} "
            f"{first:g} to {last:g}"
        )
