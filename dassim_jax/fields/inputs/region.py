"""A background for a map from the stations alone: a constant on a grid over a region."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax._constants import EARTH_RADIUS
from dassim_jax.errors import InputError, warn
from dassim_jax.fields import limits
from dassim_jax.fields.inputs.matching import Variables, quantity_labels, requested
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.recognition.cells import angles
from dassim_jax.fields.recognition.coordinates import axes_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.vocabulary import heading
from dassim_jax.fields.settings.request import metres
from dassim_jax.grids import LatLon

FROM_ROWS = "dassim_from_rows"
"""The key in a background's encoding which says that it was made from the rows, and so has their time."""

_REMEDY = "Give SOUTH,NORTH,WEST,EAST in degrees, such as 45,55,-5,20."


def region_grid(region: str | Sequence[float], resolution: str | float | None) -> LatLon:
    """The region's edges are rows and columns, so the step is the nearest that divides it."""
    parts = region.split(",") if isinstance(region, str) else list(region)
    if len(parts) != 4 or resolution is None:
        raise InputError(f"With no background, a map needs --resolution and --region. {_REMEDY}")
    (south, north), (west, east) = angles(pd.Series(parts[:2]), "NS"), angles(pd.Series(parts[2:]), "EW")
    if 0 < west - east < 180:
        warn(f"--region runs east from {west:g}° around most of the globe to {east:g}°. Are WEST and EAST swapped?")
    east += 360 * (east < west)
    if not (-90 <= south < north <= 90 and west < east <= west + 360):
        raise InputError(f"--region is {region}. {_REMEDY}")
    if in_degrees := re.fullmatch(r"\s*(\d*\.?\d+(?:e-?\d+)?)\s*(?:°|deg|degrees?)?\s*", str(resolution)):
        steps = [float(in_degrees[1])] * 2
    else:
        step = math.degrees(metres(resolution, "resolution") / EARTH_RADIUS)
        steps = [step, step / max(math.cos(math.radians((south + north) / 2)), 0.1)]
    if not 0 < steps[0] <= north - south:
        raise InputError(
            f"--resolution is {resolution}. Give degrees such as 0.25, or a distance such as 25km, within the region."
        )
    rows, columns = (
        max(round(span / step), 1) + 1 for span, step in zip((north - south, east - west), steps, strict=True)
    )
    limits.require_cells(rows * columns, "That region", "Give a coarser --resolution.")
    return LatLon(np.linspace(south, north, rows), np.linspace(west, east, columns))


def constant_background(grid: LatLon, reports: Reports, wanted: Variables, timely: np.ndarray) -> xr.Dataset:
    """Each field is the median of its rows in the region, in their units."""
    axes = axes_of(grid)
    dataset, inside = xr.Dataset(coords=axes), grid.contains(reports.points) & timely
    pairs = requested(wanted) or _only_quantity(reports)
    for name, label in pairs.items():
        array = xr.DataArray(np.zeros(grid.shape), dims=list(axes), name=name)
        reports.sources[name] = reports.find(array, label, loosely=True)
        if not any(reports.sources[name]):
            raise InputError(f"The observations have no column {label or name!r}. They have {listed(reports.labels)}.")
        array = array.assign_attrs({"units": unit} if (unit := reports.unit_of(name)) else {})
        measured = reports.measured(array)
        values = measured.values[inside & measured.own & ~measured.suspect & np.isfinite(measured.values)]
        dataset[name] = array.copy(data=np.full(grid.shape, np.median(values) if len(values) else 0.0))
    dataset.encoding[FROM_ROWS] = True
    return dataset


def _only_quantity(reports: Reports) -> dict[str, str | None]:
    labels = quantity_labels(reports)
    if len({heading(str(label)).name for label in labels}) != 1:
        raise InputError(f"Choose what to map with --variable, from {listed(dict.fromkeys(labels or reports.labels))}.")
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[].*", "", str(labels[0]))).strip("_")
    return {name or "value": str(labels[0])}
