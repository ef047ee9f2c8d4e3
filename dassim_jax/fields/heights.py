"""Heights above sea level, in metres, of the table's rows and of the grid."""

import dataclasses
import re
import warnings
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from dassim_jax.errors import InputError
from dassim_jax.fields.field import Field
from dassim_jax.fields.spelling import numbers, plain
from dassim_jax.fields.statistics import Places
from dassim_jax.grids import Grid
from dassim_jax.grids.neighbors import nearest
from dassim_jax.grids.points import cartesian

_COLUMNS = ["elevation", "elev", "altitude", "alt", "height"]
_COLUMN = re.compile(rf"(?:station|stn|site)?({'|'.join(_COLUMNS)})(?:(m|metres|meters|km|ft|feet)?(?:asl|amsl|msl)?)")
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
_METRES = {
    **dict.fromkeys(["", "m", "metre", "metres", "meter", "meters", "gpm", "masl"], 1.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["m2s2", "jkg", "jkg1"], 1 / 9.80665),
    "km": 1000.0,
}
_LOWEST, _HIGHEST = -450, 8900
"""No land lies outside these, so a height that does is a code for a missing one."""


def row_heights(table: pd.DataFrame, wanted: str | None, analyzed: Collection[Hashable]) -> np.ndarray:
    """Each row's height or NaN, from the column named, or else the first that looks like one and is not analyzed."""
    matches = {name: _COLUMN.fullmatch(plain(name)) for name in table.columns if name not in analyzed}
    ranked = sorted((name for name in matches if matches[name]), key=lambda x: _COLUMNS.index(matches[x][1]))  # type: ignore
    if wanted == "none" or not (wanted or ranked):
        return np.full(len(table), np.nan)
    column = wanted or ranked[0]
    if list(table.columns).count(column) != 1:
        raise InputError(
            f"The observations have no single column {column!r} of heights. Give --height one of "
            f"{', '.join(map(str, table.columns))}, or none."
        )
    match = matches.get(column)
    heights = numbers(table[column]) * _METRES[(match[2] or "") if match else ""]
    return np.where((heights >= _LOWEST) & (heights <= _HIGHEST), heights, np.nan)


def terrain_names(dataset: xr.Dataset) -> list[str]:
    """The variables that hold the ground's height."""
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.ndim >= 2 and (variable.attrs.get("standard_name") in _STANDARD_NAMES or plain(name) in _NAMES)
    ]


def grid_heights(background: xr.Dataset, terrain: xr.Dataset | None, field: Field) -> np.ndarray | None:
    """The ground's height on a field's grid, from the terrain or else from the background, if either has it."""
    source = background if terrain is None else terrain
    names = [name for name in terrain_names(source) if terrain is not None or name != field.source.name]
    if terrain is not None:
        names = names or [str(name) for name, variable in terrain.data_vars.items() if variable.ndim >= 2]
        if len(names) != 1:
            raise InputError(f"The terrain has the fields {names}. Give one, or mark it as surface_altitude.")
    if not names:
        return None
    ground = Field.of(source, names[0])
    units = ground.source.attrs.get("units", "")
    if plain(units) not in _METRES:
        raise InputError(f"The terrain {names[0]!r} is in {units!r}. Give it in m, km, ft or m2 s-2.")
    # Over the sea a terrain is missing, or gives the depth.
    heights = np.nan_to_num(ground.values * _METRES[plain(units)])
    heights = np.where(heights < _LOWEST, 0, heights)
    if heights.max() > _HIGHEST:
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
            return cls(Places(points, filled, 0 * filled), Places(cells, at_cells, 0 * at_cells), "stations", ~known)
        ground = np.maximum(ground, np.min(heights, initial=0, where=known))
        beneath = np.asarray(grid.interpolator(points, neighbors=0)(ground))
        filled = np.where(known, heights, beneath)
        return cls(
            Places(points, filled, filled - beneath), Places(cells, ground.ravel(), 0 * ground.ravel()), name, ~known
        )

    def warn_if_guessed(self) -> None:
        if self.source == "stations":
            warnings.warn(
                "The background has no terrain, so the stations' heights were interpolated to the grid. For a truer "
                "map in the mountains give --terrain FILE. The feedback uses each row's own height.",
                stacklevel=4,
            )


def _interpolate(points: np.ndarray, values: np.ndarray, targets: np.ndarray, count: int = 12) -> np.ndarray:
    """Inverse-square weights that fall to zero at the farthest neighbor, so that the result has no steps."""
    gaps, near = nearest(KDTree(cartesian(points, True)), cartesian(targets, True), min(count, len(points)))
    gaps = np.maximum(gaps, 1)
    weights = (1 / gaps - 1 / (1.001 * gaps[:, -1:])) ** 2
    return np.sum(weights * values[near], axis=1) / np.sum(weights, axis=1)
