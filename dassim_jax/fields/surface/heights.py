"""Heights above sea level, in metres, of the grid and of the rows that lack one."""

import dataclasses

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.field import Field
from dassim_jax.fields.recognition.columns import HIGHEST, LOWEST
from dassim_jax.fields.recognition.coordinates import field_names, horizontal_of
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.surface.statistics import Places
from dassim_jax.grids import Grid
from dassim_jax.grids.points import cartesian
from dassim_jax.neighbors.nearest import nearest

_STANDARD_NAMES = {"surface_altitude", "surface_geopotential", "surface_height_above_sea_level"}
_NAMES = {
    "orog",
    "orography",
    "terrain",
    "topo",
    "topography",
    "elevation",
    "elev",
    "altitude",
    "hsurf",
    "hgtsfc",
    "dem",
}


def terrain_names(dataset: xr.Dataset) -> list[str]:
    """The variables that hold the ground's height."""
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.ndim
        and name not in dataset.dims
        and (variable.attrs.get("standard_name") in _STANDARD_NAMES or plain(name) in _NAMES)
    ]


def grid_heights(background: xr.Dataset, terrain: xr.Dataset | None, field: Field) -> np.ndarray | None:
    """The ground's height on a field's grid, from the terrain or else from the background, if either has it."""
    source = background if terrain is None else terrain
    names = [
        x for x in terrain_names(source) if horizontal_of(source, x) and (terrain is not None or x != field.source.name)
    ]
    if terrain is not None:
        names = names or field_names(terrain)
        if len(names) != 1:
            raise InputError(f"The terrain has the fields {names}. Give one, or mark it as surface_altitude.")
    if not names:
        return None
    ground = Field.of(source, names[0])
    if (heights := in_units(ground.values, ground.units, "m")) is None:
        raise InputError(f"The terrain {names[0]!r} is in {ground.units!r}. Give it in m, km, ft or m2 s-2.")
    # Over the sea a terrain is missing, or gives the depth.
    heights = np.nan_to_num(heights)
    heights = np.where(heights < LOWEST, 0, heights)
    if heights.max() > HIGHEST:
        raise InputError(f"The terrain {names[0]!r} reaches {heights.max():,.0f} m. Check its units and fill value.")
    if terrain is None:
        return heights
    cells = field.grid.points().reshape(-1, 2)
    if not ground.grid.contains(cells).all():
        raise InputError(f"The terrain covers {ground.grid._extent()}. Extend it to {field.grid._extent()}.")
    return np.asarray(ground.grid.interpolator(cells, neighbors=0)(heights)).reshape(field.grid.shape)


@dataclasses.dataclass(frozen=True)
class Relief:
    """The places of some rows and of the grid's cells, and where the cells' heights came from."""

    rows: Places
    cells: Places
    source: str
    guessed: np.ndarray
    """Which rows had no height."""

    @classmethod
    def of(cls, grid: Grid, ground: np.ndarray | None, points: np.ndarray, heights: np.ndarray, name: str) -> "Relief":
        """A row with no height gets the grid's there. `name` says where `ground` is from."""
        cells, known = grid.points().reshape(-1, 2), np.isfinite(heights)
        if not known.any():
            ground, name = np.zeros(grid.shape), "none"
        if ground is None:
            filled, at_cells = heights.copy(), _interpolate(points[known], heights[known], cells)
            filled[~known] = _interpolate(points[known], heights[known], points[~known])
            return cls(Places.at(points, filled), Places.at(cells, at_cells), "stations", ~known)
        ground = np.maximum(ground, np.min(heights, initial=0, where=known))
        beneath = np.asarray(grid.interpolator(points, neighbors=0)(ground))
        filled = np.where(known, heights, beneath)
        return cls(Places.at(points, filled, filled - beneath), Places.at(cells, ground.ravel()), name, ~known)

    def warn_if_guessed(self) -> None:
        if self.source == "stations":
            warn(
                "The background has no terrain, so the stations' heights were interpolated to the grid. For a truer "
                "map in the mountains give --terrain FILE. The feedback uses each row's own height."
            )


def _interpolate(points: np.ndarray, values: np.ndarray, targets: np.ndarray, count: int = 12) -> np.ndarray:
    """Inverse-square weights that fall to zero at the farthest neighbor, so that the result has no steps."""
    gaps, near = nearest(KDTree(cartesian(points, True)), cartesian(targets, True), min(count, len(points)))
    gaps = np.maximum(gaps, 1)
    weights = (1 / gaps - 1 / (1.001 * gaps[:, -1:])) ** 2
    return np.sum(weights * values[near], axis=1) / np.sum(weights, axis=1)
