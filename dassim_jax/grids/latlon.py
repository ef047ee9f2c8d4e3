"""A latitude-longitude grid, regional or global."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._storable import Storable
from dassim_jax.errors import InputError
from dassim_jax.grids.grid import EDGE_RTOL, Grid
from dassim_jax.grids.legendre import gauss_rule
from dassim_jax.grids.points import on_sphere
from dassim_jax.grids.positions import Positions, degrees_east, rounding_error
from dassim_jax.grids.stencil import Stencil

_SLACK = 360 * EDGE_RTOL


class LatLon(Grid, Storable):
    """A grid of shape (len(lat), len(lon)), in degrees. Its points are (latitude, longitude).

    Either axis may run either way and be unevenly spaced, as Gaussian latitudes are. Longitudes that differ
    by 360° are the same place. A grid that circles the globe interpolates across its seam, and across a pole
    that is within one row's spacing.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    _lat: tuple[float, ...] = eqx.field(static=True, repr=False)
    _lon: tuple[float, ...] = eqx.field(static=True, repr=False)

    def __init__(self, lat: ArrayLike, lon: ArrayLike):
        lat, lon = np.asarray(lat, float), np.asarray(lon, float)
        for name, axis in [("lat", lat), ("lon", lon)]:
            if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all():
                raise InputError(f"{name} must be a vector of two or more finite degrees, but has shape {axis.shape}.")
            if not _is_sorted(axis) and not (name == "lon" and _is_sorted(_unwrap(axis))):
                raise InputError(f"{name} must rise or fall throughout. Sort the field along it and drop repeats.")
        if np.abs(lat).max() > 90 + _SLACK:
            raise InputError(f"lat reaches {np.abs(lat).max():g}°, beyond the pole. Are lat and lon swapped?")
        self.shape = len(lat), len(lon)
        self._lat, self._lon = tuple(lat.tolist()), tuple(lon.tolist())

    @classmethod
    def gaussian(cls, rows: int) -> "LatLon":
        """The global grid with this many Gaussian latitudes from north to south, and twice as many longitudes."""
        return cls(gauss_rule(rows)[0][::-1], np.arange(2 * rows) * 180 / rows)

    @property
    def lat(self) -> np.ndarray:
        """The latitudes, in degrees."""
        return np.array(self._lat)

    @property
    def lon(self) -> np.ndarray:
        """The longitudes, continued past any jump of 360°."""
        return _unwrap(np.array(self._lon))

    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(self._lat, self._lon, indexing="ij"), axis=-1)

    def areas(self) -> np.ndarray:
        lat, widths = self.lat, np.empty(self.shape[1])
        edges = np.concatenate([1.5 * lat[:1] - lat[1] / 2, (lat[1:] + lat[:-1]) / 2, 1.5 * lat[-1:] - lat[-2] / 2])
        widths[np.argsort(self.lon)] = np.gradient(np.sort(self.lon))
        if abs(np.ptp(self.lon) - 360) < _SLACK:  # The seam is there twice.
            widths[[0, -1]] /= 2
        return EARTH_RADIUS**2 * np.outer(np.abs(np.diff(np.sin(np.radians(edges.clip(-90, 90))))), np.radians(widths))

    def _arguments(self) -> dict[str, Any]:
        return {"lat": np.array(self._lat), "lon": np.array(self._lon)}

    def _stencil(self, points: Positions) -> Stencil:
        lats, rows, turns = self._parallels()
        lons, columns = self._meridians()
        lat, lon = points.rounded.T
        dtype = lat.dtype
        is_pole = jnp.abs(lat) == 90
        prime_meridian = 0.0
        if points.remainder is not None:  # Positions are counted from the middle of a fine grid.
            middle = np.array([lats[0] + lats[-1], lons[0] + lons[-1]]) / 2
            origin = Positions.constant(middle, dtype)
            lat = points.minus(origin)[:, 0]
            lon = degrees_east(points.take((..., 1)), origin.take(1))
            lats, lons = lats - middle[0], lons - middle[1]
            prime_meridian = -float(middle[1])
        pair, row_weights = _bracket(lats, lat)
        # The pole is one place, so its value may not depend on the longitude that it was given with.
        lon = jnp.where(is_pole & jnp.asarray(turns)[pair].any(axis=1), prime_meridian, lon)
        lon = lon[:, None] + jnp.asarray(turns, dtype)[pair]
        sides, column_weights = _bracket(lons, _wrap(lon, lons, jnp))
        indices = jnp.asarray(rows)[pair][..., None] * self.shape[1] + jnp.asarray(columns)[sides]
        return Stencil(
            indices.reshape(-1, 4).astype(jnp.int32), (row_weights[..., None] * column_weights).reshape(-1, 4)
        )

    def _rounding_in_cells(self, dtype: Any) -> float:
        northward = rounding_error(np.abs(self.lat).max(), dtype) / np.median(np.abs(np.diff(self.lat)))
        farthest = 360 if self.lon.min() < 0 else self.lon.max()  # A point at 1°W may be given as 359°.
        eastward = rounding_error(farthest, dtype) / np.median(np.abs(np.diff(self.lon)))
        return float(max(northward, eastward))

    def _meridians(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising longitudes and their columns, with the first repeated if that closes the circle."""
        columns = np.argsort(self.lon)
        lons = self.lon[columns]
        if _SLACK < lons[0] + 360 - lons[-1] < 1.5 * np.diff(lons).max():
            return np.append(lons, lons[0] + 360), np.append(columns, columns[0])
        return lons, columns

    def _parallels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rising latitudes, their rows, and their turns in longitude.

        Past a pole a meridian meets the last row again, 180° around. That row is added where a pole is near.
        """
        table = [(self._lat[row], row, 0) for row in np.argsort(self._lat)]
        if np.ptp(self._meridians()[0]) >= 360 - _SLACK:
            for pole, (edge, row, _), (inner, _, _) in [
                (-90, table[0], table[1]),
                (90, table[-1], table[-2]),
            ]:
                if _SLACK < abs(pole - edge) <= abs(edge - inner) + _SLACK:
                    table.append((2 * pole - edge, row, 180))
        lats, rows, turns = map(np.array, zip(*sorted(table), strict=True))
        return lats, rows, turns

    def _inside(self, points: Any, xp: Any) -> Any:
        lats, lons = self._parallels()[0].clip(-90, 90), self._meridians()[0]
        finite = xp.all(xp.isfinite(points), axis=1)
        lat, lon = points[:, 0], _wrap(xp.where(finite, points[:, 1], 0), lons, xp)
        # On a fine grid the slack would span whole cells. In a trace it has to, since the points are rounded there.
        slack = _SLACK if xp is jnp else min(_SLACK, 0.1 * np.diff(lons).max())
        south, north = float(lats[0] - slack), float(lats[-1] + slack)
        west, east = float(lons[0] - slack), float(lons[-1] + slack)
        return finite & (lat >= south) & (lat <= north) & (lon >= west) & (lon <= east)

    def _embed(self, points: Any, xp: Any) -> Any:
        return on_sphere(points, xp)

    def _extent(self) -> str:
        lat, lon = self.lat, self.lon
        return f"latitudes {lat.min():g} to {lat.max():g} and longitudes {lon.min():g} to {lon.max():g}"


def _is_sorted(axis: np.ndarray) -> bool:
    return bool(np.all(np.diff(axis) > 0) or np.all(np.diff(axis) < 0))


def _unwrap(lon: np.ndarray) -> np.ndarray:
    """Continue longitudes past jumps of 360°, and join a region that sorting has cut in two at its seam."""
    if len(lon) > 2 and _is_sorted(lon):
        steps = np.diff(lon)
        cut = int(np.argmax(np.abs(steps)))
        usual, seam = np.delete(np.abs(steps), cut).max(), 360 - np.ptp(lon)
        if abs(steps[cut]) > 3 * usual and 0 < seam < 1.5 * usual:
            return lon - 360 * np.sign(steps[cut]) * (np.arange(len(lon)) > cut)
    return np.unwrap(lon, period=360)


def _wrap(lon: Any, lons: np.ndarray, xp: Any) -> Any:
    """Move longitudes by whole turns to within 180° of the grid's middle."""
    return lon - 360 * xp.round((lon - float(lons[0] + lons[-1]) / 2) / 360)


def _bracket(nodes: np.ndarray, x: Array) -> tuple[Array, Array]:
    """The two rising nodes around each x, and their weights, along a new last axis."""
    table = jnp.asarray(nodes, x.dtype)
    low = jnp.clip(jnp.searchsorted(table, x, side="right") - 1, 0, len(nodes) - 2)
    share = (x - table[low]) / (table[low + 1] - table[low])
    return jnp.stack([low, low + 1], axis=-1), jnp.stack([1 - share, share], axis=-1)
