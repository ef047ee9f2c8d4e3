"""The height of the ground on a field's grid, in metres above sea level."""

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.columns import HIGHEST, LOWEST
from dassim_jax.fields.recognition.coordinates import field_names, horizontal_of
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import in_units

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
