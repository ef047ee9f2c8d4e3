"""Where each value of a GRIB message lies, by its grid and its scanning mode (WMO's flag table 3.4)."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from dassim_jax.fields.reading.grib import axes
from dassim_jax.fields.reading.grib.axes import LayoutError, Message
from dassim_jax.fields.reading.grib.projections import PROJECTED, projected_positions

_REGULAR = ("regular_ll", "regular_gg")
_ROTATED = ("rotated_ll", "rotated_gg")
_REDUCED = ("reduced_ll", "reduced_gg", "reduced_rotated_gg")

_BY_COLUMNS, _ALTERNATING, _STAGGERED = 0b0010_0000, 0b0001_0000, 0b0000_1110
"""Bits of the scanning mode."""

_SAME_PLACE = 1.001e-3
"""In degrees: the precision of GRIB 1. Grids that differ by no more are one grid."""


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The positions of a grid's cells, and the way from a message's values to them."""

    shape: tuple[int, ...]
    """Rows and columns, or the length of a list of cells."""
    lat: np.ndarray | None = None
    """It broadcasts to the shape, as `lon` does. None if the message does not give positions."""
    lon: np.ndarray | None = None
    by_columns: bool = False
    alternating: bool = False
    flipped: tuple[int, ...] = ()
    """The axes that run against the message's own direction."""

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """A message's values on the grid."""
        if len(self.shape) == 1:
            return values
        lines = np.reshape(values, self.shape[::-1] if self.by_columns else self.shape).copy()
        if self.alternating:
            lines[1::2] = lines[1::2, ::-1]
        return np.flip(lines.T if self.by_columns else lines, self.flipped)

    def onto(self, other: "Layout") -> "Layout | None":
        """This layout with the other's positions, if it has the same cells in any direction of scanning."""
        if self.lat is None or self.lon is None or other.lat is None or other.lon is None:
            return None
        if (self.lat.shape, self.lon.shape) != (other.lat.shape, other.lon.shape):
            return None
        for flipped in [(), (0,), (1,), (0, 1)] if len(self.shape) == 2 else [()]:
            lat_gap = np.flip(self.lat, flipped) - other.lat
            lon_gap = (np.flip(self.lon, flipped) - other.lon + 180) % 360 - 180
            if max(np.abs(lat_gap).max(), np.abs(lon_gap).max()) <= _SAME_PLACE:
                return dataclasses.replace(self, lat=other.lat, lon=other.lon, flipped=flipped)
        return None


def layout_of(message: Message) -> Layout:
    """Work out a message's layout.

    Raises:
        LayoutError: Its header contradicts itself, or describes a grid that is not read.
    """
    kind, count = message["gridType"], message["numberOfPoints"]
    mode = message.get("scanningMode", 0)
    if mode & _STAGGERED or (mode & _ALTERNATING and message["edition"] == 1):
        raise LayoutError(f"its scanning mode {mode} shifts rows by half a cell, or is not defined in this edition")
    if kind in _REDUCED:
        return Layout((count,), *_reduced_positions(message))
    if kind not in (*_REGULAR, *_ROTATED, *PROJECTED):
        return Layout((count,), *_listed_positions(message))
    shape = message["Nj"], message["Ni"]
    if shape[0] * shape[1] != count:
        raise LayoutError(f"it has {count:,} values for {shape[0]:,} rows of {shape[1]:,}")
    if kind in PROJECTED:
        lat, lon = projected_positions(message)
    else:
        lat, lon = np.meshgrid(axes.latitudes(message), axes.longitudes(message), indexing="ij", sparse=True)
    if kind in _ROTATED:
        lat, lon = axes.unrotated(message, *np.broadcast_arrays(lat, lon))
    return Layout(shape, lat, lon, by_columns=bool(mode & _BY_COLUMNS), alternating=bool(mode & _ALTERNATING))


def _listed_positions(message: Message) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """ecCodes' positions for any other kind of grid, if it has some."""
    mode = message.get("scanningMode", 0)
    if mode & (_BY_COLUMNS | _ALTERNATING):
        raise LayoutError(f"the scanning mode {mode} is not read on a grid of the type {message['gridType']}")
    if (lat := message.get("latitudes")) is None:
        return None, None
    return np.atleast_1d(lat), np.atleast_1d(message["longitudes"])


def _reduced_positions(message: Any) -> tuple[np.ndarray, np.ndarray]:
    """In the order of the values. ecCodes is asked for the grid as scanned from the north-west, which it knows."""
    mode = message["scanningMode"]
    if mode & _BY_COLUMNS:
        raise LayoutError(f"its scanning mode {mode} goes by columns, which a reduced grid does not have")
    axes.require_direction(message)
    plain = _from_north_west(message)
    lat, lon = np.atleast_1d(plain["latitudes"]), np.atleast_1d(plain["longitudes"])
    lengths = np.atleast_1d(plain["pl"])
    if message["gridType"] != "reduced_rotated_gg":
        _require_rows(plain, lat)
        lengths = np.unique(-lat, return_counts=True)[1] if lengths.sum() != len(lat) else lengths
    if mode and lengths.sum() != len(lat):
        raise LayoutError(f"the scanning mode {mode} is not read on a part of a rotated reduced grid")
    if not mode:
        return lat, lon
    rows = np.split(np.arange(len(lat)), np.cumsum(lengths)[:-1])
    if message["jScansPositively"]:
        rows.reverse()
    direction = -1 if message["iScansNegatively"] else 1
    directions = itertools.cycle([direction, -direction] if mode & _ALTERNATING else [direction])
    order = np.concatenate([row[::step] for row, step in zip(rows, directions, strict=False)])
    return lat[order], lon[order]


def _from_north_west(message: Any) -> Any:
    """A copy of a reduced grid's message whose header has the scanning mode 0."""
    if not message["scanningMode"]:
        return message
    plain = message.from_message(message, errors="raise")
    for name, is_reversed in [("latitude", message["jScansPositively"]), ("longitude", message["iScansNegatively"])]:
        if is_reversed:
            plain[f"{name}OfFirstGridPoint"] = message[f"{name}OfLastGridPoint"]
            plain[f"{name}OfLastGridPoint"] = message[f"{name}OfFirstGridPoint"]
    if message["jScansPositively"]:
        plain["pl"] = np.atleast_1d(message["pl"])[::-1].copy()
    plain["scanningMode"] = 0
    return plain


def _require_rows(plain: Message, lat: np.ndarray) -> None:
    """Where the rows have fewer points than there are values, ecCodes leaves the rest at (0, 0)."""
    north = plain["latitudeOfFirstGridPointInDegrees"]
    south = plain["latitudeOfLastGridPointInDegrees"]
    row = 90 / plain["N"] if plain["gridType"] == "reduced_gg" else (north - south) / max(plain["Nj"] - 1, 1)
    if (np.diff(lat) > 0).any() or lat[0] > north + row or lat[-1] < south - row:
        raise LayoutError(f"its rows do not hold its {len(lat):,} values between the latitudes {north:g} and {south:g}")
