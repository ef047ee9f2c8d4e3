"""How a grid lies on a pair of Matplotlib axes."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._padding import padded
from dassim_jax.grids import Curvilinear, LatLon, Unstructured
from dassim_jax.grids.points import on_sphere

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS, _MASKED = 720, "0.8"
_ENOUGH_TO_ZOOM = 10


def canvas_for(grid: LatLon | Curvilinear | Unstructured, stations: np.ndarray) -> "Degrees | Projected":
    """Where the (m, 2) stations would crowd into a corner, it shows only their surroundings."""
    is_map = (
        isinstance(grid, Curvilinear) and not any(grid.periodic) and grid.areas().sum() < 2.5 * np.pi * EARTH_RADIUS**2
    )
    if isinstance(grid, Curvilinear) and is_map:
        return Projected(grid)
    whole = _Box.around(grid.points().reshape(-1, 2))
    if len(stations) >= _ENOUGH_TO_ZOOM:
        part = _Box.around(stations).widened(4 * np.degrees(np.sqrt(np.median(grid.areas())) / EARTH_RADIUS))
        if part.area < whole.area / 6:
            return Resampled(grid, part, is_part=True)
    return Degrees(grid) if isinstance(grid, LatLon) else Resampled(grid, whole)


class _Box(NamedTuple):
    south: float
    north: float
    west: float
    east: float

    @classmethod
    def around(cls, points: np.ndarray) -> "_Box":
        lat, lons = points[:, 0], np.unique(points[:, 1] % 360)
        gaps = np.diff(lons, append=lons[0] + 360)
        west = -180 if gaps.max() < 10 else (lons[np.argmax(gaps)] + gaps.max() + 180) % 360 - 180
        return cls(lat.min(), lat.max(), west, 180 if gaps.max() < 10 else west + 360 - gaps.max())

    def widened(self, least: float) -> "_Box":
        up, across = (max(0.15 * span, least) for span in (self.north - self.south, self.east - self.west))
        across = min(across, (360 - self.east + self.west) / 2)
        return _Box(max(self.south - up, -90), min(self.north + up, 90), self.west - across, self.east + across)

    @property
    def area(self) -> float:
        return (self.north - self.south) * (self.east - self.west)


class Canvas:
    """`draw` takes what `shown` returns."""

    is_part = False

    def shown(self, values: np.ndarray) -> np.ndarray:
        return values


class Degrees(Canvas):
    """Longitude across and latitude up."""

    def __init__(self, grid: LatLon):
        # A degree of longitude is shorter than one of latitude, except on a map of the whole globe.
        self.grid, self.aspect = grid, 1 / max(np.cos(np.radians(grid.lat.mean())), 0.25)
        self.aspect = max(self.aspect, 0.15 * np.ptp(grid.lon) / np.ptp(grid.lat))  # A narrow belt is stretched.
        self.tallness = self.aspect * np.ptp(grid.lat) / np.ptp(grid.lon)

    def draw(self, axes: "Axes", values: np.ndarray, **colors: Any) -> Any:
        lat, lon = self.grid.lat, self.grid.lon
        axes.set(aspect=self.aspect, facecolor=_MASKED)
        axes.locator_params("x", nbins=int(np.clip(6 / self.tallness, 3, 6)))
        axes.xaxis.set_major_formatter(lambda x, _: _east(x))
        axes.yaxis.set_major_formatter(lambda y, _: _north(y))
        return axes.pcolormesh(
            np.sort(lon), lat, values[:, np.argsort(lon)], shading="nearest", rasterized=True, **colors
        )

    def place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middle = (self.grid.lon.min() + self.grid.lon.max()) / 2
        return points[:, 1] - 360 * np.round((points[:, 1] - middle) / 360), points[:, 0]


class Resampled(Degrees):
    """A mesh, a grid that circles the globe, or a part of any grid, as pixels that show their nearest cell."""

    def __init__(self, grid: LatLon | Curvilinear | Unstructured, box: _Box, is_part: bool = False):
        super().__init__(LatLon(np.linspace(*box[:2], _PIXELS // 2), np.linspace(*box[2:], _PIXELS)))
        self.is_part, pixels = is_part, self.grid.points()
        tree = KDTree(on_sphere(grid.points(), np).reshape(-1, 3))
        distances, self.cells = tree.query(on_sphere(pixels, np), workers=-1)
        if isinstance(grid, LatLon):
            self.is_covered = grid.contains(pixels.reshape(-1, 2)).reshape(self.grid.shape)
        else:
            self.is_covered = distances <= 1.5 * np.sqrt(grid.areas().ravel()[self.cells])

    def shown(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_covered, values.ravel()[self.cells], np.nan)


class Projected(Canvas):
    """The grid's own two axes, which are those of its projection, turned so that north is up, under a graticule."""

    def __init__(self, grid: Curvilinear):
        self.grid, points = grid, grid.points()
        middle = tuple(size // 2 for size in grid.shape)
        rows, columns = (step[middle] for step in np.gradient(on_sphere(points, np), axis=(0, 1)))
        steps, up = (
            [rows, columns],
            int(abs(columns[2]) * np.linalg.norm(rows) > abs(rows[2]) * np.linalg.norm(columns)),
        )
        rise = np.copysign(1, steps[up][2])
        turn = np.copysign(1, np.cross(steps[1 - up], rise * steps[up]) @ on_sphere(points[middle], np))
        index = np.indices(grid.shape)
        self.x, self.y = (
            turn * np.linalg.norm(steps[1 - up]) * index[1 - up],
            rise * np.linalg.norm(steps[up]) * index[up],
        )
        self.tallness = np.ptp(self.y) / np.ptp(self.x)
        lon = points[middle][1] + (points[..., 1] - points[middle][1] + 180) % 360 - 180
        self.graticule = {_north: points[..., 0], _east: np.where(np.abs(lon - points[middle][1]) < 150, lon, np.nan)}

    def draw(self, axes: "Axes", values: np.ndarray, **colors: Any) -> Any:
        mesh = axes.pcolormesh(self.x, self.y, values, shading="nearest", rasterized=True, **colors)
        for label, degrees in self.graticule.items():
            lines = axes.contour(self.x, self.y, degrees, 6, colors="0.45", linewidths=0.4, linestyles="solid")
            axes.clabel(lines, fmt=label, fontsize=7)
        axes.set(aspect=1, facecolor=_MASKED, xticks=[], yticks=[])
        return mesh

    def place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        interpolator = self.grid.interpolator(padded(points), neighbors=0, allow_outside=True)
        x, y = np.asarray(interpolator(np.stack([self.x, self.y])))[:, : len(points)]
        return x, y


def _north(lat: float) -> str:
    return _degrees(lat, "SN")


def _east(lon: float) -> str:
    return _degrees(180 - (180 - lon) % 360, "WE")


def _degrees(angle: float, sides: str) -> str:
    return f"{abs(angle):.6g}°{'' if round(angle, 6) in (0, 180) else sides[int(angle > 0)]}"
